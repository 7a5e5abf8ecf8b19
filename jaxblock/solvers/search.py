"""The best of the runs from every start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.backends.interface import Status
from jaxblock.linalg.arrays import Array, Params, Scalar, Vector, namespace
from jaxblock.solvers.methods import solver_for
from jaxblock.solvers.objective import to_parameters, value_at
from jaxblock.solvers.problem import Options, Problem
from jaxblock.solvers.solver import Outcome, choose, nothing_yet, tolerances
from jaxblock.solvers.starts import polished, starting_points


class Maximum(NamedTuple):
    """In working units."""

    params: Params
    loglik: Scalar
    status: Scalar
    iterations: Scalar
    history: Array
    cut_short: Scalar  # some run met the limit on iterations
    pinned: Params  # held, or at a bound
    barrier: Scalar  # its last weight, if the maximum is on the edge of the positive definite covariances


def is_answer(status: Array) -> Array:
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)


class Driver:
    """Owns the loops. This one is part of a compiled program, and can be mapped over a batch."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options

    def loop(self, goes_on: Callable[[Any], Scalar], body: Callable[[Any], Any], state: Any) -> Any:
        return jax.lax.while_loop(goes_on, body, state)

    def run(self, barrier: Scalar, start: Vector) -> Outcome:
        """From one start to a local maximum of the likelihood."""
        solver = solver_for(self.problem, self.options, barrier)
        return solver.result(self.loop(lambda state: ~solver.terminate(state), solver.step, solver.init(start)))

    def value(self, params: Vector, barrier: Scalar) -> Scalar:
        return value_at(self.problem, params, self.options, barrier)


def maximise(problem: Problem, options: Options, driver: Driver | None = None) -> Maximum:
    """It cannot be differentiated. See `implicit` for the derivative of its result."""
    xp, driver = np if driver else jnp, driver or Driver(problem, options)
    points, wanted = map(xp.asarray, starting_points(problem, options))
    margin, zero = tolerances(points.dtype).noise, xp.zeros((), points.dtype)

    def attempt(state: tuple[Array, tuple[Outcome, Scalar], Scalar]) -> tuple[Array, tuple[Outcome, Scalar], Scalar]:
        wanted, (best, _), cut_short = state
        chosen = xp.arange(len(wanted)) == wanted.argmax()
        start = polished(problem, options, xp.where(chosen[:, None], points, 0).sum(0))
        if options.negative:
            new, barrier = _within_cone(driver, start)
        else:
            new, barrier = driver.run(zero, start), zero
        # An answer gives way only to a clearly higher point, and never to a spike where the likelihood is unbounded.
        handicap = xp.where(is_answer(new.status) & ~is_answer(best.status), -margin, margin)
        higher = (new.value + handicap < best.value) | (best.status == Status.EXACT_FIT.value)
        better = (higher & (new.status != Status.EXACT_FIT.value)) | (best.iterations < 0)
        cut_short = cut_short | (new.status == Status.MAX_ITERATIONS.value)
        return wanted & ~chosen, choose(better, (new, barrier), state[1]), cut_short

    nothing = nothing_yet(problem, options, points[0], problem.fault)
    state = (wanted & (problem.fault == 0), (nothing, zero), xp.array(False))
    _, (best, barrier), cut_short = driver.loop(lambda state: state[0].any(), attempt, state)
    status: Array = xp.where(problem.fault == 0, best.status, problem.fault)
    failed = (status >= Status.EXACT_FIT.value) | (best.iterations < 0)
    params = xp.where(failed, xp.nan, to_parameters(best.point, best.scale, options))
    loglik = xp.where(failed, xp.nan, -best.value)
    pinned = (params <= problem.lower) | (params >= problem.upper)
    return Maximum(params, loglik, status, xp.maximum(best.iterations, 0), best.history, cut_short, pinned, barrier)


def _within_cone(driver: Driver, start: Vector) -> tuple[Outcome, Scalar]:
    """The outcome when variances may be negative, and the barrier's last weight.

    A plain run comes first. If it meets the edge of the positive definite covariances, a barrier that fades follows.
    """
    xp, problem, options = namespace(start), driver.problem, driver.options
    faintest = 1e-8 if start.dtype == xp.float64 else 1e-4

    def stage(state: tuple[Outcome, Scalar, Scalar]) -> tuple[Outcome, Scalar, Scalar]:
        last, _, weight = state
        resumed = (weight > 0) & (weight < 0.05)
        new = driver.run(weight, xp.where(resumed, last.point, start))
        finished = xp.where(weight == 0, is_answer(new.status), (weight < 2 * faintest) | ~is_answer(new.status))
        status = xp.where((weight > 0) & is_answer(new.status), Status.BOUNDARY.value, new.status)
        return new._replace(status=status), weight, xp.where(finished, -1, xp.where(weight == 0, 0.1, weight / 10))

    zero = xp.zeros((), start.dtype)
    state = (nothing_yet(problem, options, start, 0), zero, zero)
    outcome, weight, _ = driver.loop(lambda state: state[2] >= 0, stage, state)
    without_barrier = driver.value(to_parameters(outcome.point, outcome.scale, options), zero)
    return outcome._replace(value=xp.where(weight > 0, without_barrier, outcome.value)), weight
