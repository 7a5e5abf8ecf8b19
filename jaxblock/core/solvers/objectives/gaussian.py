"""The objective of a Gaussian model. See `ModelObjective`."""

import functools
from dataclasses import dataclass, field, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.likelihood.derivatives import information_matrices
from jaxblock.core.likelihood.differentiation import differentiable
from jaxblock.core.likelihood.evaluation import Derivatives, Evaluator, HostEvaluator, barrier_function
from jaxblock.core.likelihood.loglik import dimension, loglik, working_response
from jaxblock.core.likelihood.running import Host
from jaxblock.core.likelihood.separation import Separation, no_separation
from jaxblock.core.linalg.arrays import STATIC, Flag, Params, PerPlot, Scalar, Vector, pytree
from jaxblock.core.linalg.inverses import generalised_inverse
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.objectives.factor_starts import with_factor_starts
from jaxblock.core.solvers.objectives.gaussian_likelihood import GaussianLikelihood, needs_curvature
from jaxblock.core.solvers.objectives.linear_model import LinearModel
from jaxblock.core.solvers.objectives.problem import Options, problem_for
from jaxblock.core.solvers.objectives.protocol import Maximum
from jaxblock.core.solvers.objectives.starts import starts_for
from jaxblock.core.solvers.search import Starts
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import SMALL, Fittable, System


@dataclass(frozen=True)
class Gaussian(GaussianLikelihood):
    model: MixedModel
    system: Fittable
    y: PerPlot

    @classmethod
    def traced(
        cls, model: MixedModel, y: PerPlot, options: Options, start: Params | None, system: Fittable
    ) -> "Gaussian":
        problem, data = problem_for(model, system, y, options, start)
        return cls(problem, options, Evaluator(system.density, data, options.restricted), model, system, y)

    @classmethod
    def on_host(cls, model: MixedModel, y: PerPlot, options: Options, start: Params | None, host: Host) -> "Gaussian":
        with jax.enable_x64():  # the host works in float64
            system = model.system()
        is_quick = system.density.cost.size <= SMALL and model.covariance.components_only
        options = replace(options, multistart=is_quick and len(model.covariance.terms) > 1 and start is None)
        with host.placement.scope():
            problem, data = problem_for(model, system, y, options, start)
        exact = options.solver.needs_hessian
        usual = Derivatives(exact, needs_curvature(options, system.density, exact))
        return cls(
            problem, options, HostEvaluator(system.density, data, options.restricted, host, usual), model, system, y
        )

    @property
    def separation(self) -> Separation:
        return no_separation(self.model)

    def starts(self) -> Starts:
        usual = starts_for(self)
        if self.evaluator.xp is not np or self.options.components_only:
            return usual
        residuals = self.system.least_squares.residuals(np.where(self.model.present, self.y, 0))
        return with_factor_starts(self.model, self, np.asarray(residuals) / np.sqrt(self.problem.scale), usual)

    def coefficients(self, point: Vector) -> None:
        """They are no part of the search."""

    def has_infinite_effects(self, point: Vector) -> bool:
        return False

    def all_parameters(self, estimate: Estimate) -> Params:
        return self.model.covariance.converted(estimate.params, standardised=False)

    def at(self, estimate: Estimate) -> LinearModel:
        system = cast(System, self.system)  # a quicker form serves only batches that ask for no more than variances
        if self.evaluator.xp is not np:
            return LinearModel(self.model, system, estimate, self.y, self.problem.scale, self.evaluator)
        # The host takes out the least-squares fit in float64. On the residuals, float32 loses no digits.
        y, least_squares = np.nan_to_num(self.y), system.least_squares
        residuals, coefficients = least_squares.residuals(y), least_squares.coefficients(y)
        return LinearModel(self.model, system, estimate, residuals, self.problem.scale, self.evaluator, coefficients)

    def maximum(self, estimate: Estimate) -> Maximum:
        failed = jnp.isnan(estimate.loglik)
        units = self.model.covariance.units(self.problem.scale)
        usual_start = problem_for(self.model, self.system, self.y, self.options, None)[0].start
        point = jnp.where(failed, usual_start * units, estimate.params)
        criterion = GaussianCriterion(self.problem.scale, estimate.barrier, failed, self.options)
        return Maximum(criterion, point, units, estimate.at_bound | ~self.model.free, estimate.loglik)

    def is_regular_at_start(self) -> bool:
        if self.model.covariance.components_only:
            return True
        start, free = self.problem.start, np.flatnonzero(self.model.free)
        information = information_matrices(self.expansion(start, self.options.solver.needs_hessian))["average"]
        relative = (information * np.outer(start, start))[np.ix_(free, free)]
        clearly = np.finfo(start.dtype).eps ** 0.4
        return bool((generalised_inverse(relative, clearly * (1 + relative.diagonal()))[0] > 0).all())

    def is_stopped_by_floor(self, estimate: Estimate) -> bool:
        at_floor = estimate.at_bound & self.model.covariance.is_error_variance
        if not (at_floor.any() and self.has_high_floor):
            return False
        working = estimate.params / self.model.covariance.units(self.problem.scale)
        found = self.evaluator.expansion(working, exact=False, curved=False)
        return bool(((found.log_det_gradient + found.quadratic_gradient) * working)[at_floor].max() > 1e-3)


@pytree
class GaussianCriterion:
    scale: Scalar
    barrier: Scalar
    failed: Flag
    options: Options = field(metadata=STATIC)

    def minus_loglik(self, point: Vector, model: MixedModel, y: PerPlot) -> Scalar:
        at_unit_variance = jnp.where(self.failed, 0, y) / jnp.sqrt(self.scale)
        function = differentiable(functools.partial(_minus_loglik, self.options))
        return function(model, point, at_unit_variance, self.barrier)

    def point_of(self, params: Params) -> Vector:
        return params

    def parameters(self, point: Vector, model: MixedModel, y: PerPlot) -> Params:
        return model.covariance.converted(point, standardised=False)


def _minus_loglik(
    options: Options, model: MixedModel, system: System, params: Params, y: PerPlot, barrier: Scalar
) -> Scalar:
    density = system.density
    response, _ = working_response(model, system, y)
    working = params / model.covariance.units(response.scale)
    value = -loglik(density, response.data, working, options.restricted)
    value += dimension(density, options.restricted) * jnp.log(response.scale) / 2
    return value + barrier * barrier_function(density, working) if options.negative else value
