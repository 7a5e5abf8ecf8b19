"""Ordered scores, with P(Y ≤ score j) = F(threshold j - η).

The thresholds have mean zero, so η keeps its intercept and is the latent mean that emmeans reports. The parameters are
the gaps between them: one for each score but the lowest and the highest.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.structure import Parameter
from jaxblock.families.family import Family
from jaxblock.linalg.arrays import Array, Vector, namespace

FAR = 100.0  # stands for an infinite threshold


@dataclass(frozen=True)
class Ordinal(Family):
    scores: tuple[int, ...] = ()  # in rising order; none until the response is read

    name, links, support = "ordinal", ("logit", "probit"), "a whole score"

    @property
    def any_response(self) -> float:
        return self.scores[0]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {f"gap[{score}]": Parameter(1.0, 2.0**-20, 32.0) for score in self.scores[1:-1]}

    def thresholds(self, values: Vector) -> Vector:
        # Threshold j is the sum of the gaps below it, less the mean of those sums.
        below = np.tri(len(values) + 1, len(values), -1)
        return (below - below.mean(0)).astype(values.dtype) @ values

    def _flags(self, y: Array) -> Array:
        return y[..., None] == np.array(self.scores, y.dtype)

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        flags = self._flags(y)
        thresholds = self.thresholds(values)
        upper = jnp.where(flags[..., -1], FAR, (flags[..., :-1] * thresholds).sum(-1) - eta)
        lower = jnp.where(flags[..., 0], -FAR, (flags[..., 1:] * thresholds).sum(-1) - eta)
        # F is symmetric, and a difference is exact in its lower tail.
        is_high = upper + lower > 0
        ends = jnp.stack([jnp.where(is_high, -lower, upper), jnp.where(is_high, -upper, lower)])
        larger, smaller = self.link.log_probabilities(ends)[0]
        return larger + jnp.log(-jnp.expm1(smaller - larger))

    def is_possible(self, y: Array, trials: Array) -> Array:
        return namespace(y).any(self._flags(y), -1)

    def remedy(self, value: float) -> str:
        return "Round it, or give the scores as an ordered factor: pandas.Categorical(..., ordered=True)."

    def extremes(self, y: Array, trials: Array) -> Array:
        return 1.0 * (y == self.scores[-1]) - 1.0 * (y == self.scores[0])

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        middles = (np.arange(len(self.scores)) + 0.5) / len(self.scores)
        return (self._flags(y) * np.asarray(self.link.predictor(middles), y.dtype)).sum(-1)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        scores = np.array(self.scores, eta.dtype)
        beyond = self.link.mean(eta[..., None] - self.thresholds(values))
        mean, square = (each[0] + beyond @ np.diff(each) for each in (scores, scores**2))
        return mean, namespace(mean).maximum(square - mean**2, 0)

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        beyond = self.link.mean(eta[..., None] - self.thresholds(values))
        passed = jax.random.uniform(key, eta.shape, eta.dtype)[..., None] < beyond
        return self.scores[0] + (passed * np.diff(self.scores).astype(eta.dtype)).sum(-1)
