"""Variance components, reduced once to the error contrasts that the random terms reach."""
