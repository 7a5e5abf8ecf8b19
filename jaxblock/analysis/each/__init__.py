"""`fit_each`: every trait of every trial."""
