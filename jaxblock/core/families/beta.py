"""Proportions that are measured and not counted. The dispersion is the precision a + b."""

import math

import jax
import jax.numpy as jnp

from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.log_gamma import stirling_error
from jaxblock.core.linalg.arrays import Array, Vector, namespace


class Beta(BaseFamily):
    name, links, support = "beta", ("logit",), "a number strictly between 0 and 1"
    is_discrete = False
    has_dispersion, most_dispersion = True, 2.0**30

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        precision = values[0]
        log_p, log_q = self.link.log_probabilities(eta)
        a, b = precision * jnp.exp(log_p), precision * jnp.exp(log_q)
        of_shapes = a * (jnp.log(y) - log_p) + b * (jnp.log1p(-y) - log_q)
        by_stirling = of_shapes + (jnp.log(precision) + log_p + log_q) / 2
        return by_stirling + stirling_error(precision) - stirling_error(jnp.stack([a, b])).sum(0)

    def dispersion_scale(self, y: Array, trials: Array) -> Array:
        """A coefficient of variation of 1.5% has about 2¹² times the reciprocal of the proportion."""
        return 2.0**12 / namespace(y).clip(namespace(y).minimum(y, 1 - y), 2.0**-60, 1)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return -namespace(y).log(y * (1 - y)) - math.log(2 * math.pi) / 2

    def is_possible(self, y: Array, trials: Array) -> Array:
        return (y > 0) & (y < 1)

    def remedy(self, value: float) -> str:
        if 1 < value <= 100:
            return "For a percentage write I(y / 100)."
        return (
            'For counts out of a total use ⟦family="beta_binomial"⟧. Or move n values inwards: (y (n - 1) + 0.5) / n.'
        )

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        return self.link.mean(eta), self.link.slope(eta) / (1 + values[0])

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        drawn = jax.random.beta(key, values[0] * self.link.mean(eta), values[0] * self.link.mean(-eta), dtype=eta.dtype)
        limits = jnp.finfo(eta.dtype)
        return jnp.clip(drawn, limits.tiny, 1 - limits.eps)  # rounding must not make it impossible
