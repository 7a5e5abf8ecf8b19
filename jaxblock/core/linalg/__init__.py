"""Linear algebra on level codes, in NumPy or JAX: design matrices, least squares, inverses."""
