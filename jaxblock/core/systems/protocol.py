"""What every system offers. A search needs only its `Density`; inference needs it `Factored`."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Protocol, TypeAlias

from jaxblock.core.covariance.relationships.protocol import Predictor
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import Array, Flag, Matrix, Params, PerPlot, Scalar, SparseMatrix, Vector
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.runtime.effort import Cost

SMALL = 128**2  # up to this size an evaluation is so quick that saving one gains nothing

# Trees of arrays that a system makes for itself, and that its callers only hand back.
Statistics: TypeAlias = Any  # of a response, sufficient for the likelihood
Values: TypeAlias = Any  # the pieces of V at some parameters
Factor: TypeAlias = Any  # their factorisation


class Response(NamedTuple):
    """A response as a density reads it."""

    data: Statistics  # of y / √scale
    scale: Scalar  # the least-squares residual variance, or 1 where that is of no use
    fault: Scalar  # a Status that rules out a fit, or 0


class ApproximateInformation(NamedTuple):
    """Good enough to guide the steps of a search, and never used for inference."""

    expected: Matrix
    observed: Matrix


class Quadratic(NamedTuple):
    """y'Py, with its derivatives for linearised V."""

    value: Scalar
    gradient: Vector
    hessian: Matrix
    slope: Values = None  # the gradient in the values, if that came at no cost
    approximate: ApproximateInformation | None = None


class Density(Protocol):
    """-2 log-likelihood = log-determinant + quadratic form + constant, as functions of covariance `values`."""

    @property
    def df(self) -> Scalar: ...

    @property
    def count(self) -> Scalar: ...

    def values(self, params: Params) -> Values: ...

    def factorise_values(self, values: Values, restricted: bool) -> tuple[Scalar, Factor]:
        """The log-determinant for the error contrasts (or for y), and a factorisation."""

    def quadratic(self, values: Values, factor: Factor, data: Statistics) -> Scalar:
        """y'Py. It can be differentiated in `values` with the restricted `factor` held constant."""

    def is_positive_definite(self, params: Params, restricted: bool) -> Flag:
        """False if the covariance is not positive definite, unless its log-determinant shows that by a NaN."""


class SearchDensity(Density, Protocol):
    """With what its derivatives and the search for its maximum need."""

    @property
    def cost(self) -> Cost: ...

    @property
    def linear(self) -> bool:
        """Whether V is linear in the parameters."""

    @property
    def linear_in_values(self) -> bool:
        """Whether V is linear in each of its pieces."""

    def linearised(self, point: Params, params: Params) -> Values:
        """The values of the tangent to V at `point`, evaluated at `params`."""

    def expand_quadratic(
        self, values_at: Callable[[Vector], Values], point: Vector, factor: Factor, data: Statistics
    ) -> Quadratic | None:
        """By a quicker way than differentiating `quadratic` twice, if there is one."""

    def mean_eigenvalue(self) -> Scalar | None:
        """Roughly, of Z'SZ for a single term; or None if a scan along its variance ratio would take too long."""

    def error_floor(self, restricted: bool) -> tuple[Flag, float]:
        """Whether a residual variance must stay positive; and its least value, in units of the response's."""

    def padded(self, data: Statistics) -> tuple["SearchDensity", Statistics]:
        """The same density and data at a standard size, so that trials share compiled programs."""


class Estimator(Protocol):
    """The covariance of the GLS estimates of some linear functions, or their variances alone."""

    @property
    def cost(self) -> Cost: ...

    def values(self, params: Params) -> Values: ...

    def linearised(self, point: Params, params: Params) -> Values: ...

    def covariance(self, values: Values) -> Array:
        """L (X'V⁻¹X)⁻ L', or its diagonal. It can be differentiated."""

    def padded(self) -> "Estimator":
        """At a standard size. Functions that are added have variance zero."""


class Factored(Predictor, Protocol):
    """A system at given parameters. NumPy's arrays give NumPy's."""

    @property
    def cost(self) -> Cost: ...

    @property
    def log_det(self) -> Scalar:
        """For the error contrasts."""

    def project(self, vector: PerPlot) -> PerPlot:
        """P v."""

    def effects(self, y: PerPlot) -> tuple[Vector, Vector]:
        """The GLS estimates (34), and Z'Py, from which G Z'Py gives the predictions (27)."""

    def covariance(self, estimator: Estimator | None = None) -> Array:
        """Of the GLS estimates; or what one of the system's estimators gives here."""

    def residual_variances(self) -> PerPlot:
        """The variance of each conditional residual: the diagonal of RPR."""

    def precision_diagonal(self) -> PerPlot:
        """The diagonal of P."""


class Fittable(Protocol):
    """As much of a system as a search needs."""

    @property
    def least_squares(self) -> LeastSquares: ...

    @property
    def density(self) -> SearchDensity: ...

    def response(self, y: PerPlot) -> Response: ...


class System(Fittable, Protocol):
    def factorise(self, params: Params, weights: PerPlot | None = None, factor: Factor = None) -> Factored:
        """`weights` multiply the model's own. The `factor` of an evaluation at these parameters saves the work."""

    def estimator(self, rows: Annotated[Array, "functions, working columns"] | None = None) -> Estimator:
        """Of the covariance of these functions of the working coefficients, or of the coefficients themselves."""

    def variance_estimator(self, rows: SparseMatrix) -> Estimator:
        """Of the variances alone, in memory linear in the number of functions."""


class PlotSystem(System, Protocol):
    """One that works on the plots themselves. It can be differentiated in all of a model's numbers."""

    @property
    def model(self) -> Covariance: ...

    def with_identifiability(self, identifiable: Flag) -> "PlotSystem":
        """Whether its parameters can be told apart, which becomes the fault of each response if they cannot."""

    def times(self, values: Values, vector: PerPlot) -> PerPlot:
        """V v."""

    def draw_residuals(self, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
        """See `choice.drawn_residuals`."""
