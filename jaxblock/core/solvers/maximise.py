"""From an objective to an estimate. Its units, bounds and status are settled here, for every entry point."""

import numpy as np

from jaxblock.core.linalg.arrays import Params, Scalar
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.objectives.protocol import ModelObjective
from jaxblock.core.solvers.search import Driver, Minimum, minimise
from jaxblock.status import Status


def maximise(objective: ModelObjective, max_iterations: Scalar) -> Estimate:
    """Inside a compiled program. See `one_fit.py` for the same from Python."""
    return estimate_at(
        objective, minimise(Driver(objective, objective.options.solver, max_iterations), objective.starts())
    )


def estimate_at(objective: ModelObjective, minimum: Minimum) -> Estimate:
    model, problem, separation = objective.model, objective.problem, objective.separation
    best, xp = minimum.best, objective.evaluator.xp
    status = xp.where(problem.fault == 0, best.status, problem.fault)
    failed = (status >= Status.EXACT_FIT.value) | (best.iterations < 0)
    working = objective.parameters(best.point, best.profiled)
    is_free = problem.lower < problem.upper
    at_bound = is_free & ((working <= problem.lower) | (working >= problem.upper))
    if separation.gaps is not None:
        at_bound |= xp.pad(separation.gaps.is_held, (len(working) - len(separation.gaps.is_held), 0))
    singular: Params = np.zeros(len(working), bool)
    if model.covariance.can_be_singular:
        # The search nears a singular matrix and never meets it, since no parameter is bounded there.
        share = 3e-3 if problem.lower.dtype == np.float64 else 5e-2  # of a standard error, on the scale of a root
        working, singular = model.covariance.onto_boundary(
            working, is_free * share / xp.sqrt(best.information[: len(working)])
        )
    on_boundary = (at_bound | singular).any() | (minimum.barrier > 0) | objective.has_infinite_effects(best.point)
    status = xp.where(on_boundary & (status == Status.CONVERGED.value), Status.BOUNDARY.value, status)
    params = working * model.covariance.units(problem.scale)
    if model.held is not None:
        params = xp.where(model.free, params, model.held)
    return Estimate(
        params=xp.where(failed, xp.nan, params),
        loglik=xp.where(failed, xp.nan, objective.loglik(best.value)),
        status=status,
        iterations=xp.maximum(best.iterations, 0),
        at_bound=at_bound,
        singular=singular & is_free,
        barrier=minimum.barrier,
        cut_short=minimum.cut_short,
        coefficients=objective.coefficients(best.point),
    )
