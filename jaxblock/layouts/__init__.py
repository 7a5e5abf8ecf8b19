"""Randomised field books for block designs, and the evaluation of any layout."""
