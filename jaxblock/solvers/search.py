"""The best of the climbs from every start, and its derivative with respect to the response."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.interface import Status
from jaxblock.linalg.arrays import Array, standard_numerics
from jaxblock.solvers.bounds import restrict
from jaxblock.solvers.loop import Outcome, choose, descend, nothing_yet, tolerances
from jaxblock.solvers.objective import to_parameters, value_at
from jaxblock.solvers.problem import Options, Problem
from jaxblock.solvers.starts import polished, starting_points


class Maximum(NamedTuple):
    """In working units."""

    params: Array
    loglik: Array
    status: Array
    iterations: Array
    history: Array
    cut_short: Array  # some climb met the limit on iterations


def is_answer(status: Array) -> Array:
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)


def maximise(problem: Problem, options: Options) -> Maximum:
    constant = jax.lax.stop_gradient(problem)
    points, wanted = starting_points(constant, options)
    margin, zero = tolerances(points.dtype).noise, jnp.zeros((), points.dtype)

    def attempt(state: tuple[Array, tuple[Outcome, Array], Array]) -> tuple[Array, tuple[Outcome, Array], Array]:
        wanted, (best, _), cut_short = state
        chosen = jnp.arange(len(wanted)) == wanted.argmax()
        start = polished(constant, options, jnp.where(chosen[:, None], points, 0).sum(0))
        new, barrier = (
            _within_cone(constant, options, start)
            if options.negative
            else (descend(constant, options, start, zero), zero)
        )
        # An answer gives way only to a clearly higher point, and never to a spike where the likelihood is unbounded.
        handicap = jnp.where(is_answer(new.status) & ~is_answer(best.status), -margin, margin)
        higher = (new.value + handicap < best.value) | (best.status == Status.EXACT_FIT.value)
        better = (higher & (new.status != Status.EXACT_FIT.value)) | (best.iterations < 0)
        cut_short = cut_short | (new.status == Status.MAX_ITERATIONS.value)
        return wanted & ~chosen, choose(better, (new, barrier), state[1]), cut_short

    nothing = nothing_yet(constant, options, points[0], constant.fault)
    state = (wanted & (constant.fault == 0), (nothing, zero), jnp.array(False))
    state = jax.lax.while_loop(lambda s: s[0].any(), attempt, state)
    _, (best, barrier), cut_short = state
    status: Array = jnp.where(constant.fault == 0, best.status, constant.fault)
    params, value = _implicit(options, to_parameters(best.point, best.scale, options), best.value, barrier, problem)
    failed = (status >= Status.EXACT_FIT.value) | (best.iterations < 0)
    params, loglik = jnp.where(failed, jnp.nan, params), jnp.where(failed, jnp.nan, -value)
    return Maximum(params, loglik, status, jnp.maximum(best.iterations, 0), best.history, cut_short)


def _within_cone(problem: Problem, options: Options, start: Array) -> tuple[Outcome, Array]:
    """With negative variances: a plain climb, and if that runs into the edge of the positive definite covariances, a
    barrier that fades. The outcome, and the barrier's last weight."""
    faintest = 1e-8 if start.dtype == jnp.float64 else 1e-4

    def stage(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        last, _, weight = state
        resumed = (weight > 0) & (weight < 0.05)
        new = descend(problem, options, jnp.where(resumed, last.point, start), weight)
        finished = jnp.where(weight == 0, is_answer(new.status), (weight < 2 * faintest) | ~is_answer(new.status))
        status = jnp.where((weight > 0) & is_answer(new.status), Status.BOUNDARY.value, new.status)
        return new._replace(status=status), weight, jnp.where(finished, -1, jnp.where(weight == 0, 0.1, weight / 10))

    zero = jnp.zeros((), start.dtype)
    state = (nothing_yet(problem, options, start, jnp.array(0)), zero, zero)
    outcome, weight, _ = jax.lax.while_loop(lambda state: state[2] >= 0, stage, state)
    unhindered = value_at(problem, to_parameters(outcome.point, outcome.scale, options), options, zero)
    return outcome._replace(value=jnp.where(weight > 0, unhindered, outcome.value)), weight


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(options: Options, params: Array, value: Array, barrier: Array, problem: Problem) -> tuple[Array, Array]:
    """The minimum, as a function of `problem.data`."""
    return params, value


@_implicit.defjvp
@standard_numerics
def _implicit_jvp(options: Options, primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The score of the free parameters stays zero, and a parameter at its bound stays there."""
    _, _, barrier, problem = primals
    params, value = _implicit(options, *primals)

    def objective(params: Array, data: Any) -> Array:
        return value_at(problem._replace(data=data), params, options, barrier)

    at_minimum = jax.value_and_grad(objective)
    _, (change, push) = jax.jvp(lambda data: at_minimum(params, data), (problem.data,), (tangents[3].data,))
    pinned = (params <= problem.lower) | (params >= problem.upper)
    curvature = restrict(jax.hessian(objective)(params, problem.data), pinned)
    return (params, value), (-jnp.linalg.solve(curvature, jnp.where(pinned, 0, push)), change)
