"""What every family offers."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from jaxblock.core.covariance.structure import POWERS, Parameter
from jaxblock.core.families.links import LINKS, Link, special
from jaxblock.core.linalg.arrays import Array, Scalar, Vector, namespace


@dataclass(frozen=True)
class BaseFamily:
    """The distribution of a response, given its linear predictor η.

    Every method works plot by plot. `trials` is 1 unless the family has them, and `values` are its `parameters`. The
    dispersion is the last of those, and may have a value for each plot.
    """

    link_name: str

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the first is the default
    support: ClassVar[str]  # what a response must be, to follow "needs"
    has_trials: ClassVar[bool] = False
    has_precisions: ClassVar[bool] = False  # the weights are reciprocal variances, and stand in `trials`
    is_discrete: ClassVar[bool] = True
    concave_links: ClassVar[tuple[str, ...]] = ()  # with these, the search for the mode needs no line search
    has_dispersion: ClassVar[bool] = False
    # If the variance falls as the dispersion grows: the greatest that is tried, unless `dispersion_scale` is large. It
    # is a power of two.
    most_dispersion: ClassVar[float | None] = None
    limit: ClassVar[str | None] = None  # the family that this becomes at the end of its dispersion's range

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def has_zeros(self) -> bool:
        """With a probability above zero."""
        return self.is_discrete

    @property
    def columns(self) -> tuple[str, ...]:
        """Of the table, which follow the parameters in `values`."""
        return ()

    @property
    def any_response(self) -> float:
        """A possible one, to stand where there is no plot."""
        return 1.0 if self.is_discrete else 0.5

    @property
    def parameters(self) -> dict[str, Parameter]:
        if self.most_dispersion is None:
            return {}
        return {"dispersion": Parameter(10.0, 2.0**-20, math.inf)}

    def first_values(self, ratio: Scalar) -> Vector:
        """To start from, if the variance of the responses is `ratio` times that at the parameters' own starts."""
        starts, powers = (
            np.array([(each.start, POWERS[each.kind]) for each in self.parameters.values()]).reshape(-1, 2).T
        )
        return (starts * ratio**powers).astype(ratio.dtype)

    def parameter_name(self, given: str) -> str:
        """Of the parameter that a user calls so."""
        return given

    def dispersion_scale(self, y: Array, trials: Array) -> Array:
        """The size beside which a dispersion is large or small, for a plot with this response."""
        return 1 + 0 * y

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        """Less `log_constant`."""
        raise NotImplementedError

    def log_constant(self, y: Array, trials: Array) -> Array:
        """The part that depends on no parameter, and so is found once."""
        return 0 * y

    def is_possible(self, y: Array, trials: Array) -> Array:
        raise NotImplementedError

    def remedy(self, value: float) -> str:
        """For a response that is not possible."""
        return "Correct the value, or choose another family."

    def extremes(self, y: Array, trials: Array) -> Array:
        """-1 for a response that is likeliest at η = -∞, 1 for one at η = ∞, and otherwise 0."""
        return 0 * y

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        """A finite η from one response alone, to start from."""
        return self.link.predictor(y)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        """The mean and the variance of the response."""
        raise NotImplementedError

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        raise NotImplementedError


def is_count(y: Array) -> Array:
    return (y >= 0) & (y == namespace(y).round(y)) & namespace(y).isfinite(y)


def log_factorial(count: Array) -> Array:
    return special(count).gammaln(count + 1)
