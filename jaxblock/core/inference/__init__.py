"""Estimates of effects, their covariance and tests, as pure functions."""
