"""Positive measurements with variance μ²/shape. The dispersion is the shape."""

import math

import jax
import jax.numpy as jnp

from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.log_gamma import stirling_error
from jaxblock.core.linalg.arrays import Array, Vector, namespace


class Gamma(BaseFamily):
    name, links, support = "gamma", ("log", "inverse", "identity"), "a positive number"
    is_discrete = False
    concave_links = ("log",)
    has_dispersion, most_dispersion = True, 2.0**40

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        shape = values[0]
        log_ratio = jnp.log(y) - self.link.log_mean(eta)
        return shape * (log_ratio - jnp.expm1(log_ratio)) + jnp.log(shape) / 2 - stirling_error(shape)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -namespace(y).log(y) - math.log(2 * math.pi) / 2

    def is_possible(self, y: Array, trials: Array) -> Array:
        return (y > 0) & namespace(y).isfinite(y)

    def remedy(self, value: float) -> str:
        return "If the plot failed, make it missing. If zeros are real, give ⟦hurdle='~ 1'⟧ or ⟦family='tweedie'⟧."

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        return self.link.mean(eta), self.link.mean(eta) ** 2 / values[0]

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        drawn = self.link.mean(eta) * jax.random.gamma(key, values[0], eta.shape, eta.dtype) / values[0]
        return jnp.maximum(drawn, jnp.finfo(eta.dtype).tiny)  # rounding must not make it impossible
