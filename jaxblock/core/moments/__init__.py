"""Estimators that equate sums of squares to their expectations."""
