"""Kinships and pedigrees, with their labels."""
