"""One iteration loop with interchangeable steps. Pure JAX."""
