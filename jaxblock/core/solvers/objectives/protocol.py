"""What a model's likelihood offers beyond the function that a solver sees.

Gaussian and generalised models differ here, and nowhere after. `choice.py` picks between them.
"""

from typing import NamedTuple, Protocol

from jaxblock.core.likelihood.running import Runner
from jaxblock.core.likelihood.separation import Separation
from jaxblock.core.linalg.arrays import Flag, Matrix, Params, PerPlot, Scalar, Vector
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.objective import Objective
from jaxblock.core.solvers.objectives.problem import Options, Problem
from jaxblock.core.solvers.search import Starts
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Factored, System


class AtEstimate(Protocol):
    """The linear mixed model from which inference proceeds: the model itself, or a family's working model."""

    @property
    def model(self) -> MixedModel:
        """In the basis of the estimate, and without any separated plots."""

    @property
    def system(self) -> System: ...

    @property
    def estimate(self) -> Estimate: ...

    @property
    def y(self) -> PerPlot: ...

    @property
    def scale(self) -> Scalar:
        """The variance of the response. Work is done in units where that is 1, which keeps float32 in range."""

    @property
    def evaluator(self) -> Runner: ...

    @property
    def factored(self) -> Factored: ...

    @property
    def effects(self) -> tuple[Vector, Vector]:
        """The estimates of the working columns, and Z'Py."""

    @property
    def scores(self) -> PerPlot | None:
        """Of a family, with the fixed effects at their estimates. They stand where a linear model has Py."""

    def root(self, kind: str, bounds_are_known: bool = True) -> Matrix:
        """R, with RR' the covariance of the parameters in working units, by this kind of information."""

    @property
    def coefficient_root(self) -> Matrix | None:
        """Of the part of the fixed effects' covariance that they share with the parameters, if they share any."""

    @property
    def integrates_coefficients(self) -> bool:
        """Whether the fixed effects come from the equations, and so have those equations' covariance too."""

    @property
    def infinite_directions(self) -> Matrix | None:
        """In which the working coefficients are not determined, though the design has plots: see `Gaps.directions`."""


class Criterion(Protocol):
    """The function that was minimised, as one of the model and the response too. It is a tree of constants."""

    def minus_loglik(self, point: Vector, model: MixedModel, y: PerPlot) -> Scalar:
        """At a point over its `units`. It is regular even for a failed fit, as zero times NaN would spoil a batch."""

    def point_of(self, params: Params) -> Vector:
        """The first coordinates of a point, which are those of the covariance parameters."""

    def parameters(self, point: Vector, model: MixedModel, y: PerPlot) -> Params:
        """As the pure functions take them."""


class Maximum(NamedTuple):
    """What a search found, as constants."""

    criterion: Criterion
    point: Vector  # the start, if the fit failed
    units: Vector  # of its coordinates
    is_known: Vector  # flags of those that are held, or at a bound
    loglik: Scalar


class ModelObjective(Objective, Protocol):
    """Minus the log-likelihood of one model and response."""

    @property
    def model(self) -> MixedModel: ...

    @property
    def problem(self) -> Problem: ...

    @property
    def options(self) -> Options: ...

    @property
    def evaluator(self) -> Runner: ...

    @property
    def separation(self) -> Separation: ...

    def starts(self) -> Starts: ...

    def parameters(self, point: Vector, profiled: Scalar) -> Params:
        """In working units."""

    def coefficients(self, point: Vector) -> Vector | None:
        """Of the working columns, if the search finds them."""

    def loglik(self, value: Scalar) -> Scalar: ...

    def has_infinite_effects(self, point: Vector) -> Flag: ...

    def all_parameters(self, estimate: Estimate) -> Params:
        """As the pure functions take them."""

    def at(self, estimate: Estimate) -> AtEstimate: ...

    def maximum(self, estimate: Estimate) -> Maximum: ...

    def is_regular_at_start(self) -> bool:
        """For one fit: False if parameters may be confounded in a way that planning has not looked for."""

    def is_stopped_by_floor(self, estimate: Estimate) -> bool:
        """For one fit: whether the likelihood was still rising where the system held a residual variance."""
