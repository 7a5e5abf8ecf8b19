"""The inference of a generalised model: that of its working linear model, with errors from the whole Hessian."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxblock.estimation.estimate import Estimate
from jaxblock.inference import small_sample
from jaxblock.inference.inference import Inference
from jaxblock.inference.small_sample import Uncertainty
from jaxblock.likelihood import laplace_derivatives as derivatives
from jaxblock.likelihood.laplace import Evaluated
from jaxblock.likelihood.laplace_evaluation import LaplaceEvaluator
from jaxblock.linalg.arrays import Matrix, Scalar, Vector, positive_or_one
from jaxblock.linalg.effects import totals
from jaxblock.systems.protocol import Factored


@dataclass(frozen=True, eq=False)
class GeneralisedInference(Inference):
    """On the scale of the link. The model has the informative plots alone."""

    evaluator: LaplaceEvaluator  # type: ignore[assignment]

    @classmethod
    def of(cls, estimate: Estimate, evaluator: LaplaceEvaluator) -> "GeneralisedInference":
        y = evaluator.laplace.y
        return cls(evaluator.informative, evaluator.system, estimate, y, np.ones((), y.dtype), evaluator)

    def along_infinite_gaps(self, rows: Matrix) -> Matrix:
        gaps = self.evaluator.separation.gaps
        return rows[:, :0] if gaps is None else rows @ gaps.directions

    @functools.cached_property
    def _point(self) -> Vector:
        evaluator, estimate = self.evaluator, self.estimate
        searched = evaluator.first_coefficients if evaluator.restricted else estimate.coefficients
        return evaluator.xp.concatenate([derivatives.with_reciprocal(evaluator.laplace, estimate.params), searched])

    @functools.cached_property
    def at_mode(self) -> Evaluated:
        return self.evaluator.at_mode(self._point)

    @functools.cached_property
    def _factored(self) -> Factored:
        """A linear model needs positive weights. A negative one, which a beta density can give, counts as none."""
        xp, frequencies = self.evaluator.xp, self.system.least_squares.weights
        weights = self.at_mode.weights / positive_or_one(frequencies)
        return self.system.factorise(self._working, xp.maximum(weights, np.finfo(weights.dtype).eps))

    @functools.cached_property
    def effects(self) -> tuple[Vector, Vector]:
        """The estimates, and Z'g, which stands where a linear model has Z'Py."""
        assert self.estimate.coefficients is not None
        return self.estimate.coefficients, totals(self.model.covariance.effects, self.at_mode.score)

    @property
    def negligible_variance(self) -> Scalar | None:
        return None

    @functools.cached_property
    def _roots(self) -> tuple[Matrix, Matrix]:
        """Of the joint covariance of the parameters and the fixed effects. What is at a bound counts as known."""
        evaluator, estimate, xp = self.evaluator, self.estimate, self.evaluator.xp
        free = xp.concatenate([self.model.free & ~(estimate.at_bound | estimate.singular), evaluator.is_searched])
        found = evaluator.curvature(self._point, free)
        root = small_sample.covariance_root(found.hessian, free)
        count = len(estimate.params)
        # A dispersion is the reciprocal of its coordinate.
        is_reciprocal = (np.arange(count) == count - 1) & (evaluator.laplace.family.most_dispersion is not None)
        of_parameters = xp.where(is_reciprocal, -(estimate.params**2), 1)[:, None] * root[:count]
        return of_parameters, found.slopes @ root if evaluator.restricted else root[count:]

    def parameter_root(self, kind: str) -> Matrix:
        return self._roots[0]

    @property
    def coefficient_root(self) -> Matrix:
        """Of the part of their covariance that they share with the parameters."""
        return self._roots[1]

    def coefficient_uncertainty(self, ddf: str, count: int | None = None) -> Uncertainty:
        """After REML it is their covariance given the parameters, and what those add by being estimated."""
        covariance = self.coefficient_root @ self.coefficient_root.T
        if self.evaluator.restricted:
            covariance = covariance + self.covariance(self.system.estimator())
        return Uncertainty(covariance, covariance, np.zeros((0, *covariance.shape), covariance.dtype))
