"""The objective of a generalised model, which is Laplace's approximation. See `ModelObjective`."""

import functools
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from jaxblock.core.families.observations import Observations
from jaxblock.core.likelihood import laplace_derivatives as derivatives
from jaxblock.core.likelihood.laplace import Laplace
from jaxblock.core.likelihood.laplace_derivatives import with_reciprocal
from jaxblock.core.likelihood.laplace_evaluation import HostLaplaceEvaluator, LaplaceEvaluator
from jaxblock.core.likelihood.plot_densities import LatentShift
from jaxblock.core.likelihood.running import Host
from jaxblock.core.likelihood.separation import FAR_OUT, Separation, informative_rows
from jaxblock.core.linalg.arrays import (
    STATIC,
    Flag,
    Params,
    PerPlot,
    Scalar,
    Vector,
    namespace,
    pytree,
)
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.objective import Bounds, LocalExpansion
from jaxblock.core.solvers.objectives.generalised_problem import generalised_problem
from jaxblock.core.solvers.objectives.problem import Options, Problem
from jaxblock.core.solvers.objectives.protocol import Maximum
from jaxblock.core.solvers.objectives.working_model import WorkingModel
from jaxblock.core.solvers.search import Starts
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.runtime.placement import on_host


@dataclass(frozen=True)
class Generalised:
    """Minus the log-likelihood, less its constant. See `laplace_derivatives` for what a point holds."""

    problem: Problem
    options: Options
    evaluator: LaplaceEvaluator
    model: MixedModel  # with its separated plots too

    has_barrier = cheap_hessian = has_approximate_information = False
    is_costly = is_approximate = True

    @classmethod
    def traced(cls, model: MixedModel, y: PerPlot, options: Options, start: Params | None) -> "Generalised":
        evaluator = LaplaceEvaluator(model, y, options.restricted, options.quadrature)
        return cls(generalised_problem(model, y, evaluator, options, start), options, evaluator, model)

    @classmethod
    def on_host(
        cls, model: MixedModel, y: PerPlot, options: Options, start: Params | None, host: Host
    ) -> "Generalised":
        with on_host(), np.errstate(all="ignore"):
            evaluator = HostLaplaceEvaluator(model, y, options.restricted, options.quadrature, host, options.curved)
        with host.placement.scope():
            return cls(generalised_problem(model, y, evaluator, options, start), options, evaluator, model)

    @property
    def system(self) -> System:
        return self.evaluator.system

    @property
    def separation(self) -> Separation:
        return self.evaluator.separation

    def point_of(self, params: Params, coefficients: Vector) -> Vector:
        return self.evaluator.xp.concatenate([with_reciprocal(self.evaluator.observations, params), coefficients])

    @functools.cached_property
    def bounds(self) -> Bounds:
        xp, problem, is_searched = self.evaluator.xp, self.problem, self.evaluator.is_searched
        reach = xp.where(is_searched, np.inf, 0).astype(problem.lower.dtype)
        ends = self.point_of(problem.lower, -reach), self.point_of(problem.upper, reach)
        positive = np.concatenate([problem.positive, np.zeros(len(reach), bool)])
        return Bounds(xp.minimum(*ends), xp.maximum(*ends), positive)

    def starts(self) -> Starts:
        xp, problem = self.evaluator.xp, self.problem
        own = [problem.start, *(xp.where(np.isnan(each), problem.start, each) for each in problem.other_starts)]
        points = xp.stack([self.point_of(each, self.evaluator.first_coefficients) for each in own])
        return Starts(points.astype(problem.lower.dtype), xp.ones(len(own), bool) & (problem.fault == 0))

    @property
    def first_guess(self) -> PerPlot:
        return self.evaluator.first_guess

    @property
    def observations(self) -> Scalar:
        return self.evaluator.system.count / self.model.predictors.rows

    def parameters(self, point: Vector, profiled: Scalar) -> Params:
        return derivatives.parts_of(self.evaluator.laplace, point)[0]

    def coefficients(self, point: Vector) -> Vector:
        """Of the working columns."""
        evaluator = self.evaluator
        if not self.options.restricted:
            return derivatives.parts_of(evaluator.laplace, point)[1]
        return evaluator.at_mode(point).mode.integrated

    def loglik(self, value: Scalar) -> Scalar:
        return self.evaluator.laplace.constant - value

    def value(self, point: Vector, barrier: Scalar) -> Scalar:
        return self.evaluator.expansion(point, self.first_guess, self.options.curved).value

    def local(self, point: Vector, exact: bool, barrier: Scalar, guess: PerPlot) -> LocalExpansion:
        evaluator, xp = self.evaluator, self.evaluator.xp
        found = evaluator.expansion(point, guess, self.options.curved)
        own = len(found.squares)
        others = (0, len(point) - len(found.squares))
        # As for a Gaussian model: the floor keeps the information positive, and the excess lengthens early steps.
        expected_squares = xp.pad(found.squares + 2 * found.gradient[:own], others)
        is_variance = np.pad(self.problem.is_variance[:own], others)
        floor = 1e-4 * expected_squares**2 / self.observations + (self.bounds.lower == self.bounds.upper)
        diagonal = found.information.diagonal()
        floor += 100 * np.finfo(point.dtype).eps * (xp.abs(diagonal) + 1e-6) - 2 * xp.minimum(diagonal, 0)
        information = found.information + xp.diag(floor)
        observed = None
        if self.options.solver.name == "newton":
            observed = evaluator.curvature(point, (self.bounds.lower < point) & (point < self.bounds.upper)).hessian
            observed = xp.where(observed == 0, information, observed)
        return LocalExpansion(
            value=found.value,
            gradient=found.gradient,
            average=information,
            expected=information,
            observed=observed,
            curvature=found.curvature,
            excess=xp.where(is_variance, xp.pad(found.squares, others) / xp.where(is_variance, expected_squares, 1), 1),
            profiled=xp.ones((), point.dtype),
            profiled_slope=xp.zeros_like(point),
            guess=found.guess,
        )

    def is_unbounded(self, point: Vector, local: LocalExpansion) -> Flag:
        """A continuous response that is fitted exactly has no greatest dispersion."""
        index = len(self.problem.start) - 1
        lower, upper, _ = self.bounds
        observations = self.evaluator.observations
        if (
            observations.family.is_discrete
            or not observations.family.has_dispersion
            or observations.predictors.dispersion
        ):
            return False
        return (point[index] <= lower[index]) & (lower[index] < upper[index])

    def has_infinite_effects(self, point: Vector) -> Flag:
        if self.model.predictors.rows == 1:
            return self.separation.is_found
        informative = informative_rows(self.model, self.evaluator.laplace.plots.y, self.coefficients(point))
        return informative.active.sum() < self.evaluator.fixed.active.sum()

    def all_parameters(self, estimate: Estimate) -> Params:
        assert estimate.coefficients is not None
        return _with_coefficients(self.model, estimate.params, estimate.coefficients, self.separation)

    def at(self, estimate: Estimate) -> WorkingModel:
        return WorkingModel(estimate, self.evaluator)

    def maximum(self, estimate: Estimate) -> Maximum:
        assert estimate.coefficients is not None
        evaluator, first = self.evaluator, self.problem.start
        failed = jnp.isnan(estimate.loglik)
        params = jnp.where(failed, jnp.where(jnp.isfinite(first), first, 1), estimate.params)
        searched = evaluator.first_coefficients if self.options.restricted else estimate.coefficients
        point = self.point_of(params, jnp.where(failed, 0, searched))
        is_known = jnp.concatenate([estimate.at_bound | estimate.singular | ~self.model.free, ~evaluator.is_searched])
        guess = jnp.where(failed, 0, evaluator.first_guess)
        criterion = LaplaceCriterion(self.separation, guess, failed, evaluator.observations, self.options)
        return Maximum(criterion, point, jnp.ones_like(point), is_known, estimate.loglik)

    def is_regular_at_start(self) -> bool:
        return True

    def is_stopped_by_floor(self, estimate: Estimate) -> bool:
        return False


