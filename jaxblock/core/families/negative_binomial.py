"""Counts with variance μ + μ²/θ. The dispersion is θ."""

import jax
import jax.numpy as jnp

from jaxblock.core.families.family import log_factorial
from jaxblock.core.families.log_gamma import log_rising
from jaxblock.core.families.poisson import Poisson
from jaxblock.core.linalg.arrays import Array, Vector


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    has_dispersion, most_dispersion = True, 2.0**20
    limit = "poisson"

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        theta = values[0]
        return log_rising(theta, y) + y * self.link.log_mean(eta) - (theta + y) * jnp.log1p(self.link.mean(eta) / theta)

    def dispersion_scale(self, y: Array, trials: Array) -> Array:
        return y

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -log_factorial(y)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        mean = self.link.mean(eta)
        return mean, mean + mean**2 / values[0]

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        first, second = jax.random.split(key)
        frailty = jax.random.gamma(first, values[0], eta.shape, eta.dtype) / values[0]
        return jax.random.poisson(second, jnp.exp(self.link.log_mean(eta) + jnp.log(frailty))).astype(eta.dtype)
