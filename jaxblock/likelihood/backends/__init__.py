"""The ways to compute the likelihood, behind one interface."""
