"""Covariance structures, and the random terms and residuals that are made of them."""
