"""A Gaussian response whose mean is no linear predictor, or whose variance has a predictor of its own."""

import math

import jax
import jax.numpy as jnp

from jaxblock.core.covariance.structure import VARIANCE, Parameter
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.linalg.arrays import Array, Vector, namespace


class Normal(BaseFamily):
    """Its `trials` are the plots' weights."""

    name, links, support = "gaussian", ("identity", "log", "inverse"), "a number"
    is_discrete = False
    has_precisions = has_dispersion = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"residual": VARIANCE}

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        return -(trials * (y - self.link.mean(eta)) ** 2 / values[0] + jnp.log(values[0])) / 2

    def log_constant(self, y: Array, trials: Array) -> Array:
        return (namespace(trials).log(trials) - math.log(2 * math.pi)) / 2

    def is_possible(self, y: Array, trials: Array) -> Array:
        return namespace(y).isfinite(y)

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        xp = namespace(y)
        return y if self.link_name == "identity" else self.link.predictor(xp.maximum(y, xp.abs(y).mean() / 10))

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        return self.link.mean(eta), values[0] / trials + 0 * eta

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        return self.link.mean(eta) + jnp.sqrt(values[0] / trials) * jax.random.normal(key, eta.shape, eta.dtype)
