"""Models with several linear predictors: extra zeros, a hurdle, a dispersion, or the parameters of a curve."""
