"""What a `Fit` holds: a likelihood, and the analysis at its maximum."""
