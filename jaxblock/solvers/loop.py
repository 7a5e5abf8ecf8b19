"""The one iteration loop. Each pass evaluates once, so a lane that halves its step holds no other lane back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.interface import Status
from jaxblock.linalg.arrays import Array
from jaxblock.solvers.bounds import Box
from jaxblock.solvers.objective import evaluate, to_parameters, value_at
from jaxblock.solvers.problem import SMALL, Options, Problem
from jaxblock.solvers.steps import rule_for

RUNNING = -1
SHORTEST_STEP = 2.0**-40


class Tolerances(NamedTuple):
    """Bounds on the Newton decrement, which has no units."""

    newton: float  # one more Newton step, which is taken, leaves an error of about this many standard errors
    other: float
    noise: float  # below this, a decrement that no longer falls has met rounding
    near: float  # below this, the decrement judges a step better than the likelihood, whose changes are rounded away


def tolerances(dtype: Any) -> Tolerances:
    return Tolerances(1e-10, 1e-16, 1e-9, 1e-6) if dtype == jnp.float64 else Tolerances(1e-6, 1e-8, 1e-6, 1e-2)


class Outcome(NamedTuple):
    point: Array
    scale: Array
    value: Array  # -ℓ
    status: Array
    iterations: Array
    history: Array  # (rows, parameters + 1): the parameters and -ℓ at the start and after each step


class _State(NamedTuple):
    outcome: Outcome
    target: Array
    decrement: Array
    length: Array
    memory: Any


def nothing_yet(problem: Problem, options: Options, point: Array, status: Array) -> Outcome:
    one = jnp.ones((), point.dtype)
    history = jnp.full((options.history, len(problem.start) + 1), jnp.nan, point.dtype)
    return Outcome(point, one, one * jnp.inf, jnp.asarray(status, jnp.int32), jnp.array(-1, jnp.int32), history)


def choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.asarray(jnp.where(condition, a, b), b.dtype), new, old)


def descend(problem: Problem, options: Options, start: Array, barrier: Array) -> Outcome:
    """From one start to a local maximum of the likelihood within the bounds."""
    size, limits = len(start), tolerances(start.dtype)
    lower, upper, positive = (
        problem.lower[:size],
        problem.upper[:size],
        problem.positive[:size] & (not options.profiled),
    )
    rule = rule_for(problem, options, lambda params: value_at(problem, params, options, barrier))

    def advance(state: _State) -> _State:
        last = state.outcome
        point = jnp.where(state.length == 1, state.target, last.point + state.length * (state.target - last.point))
        local = evaluate(problem, point, options, rule.exact, barrier)
        # A step may cut a residual variance only so far: at zero there would be no likelihood to compare.
        box = Box(point, jnp.where(positive & rule.monotone, jnp.maximum(lower, point / 20), lower), upper)
        proposal = rule.propose(local, box, state.memory)
        # A negative decrement means that rounding has ruined the information matrix.
        finite = jnp.isfinite(local.value) & jnp.isfinite(proposal.decrement) & (proposal.decrement > -limits.other)
        closer = proposal.decrement < state.decrement
        level = (state.decrement < limits.near) & (local.value < last.value + limits.near**0.5)
        accepted = finite & ((local.value <= last.value) | (level & closer) | (not rule.monotone))
        left = proposal.decrement
        if problem.density.evaluation_size > SMALL:
            # Evaluations are dear, so trust the last step to gain as much as the one before it did.
            left = left * jnp.where(closer & (state.decrement < 1), left / state.decrement, 1)
        arrived = accepted & (proposal.decrement < limits.newton) & (proposal.newton | (left < limits.other))
        settled = (state.decrement < limits.noise) & ~(finite & closer) & ~arrived
        history = last.history
        if options.history:
            row = jnp.append(to_parameters(point, local.scale, options), local.value)
            history = history.at[last.iterations + 1].set(row, mode="drop")
        outcome = Outcome(point, local.scale, local.value, last.status, last.iterations + 1, history)
        # The last step is too small to need checking.
        scale = local.scale * (1 + (local.scale_slope * (proposal.target - point)).sum())
        final = outcome._replace(point=proposal.target, scale=scale, value=local.value - proposal.decrement / 2)
        moved = _State(
            choose(arrived, final, outcome),
            proposal.target,
            proposal.decrement,
            jnp.ones_like(state.length),
            proposal.memory,
        )
        state = choose(accepted & ~settled, moved, state._replace(length=state.length / 2))
        stalled = (state.length < SHORTEST_STEP) | (state.outcome.iterations < 0)
        status = jnp.where(state.outcome.iterations >= problem.max_iterations, Status.MAX_ITERATIONS.value, RUNNING)
        status = jnp.where(stalled, Status.STALLED.value, status)
        status = jnp.where(arrived | settled, Status.CONVERGED.value, status)
        # A likelihood that still rises as fast as this at the floor of a residual variance has no maximum.
        rising = (positive & (lower < upper) & (point <= lower) & (local.gradient * point > 0.25)).any()
        unbounded = accepted & ((local.scale < problem.lower[-1]) if options.profiled else rising)
        status = jnp.where(unbounded, Status.EXACT_FIT.value, status)
        return state._replace(outcome=state.outcome._replace(status=status.astype(jnp.int32)))

    outcome = nothing_yet(problem, options, start, RUNNING)
    state = _State(outcome, start, outcome.value, outcome.scale, rule.remember(start))
    outcome = jax.lax.while_loop(lambda state: state.outcome.status == RUNNING, advance, state).outcome
    at_bound = ((lower < upper) & ((outcome.point <= lower) | (outcome.point >= upper))).any()
    on_boundary = at_bound & (outcome.status == Status.CONVERGED.value)
    return outcome._replace(status=jnp.where(on_boundary, Status.BOUNDARY.value, outcome.status))