@pytree
class LaplaceCriterion:
    separation: Separation
    guess: PerPlot
    failed: Flag
    observations: Observations
    options: Options = field(metadata=STATIC)

    def _laplace(self, model: MixedModel, y: PerPlot) -> Laplace:
        informative = model.keeping(~self.separation.certain)
        y = jnp.where(self.failed, self.observations.family.any_response, y)
        shift = LatentShift.of(self.observations.family, self.separation)
        return Laplace.of(informative, y, self.options.restricted, self.options.quadrature, shift)

    def minus_loglik(self, point: Vector, model: MixedModel, y: PerPlot) -> Scalar:
        laplace = self._laplace(model, y)
        return derivatives.minus_loglik(laplace, point, self.guess)[0] - laplace.constant

    def point_of(self, params: Params) -> Vector:
        return with_reciprocal(self.observations, params)

    def parameters(self, point: Vector, model: MixedModel, y: PerPlot) -> Params:
        laplace = self._laplace(model, y)
        params, coefficients = derivatives.parts_of(laplace, point)
        if self.options.restricted:
            coefficients = derivatives.at_mode(laplace, point, self.guess).mode.integrated
        return _with_coefficients(model, params, coefficients, self.separation)


def _with_coefficients(model: MixedModel, params: Params, coefficients: Vector, separation: Separation) -> Params:
    """A separated effect is so far out that it acts as an infinite one."""
    assert model.family is not None
    xp = namespace(params, coefficients, separation)
    eta = FAR_OUT * separation.direction
    if (shift := LatentShift.of(model.family, separation)) is not None:
        eta = eta + shift.of_gaps @ model.covariance.split(params)[-1]
    working = coefficients + model.least_squares().coefficients(model.predictors.repeated(eta))
    return xp.concatenate([model.covariance.converted(params, standardised=False), model.fixed.coefficients(working)])
