"""Markers from a table or a file, a few at a time."""
