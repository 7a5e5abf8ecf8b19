"""The estimate of the covariance parameters. Its units, bounds and status are settled here, for every entry point."""

from typing import NamedTuple

import numpy as np

from jaxblock.likelihood.evaluation import Evaluator
from jaxblock.linalg.arrays import Flag, Params, PerPlot, Scalar, namespace
from jaxblock.objectives.gaussian import Gaussian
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


def settled(model: MixedModel, objective: Gaussian, minimum: Minimum) -> Estimate:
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
        working, singular = model.covariance.onto_edge(working, is_free * share / xp.sqrt(best.information))
    on_boundary = (at_bound | singular).any() | (minimum.barrier > 0)
    status = xp.where(on_boundary & (status == Status.CONVERGED.value), Status.BOUNDARY.value, status)

    params = working * model.covariance.units(problem.scale)
    if model.held is not None:
        params = xp.where(model.free, params, model.held)
    loglik = in_own_units(objective, -best.value)
    return Estimate(
        params=xp.where(failed, xp.nan, params),
        loglik=xp.where(failed, xp.nan, loglik),
        status=status,
        iterations=xp.maximum(best.iterations, 0),
        at_bound=at_bound,
        singular=singular & is_free,
        barrier=minimum.barrier,
        cut_short=minimum.cut_short,
    )


def in_own_units(objective: Gaussian, loglik: Scalar) -> Scalar:
    """A log-likelihood of the response at unit variance, as one of the response itself."""
    scale = objective.problem.scale
    return loglik - objective.observations * namespace(scale).log(scale) / 2


def given_estimate(model: MixedModel, params: Params, lower: Params | float = 0.0) -> Estimate:
    """For parameters that were found in another way. It has no likelihood yet."""
    xp = namespace(params)
    at_bound, zero = model.free & (params == lower), xp.zeros((), params.dtype)
    status = xp.where(at_bound.any(), Status.BOUNDARY.value, Status.CONVERGED.value)
    return Estimate(params, zero * np.nan, status, xp.zeros((), np.int32), at_bound, at_bound & False, zero, zero > 0)


def estimate(
    model: MixedModel, system: Fittable, y: PerPlot, options: Options, start: Params | None, max_iterations: Scalar
) -> Estimate:
    """Inside a compiled program. `model` is in the basis of the search, and `start` in the user's."""
    problem, data = problem_for(model, system, y, options, start)
    objective = Gaussian(problem, options, Evaluator(system.density, data, options.restricted))
    minimum = minimise(Driver(objective, options.solver, max_iterations), starts_for(objective))
    return settled(model, objective, minimum)
