"""The mixed model equations, for large or structured models."""
