"""Tables of the covariance parameters: intervals and likelihood-ratio tests."""
