"""The estimate of the covariance parameters. Its units, bounds and status are settled here, for every entry point."""

from typing import NamedTuple

import numpy as np

from jaxblock.likelihood.evaluation import Evaluator
from jaxblock.likelihood.laplace import LatentShift
from jaxblock.likelihood.laplace_evaluation import LaplaceEvaluator
from jaxblock.likelihood.separation import FAR_OUT, Separation
from jaxblock.linalg.arrays import Flag, Params, PerPlot, Scalar, Vector, namespace
from jaxblock.objectives.gaussian import Gaussian
from jaxblock.objectives.laplace import Generalised, generalised_problem
from jaxblock.objectives.problem import Options, problem_for
from jaxblock.objectives.starts import starts_for
from jaxblock.solvers.search import Driver, Minimum, minimise
from jaxblock.status import Status
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import Fittable


class Estimate(NamedTuple):
    """In the units of the response, and in the basis of the model that was searched. NaN if there is no fit."""

    params: Params
    loglik: Scalar
    status: Scalar
    iterations: Scalar
    at_bound: Params  # flags of the free parameters that ended at a bound
    singular: Params  # flags of those that a singular covariance matrix leaves without effect
    barrier: Scalar  # its last weight, if the maximum is on the edge of the positive definite covariances
    cut_short: Flag  # some run met the limit on iterations
    coefficients: Vector | None = None  # of a generalised model, for its working columns


def estimate_at(model: MixedModel, objective: Gaussian | Generalised, minimum: Minimum) -> Estimate:
    problem, best, xp = objective.problem, minimum.best, objective.evaluator.xp
    status = xp.where(problem.fault == 0, best.status, problem.fault)
    failed = (status >= Status.EXACT_FIT.value) | (best.iterations < 0)
    working = objective.parameters(best.point, best.profiled)
    is_free = problem.lower < problem.upper
    at_bound = is_free & ((working <= problem.lower) | (working >= problem.upper))
    singular: Params = np.zeros(len(working), bool)
    if model.covariance.can_be_singular:
        # The search nears a singular matrix and never meets it, since no parameter is bounded there.
        share = 3e-3 if problem.lower.dtype == np.float64 else 5e-2  # of a standard error, on the scale of a root
        working, singular = model.covariance.onto_boundary(
            working, is_free * share / xp.sqrt(best.information[: len(working)])
        )
    on_boundary = (at_bound | singular).any() | (minimum.barrier > 0)
    status = xp.where(on_boundary & (status == Status.CONVERGED.value), Status.BOUNDARY.value, status)

    params = working * model.covariance.units(problem.scale)
    if model.held is not None:
        params = xp.where(model.free, params, model.held)
    loglik = objective.loglik(best.value)
    return Estimate(
        params=xp.where(failed, xp.nan, params),
        loglik=xp.where(failed, xp.nan, loglik),
        status=status,
        iterations=xp.maximum(best.iterations, 0),
        at_bound=at_bound,
        singular=singular & is_free,
        barrier=minimum.barrier,
        cut_short=minimum.cut_short,
        coefficients=objective.coefficients(best.point),
    )


def given_estimate(model: MixedModel, params: Params, lower: Params | float = 0.0) -> Estimate:
    """For parameters that were found in another way. It has no likelihood yet."""
    xp = namespace(params)
    at_bound = model.free & (params == lower)
    zero = xp.zeros((), params.dtype)
    status = xp.where(at_bound.any(), Status.BOUNDARY.value, Status.CONVERGED.value)
    return Estimate(params, zero * np.nan, status, xp.zeros((), np.int32), at_bound, at_bound & False, zero, zero > 0)


def estimate(
    model: MixedModel, system: Fittable, y: PerPlot, options: Options, start: Params | None, max_iterations: Scalar
) -> Estimate:
    """Inside a compiled program. `model` is in the basis of the search, and `start` in the user's."""
    problem, data = problem_for(model, system, y, options, start)
    objective = Gaussian(problem, options, Evaluator(system.density, data, options.restricted))
    minimum = minimise(Driver(objective, options.solver, max_iterations), starts_for(objective))
    return estimate_at(model, objective, minimum)


def with_separation(found: Estimate, separation: Separation) -> Estimate:
    """An effect at infinity is on the boundary too, and so is a gap that no plot bears on."""
    xp = namespace(found, separation)
    at_bound = found.at_bound
    if separation.gaps is not None:
        at_bound = at_bound | xp.pad(separation.gaps.is_held, (len(at_bound) - len(separation.gaps.is_held), 0))
    on_boundary = (separation.is_found | at_bound.any()) & (found.status == Status.CONVERGED.value)
    return found._replace(status=xp.where(on_boundary, Status.BOUNDARY.value, found.status), at_bound=at_bound)


def estimate_generalised(
    model: MixedModel, y: PerPlot, options: Options, start: Params | None, max_iterations: Scalar
) -> tuple[Estimate, Generalised]:
    """As `estimate`."""
    evaluator = LaplaceEvaluator(model, y, options.restricted, options.quadrature)
    objective = Generalised(generalised_problem(model, y, evaluator, options, start), options, evaluator)
    minimum = minimise(Driver(objective, options.solver, max_iterations), objective.starts)
    return with_separation(estimate_at(model, objective, minimum), evaluator.separation), objective


def with_coefficients(model: MixedModel, params: Params, coefficients: Vector, separation: Separation) -> Params:
    """As the pure functions take them. A separated effect is so far out that it acts as an infinite one."""
    assert model.family is not None
    xp = namespace(params, coefficients, separation)
    eta = FAR_OUT * separation.direction
    if (shift := LatentShift.of(model.family, separation)) is not None:
        eta = eta + shift.of_gaps @ model.covariance.split(params)[-1]
    working = coefficients + model.least_squares().coefficients(eta)
    return xp.concatenate([model.covariance.converted(params, standardised=False), model.fixed.coefficients(working)])
