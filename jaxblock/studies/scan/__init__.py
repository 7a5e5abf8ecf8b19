"""A scan of markers: each is tested as one more fixed covariate of a fit."""
