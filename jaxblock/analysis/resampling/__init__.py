"""Refits of simulated or permuted trials, for tests and intervals."""
