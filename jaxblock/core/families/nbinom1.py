"""Counts with variance μ(1 + φ), as a quasi-Poisson model has. The dispersion is φ."""

import math

import jax
import jax.numpy as jnp

from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.families.family import log_factorial
from jaxblock.core.families.log_gamma import log_rising
from jaxblock.core.families.poisson import Poisson
from jaxblock.core.linalg.arrays import Array, Scalar, Vector, namespace


class LinearNegativeBinomial(Poisson):
    """A negative binomial with θ = μ/φ."""

    name, limit = "nbinom1", "poisson"
    concave_links = ()
    has_dispersion = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"dispersion": Parameter(1.0, 2.0**-20, math.inf)}

    def first_values(self, ratio: Scalar) -> Vector:
        return namespace(ratio).stack([ratio])

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        theta = self.link.mean(eta) / values[0]
        return log_rising(theta, y) + y * self.link.log_mean(eta) - (theta + y) * jnp.log1p(values[0])

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -log_factorial(y)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        return self.link.mean(eta), self.link.mean(eta) * (1 + values[0])

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        first, second = jax.random.split(key)
        mean = values[0] * jax.random.gamma(first, self.link.mean(eta) / values[0], eta.shape, eta.dtype)
        return jax.random.poisson(second, mean).astype(eta.dtype)
