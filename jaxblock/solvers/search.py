"""The best of the runs from every start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.interface import Status
from jaxblock.linalg.arrays import Array, Params, Scalar, Vector
from jaxblock.solvers.methods import solver_for
from jaxblock.solvers.objective import to_parameters, value_at
from jaxblock.solvers.problem import Options, Problem
from jaxblock.solvers.solver import Outcome, choose, nothing_yet, run, tolerances
from jaxblock.solvers.starts import polished, starting_points


class Maximum(NamedTuple):
    """In working units."""

    params: Params
    loglik: Scalar
    status: Scalar
    iterations: Scalar
    history: Array
    cut_short: Scalar  # some run met the limit on iterations
    barrier: Scalar  # its last weight, if the maximum is on the edge of the positive definite covariances


def is_answer(status: Array) -> Array:
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)


def maximise(problem: Problem, options: Options) -> Maximum:
    """It cannot be differentiated. See `implicit` for the derivative of its result."""
    points, wanted = starting_points(problem, options)
    margin, zero = tolerances(points.dtype).noise, jnp.zeros((), points.dtype)

    def attempt(state: tuple[Array, tuple[Outcome, Scalar], Scalar]) -> tuple[Array, tuple[Outcome, Scalar], Scalar]:
        wanted, (best, _), cut_short = state
        chosen = jnp.arange(len(wanted)) == wanted.argmax()
        start = polished(problem, options, jnp.where(chosen[:, None], points, 0).sum(0))
        if options.negative:
            new, barrier = _within_cone(problem, options, start)
        else:
            new, barrier = run(solver_for(problem, options, zero), start), zero
        # An answer gives way only to a clearly higher point, and never to a spike where the likelihood is unbounded.
        handicap = jnp.where(is_answer(new.status) & ~is_answer(best.status), -margin, margin)
        higher = (new.value + handicap < best.value) | (best.status == Status.EXACT_FIT.value)
        better = (higher & (new.status != Status.EXACT_FIT.value)) | (best.iterations < 0)
        cut_short = cut_short | (new.status == Status.MAX_ITERATIONS.value)
        return wanted & ~chosen, choose(better, (new, barrier), state[1]), cut_short

    nothing = nothing_yet(problem, options, points[0], problem.fault)
    state = (wanted & (problem.fault == 0), (nothing, zero), jnp.array(False))
    _, (best, barrier), cut_short = jax.lax.while_loop(lambda state: state[0].any(), attempt, state)
    status: Array = jnp.where(problem.fault == 0, best.status, problem.fault)
    failed = (status >= Status.EXACT_FIT.value) | (best.iterations < 0)
    params = jnp.where(failed, jnp.nan, to_parameters(best.point, best.scale, options))
    loglik = jnp.where(failed, jnp.nan, -best.value)
    return Maximum(params, loglik, status, jnp.maximum(best.iterations, 0), best.history, cut_short, barrier)


def _within_cone(problem: Problem, options: Options, start: Vector) -> tuple[Outcome, Scalar]:
    """The outcome when variances may be negative, and the barrier's last weight.

    A plain run comes first. If it meets the edge of the positive definite covariances, a barrier that fades follows.
    """
    faintest = 1e-8 if start.dtype == jnp.float64 else 1e-4

    def stage(state: tuple[Outcome, Scalar, Scalar]) -> tuple[Outcome, Scalar, Scalar]:
        last, _, weight = state
        resumed = (weight > 0) & (weight < 0.05)
        new = run(solver_for(problem, options, weight), jnp.where(resumed, last.point, start))
        finished = jnp.where(weight == 0, is_answer(new.status), (weight < 2 * faintest) | ~is_answer(new.status))
        status = jnp.where((weight > 0) & is_answer(new.status), Status.BOUNDARY.value, new.status)
        return new._replace(status=status), weight, jnp.where(finished, -1, jnp.where(weight == 0, 0.1, weight / 10))

    zero = jnp.zeros((), start.dtype)
    state = (nothing_yet(problem, options, start, 0), zero, zero)
    outcome, weight, _ = jax.lax.while_loop(lambda state: state[2] >= 0, stage, state)
    without_barrier = value_at(problem, to_parameters(outcome.point, outcome.scale, options), options, zero)
    return outcome._replace(value=jnp.where(weight > 0, without_barrier, outcome.value)), weight
