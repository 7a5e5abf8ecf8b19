"""`fit_batch`: labels on the arrays of a batch."""
