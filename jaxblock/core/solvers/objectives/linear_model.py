"""A Gaussian model at its estimate. See `AtEstimate`."""

import functools
from dataclasses import dataclass

from jaxblock.core.likelihood.derivatives import information_matrices
from jaxblock.core.likelihood.evaluation import Evaluator
from jaxblock.core.likelihood.loglik import working_response
from jaxblock.core.linalg.arrays import Matrix, Params, PerPlot, Scalar, Vector
from jaxblock.core.linalg.inverses import covariance_root
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Factored, System


@dataclass(frozen=True, eq=False)
class LinearModel:
    model: MixedModel
    system: System
    estimate: Estimate
    y: PerPlot
    scale: Scalar
    evaluator: Evaluator
    taken_out: Vector | None = None  # the coefficients of what was subtracted from the response

    # The information on the fixed effects is orthogonal to that on the parameters.
    scores = coefficient_root = infinite_directions = None
    integrates_coefficients = True

    @classmethod
    def traced(cls, model: MixedModel, system: System, estimate: Estimate, y: PerPlot) -> "LinearModel":
        """For an estimate of any origin, whose errors are those of REML."""
        response = working_response(model, system, y)[0]
        return cls(model, system, estimate, y, response.scale, Evaluator(system.density, response.data, True))

    @functools.cached_property
    def _working(self) -> Params:
        return self.estimate.params / self.model.covariance.units(self.scale)

    @functools.cached_property
    def factored(self) -> Factored:
        return self.system.factorise(self._working, factor=self.evaluator.factor(self._working))

    @functools.cached_property
    def effects(self) -> tuple[Vector, Vector]:
        deviation = self.scale**0.5
        estimates, projected = self.evaluator.computed(self.factored.effects, self.y / deviation)
        return estimates * deviation + (0 if self.taken_out is None else self.taken_out), projected / deviation

    @functools.cached_property
    def _information(self) -> dict[str, Matrix]:
        return {}

    def root(self, kind: str, bounds_are_known: bool = True) -> Matrix:
        """A parameter at its bound counts as known, which is the analysis without its term."""
        xp, estimate = self.evaluator.xp, self.estimate
        if kind not in self._information:
            found = self.evaluator.expansion(self._working, kind != "average", curved=kind == "observed")
            self._information.update(information_matrices(found))
        information = self._information[kind]
        if kind == "observed":  # which need not be positive definite away from a maximum
            at_maximum = xp.isfinite(estimate.loglik) & (estimate.barrier == 0)
            information = xp.where(at_maximum, information, self._information["expected"])
        known = estimate.singular | (estimate.at_bound & bounds_are_known)
        return covariance_root(information, self.model.free & ~known)
