"""A generalised model at its estimate: the linear model whose weights are those at the mode. See `AtEstimate`."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxblock.core.likelihood.laplace import Evaluated
from jaxblock.core.likelihood.laplace_derivatives import with_reciprocal
from jaxblock.core.likelihood.laplace_evaluation import LaplaceEvaluator
from jaxblock.core.likelihood.separation import informative_rows
from jaxblock.core.linalg.arrays import Matrix, PerPlot, Scalar, Vector, positive_or_one
from jaxblock.core.linalg.effects import cross, times, totals
from jaxblock.core.linalg.inverses import covariance_root
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Factored, System


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """On the scale of the link. Its errors come from the whole Hessian of Laplace's approximation."""

    estimate: Estimate
    evaluator: LaplaceEvaluator

    @property
    def model(self) -> MixedModel:
        return self.evaluator.informative

    @property
    def system(self) -> System:
        return self.evaluator.system

    @property
    def y(self) -> PerPlot:
        return self.evaluator.laplace.plots.y

    @property
    def scale(self) -> Scalar:
        return np.ones((), self.y.dtype)

    @property
    def integrates_coefficients(self) -> bool:
        return self.evaluator.restricted

    @functools.cached_property
    def _informative(self) -> LeastSquares:
        if self.model.predictors.rows == 1:
            return self.evaluator.fixed
        assert self.estimate.coefficients is not None
        return informative_rows(self.model, self.y, self.estimate.coefficients)

    @functools.cached_property
    def infinite_directions(self) -> Matrix | None:
        if self.model.predictors.rows == 1:
            gaps = self.evaluator.separation.gaps
            return None if gaps is None else gaps.directions
        own = self._informative
        undetermined = self.evaluator.xp.eye(len(own.pivots)) - own.solve(cross(own.effects, own.effects, own.weights))
        return undetermined * (self.evaluator.fixed.active & ~own.active)

    @functools.cached_property
    def _point(self) -> Vector:
        evaluator, estimate = self.evaluator, self.estimate
        searched = evaluator.first_coefficients if evaluator.restricted else estimate.coefficients
        return evaluator.xp.concatenate([with_reciprocal(evaluator.observations, estimate.params), searched])

    @functools.cached_property
    def _at_mode(self) -> Evaluated:
        return self.evaluator.at_mode(self._point)

    @functools.cached_property
    def _multipliers(self) -> PerPlot:
        """A weight is negative where a density is not concave, and may be in the row of a pair of predictors."""
        xp, frequencies = self.evaluator.xp, self.system.least_squares.weights
        weights = self._at_mode.weights / positive_or_one(frequencies)
        least = np.finfo(weights.dtype).eps * xp.minimum(xp.abs(weights).max(), 1)
        return xp.where(xp.abs(weights) > least, weights, least)

    @functools.cached_property
    def factored(self) -> Factored:
        return self.system.factorise(self.estimate.params, self._multipliers)

    @functools.cached_property
    def effects(self) -> tuple[Vector, Vector]:
        """Z'g stands where a linear model has Z'Py."""
        assert self.estimate.coefficients is not None
        return self.estimate.coefficients, totals(self.model.covariance.effects, self._at_mode.score)

    @property
    def scores(self) -> PerPlot:
        """Laplace's ML leaves X'g a little off zero, so that part is taken out as in the working model."""
        found, effects = self._at_mode, self.system.least_squares.effects
        assert self.estimate.coefficients is not None
        # The working response is η + g/W, less a part in X that P removes.
        known = self.evaluator.laplace.offset + times(effects, self.estimate.coefficients)
        working = (
            found.mode.eta
            - known
            + found.score / self._multipliers / positive_or_one(self.system.least_squares.weights)
        )
        return self.evaluator.computed(self.factored.project, working)

    @functools.cached_property
    def _roots(self) -> tuple[Matrix, Matrix]:
        """Of the joint covariance of the parameters and the fixed effects. What is at a bound counts as known."""
        evaluator, estimate, xp = self.evaluator, self.estimate, self.evaluator.xp
        is_finite = evaluator.is_searched if evaluator.restricted else self._informative.active
        free = xp.concatenate([self.model.free & ~(estimate.at_bound | estimate.singular), is_finite])
        found = evaluator.curvature(self._point, free)
        root = covariance_root(found.hessian, free)
        count = len(estimate.params)
        # A dispersion is the reciprocal of its coordinate.
        is_reciprocal = (np.arange(count) == count - 1) & (evaluator.observations.most_dispersion is not None)
        of_parameters = xp.where(is_reciprocal, -(estimate.params**2), 1)[:, None] * root[:count]
        return of_parameters, found.slopes @ root if evaluator.restricted else root[count:]

    def root(self, kind: str, bounds_are_known: bool = True) -> Matrix:
        """There is the observed information alone."""
        return self._roots[0]

    @property
    def coefficient_root(self) -> Matrix:
        return self._roots[1]
