"""Successes whose probability varies from plot to plot as a beta variable. The dispersion is its precision a + b."""

import jax
import jax.numpy as jnp

from jaxblock.core.families.binomial import Binomial
from jaxblock.core.families.log_gamma import log_rising
from jaxblock.core.linalg.arrays import Array, Vector


class BetaBinomial(Binomial):
    name, links = "beta_binomial", ("logit",)
    has_dispersion, most_dispersion = True, 2.0**20
    limit = "binomial"
    concave_links = ()

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        a = values[0] * self.link.mean(eta)
        b = values[0] * self.link.mean(-eta)
        of_each = log_rising(jnp.stack([a, b, values[0] + 0 * a]), jnp.stack([y, trials - y, trials]))
        beyond_binomial = of_each[0] + of_each[1] - of_each[2]
        return super().log_density(y, trials, eta, values) + beyond_binomial

    def dispersion_scale(self, y: Array, trials: Array) -> Array:
        return trials

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        mean, variance = super().moments(trials, eta, values)
        return mean, variance * (values[0] + trials) / (values[0] + 1)

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        first, second = jax.random.split(key)
        p = jax.random.beta(first, values[0] * self.link.mean(eta), values[0] * self.link.mean(-eta), dtype=eta.dtype)
        return jax.random.binomial(second, trials, p, dtype=eta.dtype)
