"""Ordered scores, with P(Y ≤ score j) = F(threshold j - η).

The thresholds have mean zero, so η keeps its intercept and is the latent mean that emmeans reports. The parameters are
the gaps between them: one for each score but the lowest and the highest.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.linalg.arrays import Array, Vector, namespace
from jaxblock.errors import listing

FAR = 100.0  # stands for an infinite threshold
LEAST_GAP, GREATEST_GAP = 2.0**-20, 32.0


@dataclass(frozen=True)
class Ordinal(BaseFamily):
    scores: tuple[float, ...] = ()  # in rising order; none until the response is read
    labels: tuple[str, ...] | None = None  # of an ordered factor, whose scores are 1, 2 and so on
    centre: tuple[float, ...] | None = None  # weights for the mean of the thresholds, if they are not equal

    name, links, support = "ordinal", ("logit", "probit"), "one of its scores"
    concave_links = ("logit", "probit")

    @property
    def names(self) -> tuple[str, ...]:
        """Of the scores, as the user has them."""
        return self.labels or tuple(f"{score:.15g}" for score in self.scores)

    @property
    def any_response(self) -> float:
        return self.scores[0]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {f"gap[{name}]": Parameter(1.0, LEAST_GAP, np.inf) for name in self.names[1:-1]}

    def parameter_name(self, given: str) -> str:
        """The gap of a label also answers to the label's number, which is how 0.3.0 named it."""
        by_number = {f"gap[{score:g}]": f"gap[{name}]" for score, name in zip(self.scores, self.names, strict=True)}
        return given if given in self.parameters else by_number.get(given, given)

    def thresholds(self, values: Vector) -> Vector:
        # Threshold j is the sum of the gaps below it, less the mean of those sums.
        below = np.tri(len(values) + 1, len(values), -1)
        return (below - np.average(below, 0, self.centre)).astype(values.dtype) @ values

    def flags(self, y: Array) -> Array:
        return y[..., None] == np.array(self.scores, y.dtype)

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        flags = self.flags(y)
        thresholds = self.thresholds(values)
        upper = jnp.where(flags[..., -1], FAR, (flags[..., :-1] * thresholds).sum(-1) - eta)
        lower = jnp.where(flags[..., 0], -FAR, (flags[..., 1:] * thresholds).sum(-1) - eta)
        # F is symmetric, and a difference is exact in its lower tail.
        is_high = upper + lower > 0
        ends = jnp.stack([jnp.where(is_high, -lower, upper), jnp.where(is_high, -upper, lower)])
        larger, smaller = self.link.log_probabilities(ends)[0]
        return larger + jnp.log(-jnp.expm1(smaller - larger))

    def is_possible(self, y: Array, trials: Array) -> Array:
        return namespace(y).any(self.flags(y), -1)

    def remedy(self, value: float) -> str:
        return f'Those are {listing(self.names)}. To take the scores from the response, write ⟦family="ordinal"⟧.'

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        middles = (np.arange(len(self.scores)) + 0.5) / len(self.scores)
        return (self.flags(y) * np.asarray(self.link.predictor(middles), y.dtype)).sum(-1)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        scores = np.array(self.scores, eta.dtype)
        beyond = self.link.mean(eta[..., None] - self.thresholds(values))
        mean, square = (each[0] + beyond @ np.diff(each) for each in (scores, scores**2))
        return mean, namespace(mean).maximum(square - mean**2, 0)

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        beyond = self.link.mean(eta[..., None] - self.thresholds(values))
        passed = jax.random.uniform(key, eta.shape, eta.dtype)[..., None] < beyond
        return jnp.array(self.scores, eta.dtype)[passed.sum(-1)]
