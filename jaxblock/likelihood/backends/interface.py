"""What every backend offers. Solvers need only a `Density`; inference needs the rest of `Backend`."""

from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxblock.linalg.arrays import Array, Matrix, Params, PerPlot, Scalar, Vector, namespace
from jaxblock.linalg.least_squares import LeastSquares

SMALL = 128**2  # up to this size an evaluation is so quick that saving one gains nothing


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
    scale: Scalar  # the least-squares residual variance, or 1 where that is of no use
    fault: Scalar  # a Status that rules out a fit, or 0


class Quadratic(NamedTuple):
    """y'Py, with its derivatives for linearised V."""

    value: Scalar
    gradient: Vector
    hessian: Matrix
    slope: Any = None  # the gradient in the values, if that came at no cost


class Density(Protocol):
    """-2 log-likelihood = log-determinant + quadratic form + constant, as functions of covariance `values`."""

    @property
    def df(self) -> Scalar: ...

    @property
    def count(self) -> Scalar: ...

    def values(self, params: Params) -> Any:
        """The pieces of V at these parameters."""

    def factorise(self, values: Any, restricted: bool) -> tuple[Scalar, Any]:
        """The log-determinant for the error contrasts (or for y), and a factorisation."""

    def quadratic(self, values: Any, factor: Any, data: Any) -> Scalar:
        """y'Py. It can be differentiated in `values` with the restricted `factor` held constant."""

    def is_positive_definite(self, params: Params, restricted: bool) -> Scalar | bool:
        """False if the covariance is not positive definite, unless `factorise` shows that by a NaN."""

    # What derivatives need.

    @property
    def linear(self) -> bool:
        """Whether V is linear in the parameters."""

    @property
    def linear_in_values(self) -> bool:
        """Whether V is linear in each of its pieces."""

    def linearised(self, point: Params, params: Params) -> Any:
        """The values of the tangent to V at `point`, evaluated at `params`."""

    def expand_quadratic(
        self, values_at: Callable[[Vector], Any], point: Vector, factor: Any, data: Any
    ) -> Quadratic | None:
        """By a quicker way than differentiating `quadratic` twice, if there is one."""

    # What a solver asks in order to choose its method.

    @property
    def evaluation_size(self) -> int:
        """About how many array elements one evaluation holds."""

    @property
    def cheap_hessian(self) -> bool:
        """Whether the expected and observed information cost little more than a gradient."""

    @property
    def cheap_starts(self) -> bool:
        """Whether a search from several starts takes no time that a user would notice."""

    def mean_eigenvalue(self) -> Scalar | None:
        """Of Z'SZ for a single term, if the likelihood is quick to scan along its variance ratio."""

    def error_floor(self, restricted: bool) -> tuple[Scalar | bool, float]:
        """Whether a residual variance must stay positive; and its least value, in units of the response's."""

    def padded(self, data: Any) -> tuple["Density", Any]:
        """The same density and data at a standard size, so that trials share compiled programs."""


class Estimator(Protocol):
    """The covariance of the GLS estimates of some linear functions, or their variances alone."""

    @property
    def evaluation_size(self) -> int: ...

    def values(self, params: Params) -> Any: ...

    def linearised(self, point: Params, params: Params) -> Any: ...

    def covariance(self, values: Any) -> Array:
        """L (X'V⁻¹X)⁻ L', or its diagonal. It can be differentiated."""

    def on_host(self, params: Params) -> np.ndarray | None:
        """The same, if NumPy can give it with nothing to compile."""

    def padded(self) -> "Estimator":
        """At a standard size. Functions that are added have variance zero."""


class Backend(Protocol):
    @property
    def least_squares(self) -> LeastSquares: ...

    @property
    def density(self) -> Density: ...

    def response(self, y: PerPlot) -> Response: ...

    def estimator(self, rows: Annotated[Array, "functions, working columns"] | None = None) -> Estimator:
        """Of the covariance of these functions of the working coefficients, or of the coefficients themselves."""

    def variance_estimator(self, rows: Any) -> Estimator:
        """Of the variances alone, in memory linear in the number of functions. `rows` is a SciPy sparse matrix."""

    def effects(self, params: Params, y: PerPlot) -> tuple[Vector, Vector]:
        """The GLS estimates (34), and Z'Py, from which G Z'Py gives the predictions (27)."""

    def term_precision(self, params: Params, term: int, full: bool) -> Array:
        """Z'PZ of one term, the U of equation (28): all of it, or its blocks (levels, width, width)."""

    def explained_variances(self, params: Params, term: int, between: Matrix, within: Matrix) -> Matrix:
        """The variances (len(between), len(within)) of the predictions of some effects.

        Their covariance with the term's own effects is `between` ⊗ `within`.
        """

    def pedigree_errors(self, params: Params, term: int) -> Array | None:
        """Prediction error covariances (individuals, width, width), if the equations hold the term's pedigree."""

    def residual_variances(self, params: Params) -> PerPlot:
        """The variance of each conditional residual: the diagonal of RPR."""


def rounding_floor(y_squares: Scalar) -> Scalar:
    """A sum of squares of residuals that the rounding of y alone could explain."""
    return float(np.finfo(y_squares.dtype).eps) ** 1.75 * y_squares


def fault(count: Scalar, identifiable: Scalar, y_squares: Scalar, exact: Scalar) -> Scalar:
    xp = namespace(count, y_squares)
    status = xp.where(exact, Status.EXACT_FIT.value, 0)
    status = xp.where(xp.isfinite(y_squares), status, Status.NOT_FINITE.value)
    status = xp.where(identifiable, status, Status.NOT_IDENTIFIABLE.value)
    return xp.where(count > 0, status, Status.NO_DATA.value).astype(xp.int32)


def response_scale(squares: Scalar, df: Scalar) -> Scalar:
    """The residual mean square. No result depends on the scale, so it is a constant to autodiff."""
    xp = namespace(squares, df)
    scale = xp.where((squares > 0) & xp.isfinite(squares), squares / xp.maximum(df, 1), 1)
    return scale if xp is np else jax.lax.stop_gradient(scale)


def weight_offsets(least_squares: LeastSquares, weighted: bool) -> tuple[Scalar, Scalar]:
    """log|X'X| without the weights, and the sum of the log-weights."""
    xp, weights = namespace(least_squares), least_squares.weights
    if not weighted:
        return least_squares.log_gram, xp.zeros((), weights.dtype)
    return least_squares.unweighted().log_gram, xp.log(xp.where(weights > 0, weights, 1)).sum()
