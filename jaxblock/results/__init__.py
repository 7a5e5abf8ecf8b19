"""`Fit` and its tables: the only place where inference meets pandas."""
