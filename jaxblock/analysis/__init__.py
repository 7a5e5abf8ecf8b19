"""What users call: `fit`, `Fit` and its tables, `fit_each`, `fit_batch`, and the pure functions."""
