"""What every backend offers. Solvers need only a `Density`; inference needs the rest of `Backend`."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxblock.linalg.arrays import Array, namespace
from jaxblock.linalg.least_squares import LeastSquares


class Status(IntEnum):
    """How one fit ended. The first two are answers."""

    CONVERGED = 0
    BOUNDARY = 1  # converged, with a parameter at its bound: a variance of zero, say
    MAX_ITERATIONS = 2
    STALLED = 3  # no step raised the likelihood, and yet this is not a maximum
    EXACT_FIT = 4  # the response is constant, or the model leaves no residual variation
    NOT_IDENTIFIABLE = 5  # the plots that are present cannot tell the parameters apart
    NOT_FINITE = 6  # the response holds an infinity or an unexpected NaN
    NO_DATA = 7  # every plot is missing

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Response(NamedTuple):
    """A response as a density reads it."""

    data: Any  # sufficient statistics of y / √scale
    scale: Array  # the least-squares residual variance, or 1 where that is of no use
    fault: Array  # a Status that rules out a fit, or 0


class Density(Protocol):
    """-2 log-likelihood = log-determinant + quadratic form + constant, as functions of covariance `values`."""

    @property
    def df(self) -> Array: ...

    @property
    def count(self) -> Array: ...

    @property
    def linear(self) -> bool:
        """Whether `values` is linear in the parameters."""

    @property
    def evaluation_size(self) -> int:
        """About how many array elements one evaluation holds."""

    def values(self, params: Array) -> Any:
        """The pieces of V at these parameters. V is linear in each piece."""

    def factorise(self, values: Any, restricted: bool) -> tuple[Array, Any]:
        """The log-determinant for the error contrasts (or for y), and a factorisation."""

    def quadratic(self, values: Any, factor: Any, data: Any) -> Array:
        """y'Py. It can be differentiated in `values` with the restricted `factor` held constant."""


class Estimator(Protocol):
    def covariance(self, values: Any) -> Array:
        """(X'V⁻¹X)⁻, the covariance of the GLS estimates. It can be differentiated."""


class Backend(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def least_squares(self) -> LeastSquares: ...

    @property
    def density(self) -> Density: ...

    def response(self, y: Array) -> Response: ...

    def estimator(self) -> Estimator: ...

    def effects(self, params: Array, y: Array) -> tuple[Array, Array]:
        """The GLS estimates (34), and Z'Py, from which G Z'Py gives the predictions (27)."""

    def term_precision(self, params: Array, term: int, full: bool) -> Array:
        """Z'PZ of one term, the U of equation (28): all of it, or its blocks (levels, width, width)."""

    def residual_variances(self, params: Array) -> Array:
        """The variance of each conditional residual: the diagonal of RPR."""


def rounding_floor(y_squares: Array) -> Array:
    """A sum of squares of residuals that the rounding of y alone could explain."""
    return float(np.finfo(y_squares.dtype).eps) ** 1.75 * y_squares


def fault(count: Array, identifiable: Array, y_squares: Array, exact: Array) -> Array:
    xp = namespace(count, y_squares)
    status = xp.where(exact, Status.EXACT_FIT.value, 0)
    status = xp.where(xp.isfinite(y_squares), status, Status.NOT_FINITE.value)
    status = xp.where(identifiable, status, Status.NOT_IDENTIFIABLE.value)
    return xp.where(count > 0, status, Status.NO_DATA.value).astype(xp.int32)


def weight_offsets(least_squares: LeastSquares, weighted: bool) -> tuple[Array, Array]:
    """log|X'X| without the weights, and the sum of the log-weights."""
    xp, weights = namespace(least_squares), least_squares.weights
    if not weighted:
        return least_squares.log_gram, xp.zeros((), weights.dtype)
    plain = LeastSquares.build(least_squares.effects, (weights > 0).astype(weights.dtype))
    return plain.log_gram, xp.log(xp.where(weights > 0, weights, 1)).sum()
