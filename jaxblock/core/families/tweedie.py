"""Amounts with exact zeros and variance φμᵖ, for 1 < p < 2: the sum of a Poisson number of gamma variables."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.log_gamma import stirling_error
from jaxblock.core.linalg.arrays import Array, Scalar, Vector, namespace, positive_or_one

TERMS = 56  # of the series. They reach at least eight standard deviations to each side of the largest


class Tweedie(BaseFamily):
    name, links, support = "tweedie", ("log",), "a number from 0"
    is_discrete = False
    concave_links = ("log",)
    has_dispersion = True

    @property
    def has_zeros(self) -> bool:
        return True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"power": Parameter(1.5, 1.01, 1.99), "dispersion": Parameter(1.0, 2.0**-40, math.inf)}

    def first_values(self, ratio: Scalar) -> Vector:
        return namespace(ratio).stack([1.5 + 0 * ratio, ratio])

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        power, dispersion = values[0], values[1]
        log_y = jnp.log(positive_or_one(y))
        # The expected number of gamma variables, at a mean of y. All is written beside it, so nothing large cancels.
        peak = jnp.exp((2 - power) * log_y) / (dispersion * (2 - power))
        shape, gap = (2 - power) / (power - 1), eta - log_y
        half_deviance = peak * (jnp.expm1((2 - power) * gap) + shape * jnp.expm1((1 - power) * gap))
        return jnp.where(y > 0, _log_series(peak, shape) - half_deviance, -peak * jnp.exp((2 - power) * gap))

    def log_constant(self, y: Array, trials: Array) -> Array:
        return (y > 0) * -namespace(y).log(2 * math.pi * positive_or_one(y))

    def is_possible(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & namespace(y).isfinite(y)

    def extremes(self, y: Array, trials: Array) -> Array:
        return -1.0 * (y == 0)

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        return self.link.predictor(y + positive_or_one(y.mean()) / 5)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        return self.link.mean(eta), values[1] * self.link.mean(values[0] * eta)

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        power, dispersion = values[0], values[1]
        first, second = jax.random.split(key)
        count = jax.random.poisson(first, jnp.exp((2 - power) * eta) / (dispersion * (2 - power))).astype(eta.dtype)
        total = jax.random.gamma(second, positive_or_one(count) * (2 - power) / (power - 1), dtype=eta.dtype)
        return (count > 0) * total * dispersion * (power - 1) * jnp.exp((power - 1) * eta)


def _log_series(peak: Array, shape: Array) -> Array:
    """Of Dunn and Smyth (2005), over the number j of gamma variables, with Stirling's formula taken out of each term.

    The terms lie on a smooth bell round the peak. Where that is wide, every second or later term gives the same sum.
    """
    spread = jax.lax.stop_gradient(jnp.sqrt(peak / (1 + shape)))
    stride = jnp.maximum(jnp.ceil(spread / 3), 1)
    first = jnp.maximum(jnp.round(jax.lax.stop_gradient(peak)) - stride * (TERMS // 2 - 2), 1)
    j = first[..., None] + stride[..., None] * np.arange(TERMS, dtype=peak.dtype)
    own_peak, own_shape = peak[..., None], jnp.asarray(shape)[..., None]
    terms = (1 + own_shape) * (j - own_peak - j * jnp.log(j / own_peak))
    terms -= stirling_error(jnp.stack([j, own_shape * j])).sum(0)
    return jax.nn.logsumexp(terms, -1) + jnp.log(stride) + jnp.log(shape) / 2
