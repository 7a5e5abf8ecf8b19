"""A value for each plot: predictions, residuals and outliers."""
