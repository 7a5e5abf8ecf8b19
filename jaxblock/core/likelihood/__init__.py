"""The restricted log-likelihood of a model, its derivatives, and draws from it."""
