"""What all solvers share: `init`, `step` and `terminate`, with a backtracking line search.

A step evaluates the likelihood once. So an element of a batch that must shorten its step holds no other back.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.backends.interface import SMALL, Status
from jaxblock.linalg.arrays import Array, Scalar, Vector, namespace
from jaxblock.solvers.bounds import Box
from jaxblock.solvers.objective import Local, evaluate, to_parameters
from jaxblock.solvers.problem import Options, Problem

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
    """The last point that was accepted."""

    point: Vector
    scale: Scalar  # the profiled residual variance, or 1
    value: Scalar  # -ℓ
    status: Scalar
    iterations: Scalar
    history: Annotated[Array, "rows, parameters + 1"]  # the parameters and -ℓ at the start and after each step


class Proposal(NamedTuple):
    target: Vector
    decrement: Scalar  # twice the gain that is left, by a quadratic model: the squared distance in standard errors
    newton: Scalar  # whether the step is Newton's, whose error is the square of the last one
    memory: Any = ()


class State(NamedTuple):
    outcome: Outcome
    target: Vector  # of the full step from the outcome's point
    decrement: Scalar
    length: Scalar  # the share of that step to try next
    memory: Any


def nothing_yet(problem: Problem, options: Options, point: Vector, status: Any) -> Outcome:
    xp = namespace(point, status)
    one, history = xp.ones((), point.dtype), xp.full((options.history, len(problem.start) + 1), np.nan, point.dtype)
    return Outcome(point, one, one * np.inf, xp.asarray(status, np.int32), xp.array(-1, np.int32), history)


def choose(condition: Scalar, new: Any, old: Any) -> Any:
    xp = namespace(condition, new, old)
    return jax.tree.map(lambda a, b: xp.asarray(xp.where(condition, a, b), b.dtype), new, old)


@dataclass(frozen=True)
class Solver:
    """Minimises -ℓ within the bounds. A method is a subclass that defines `propose`."""

    problem: Problem
    options: Options
    barrier: Scalar  # the weight of -log|V| in the objective, when variances may be negative

    needs_hessian: ClassVar[bool] = True  # the expected or the observed information
    line_search: ClassVar[bool] = True  # a step that lowers the likelihood is halved

    def propose(self, local: Local, box: Box, memory: Any) -> Proposal:
        raise NotImplementedError

    def first_memory(self, point: Vector) -> Any:
        return ()

    def init(self, start: Vector) -> State:
        outcome = nothing_yet(self.problem, self.options, start, RUNNING)
        return State(outcome, start, outcome.value, outcome.scale, self.first_memory(start))

    def step(self, state: State) -> State:
        """Tries one point. If it is accepted the next step is proposed, and if not this step is halved."""
        last, limits = state.outcome, tolerances(state.target.dtype)
        point = jnp.where(state.length == 1, state.target, last.point + state.length * (state.target - last.point))
        local = evaluate(self.problem, point, self.options, self.needs_hessian, self.barrier)
        proposal = self.propose(local, self._box(point), state.memory)

        # A negative decrement means that rounding has ruined the information matrix.
        finite = jnp.isfinite(local.value) & jnp.isfinite(proposal.decrement) & (proposal.decrement > -limits.other)
        closer = finite & (proposal.decrement < state.decrement)
        level = (state.decrement < limits.near) & (local.value < last.value + limits.near**0.5)
        accepted = finite & ((local.value <= last.value) | (level & closer) | (not self.line_search))
        arrived = accepted & self._is_last(proposal, state.decrement)
        at_rounding = (state.decrement < limits.noise) & ~closer & ~arrived

        outcome = self._recorded(last, point, local)
        outcome = choose(arrived, _after_last_step(outcome, local, proposal), outcome)
        moved = State(outcome, proposal.target, proposal.decrement, jnp.ones_like(state.length), proposal.memory)
        state = choose(accepted & ~at_rounding, moved, state._replace(length=state.length / 2))

        status = jnp.where(arrived | at_rounding, Status.CONVERGED.value, self._limit_reached(state))
        status = jnp.where(accepted & self._is_unbounded(point, local), Status.EXACT_FIT.value, status)
        return state._replace(outcome=state.outcome._replace(status=status.astype(jnp.int32)))

    def terminate(self, state: State) -> Scalar:
        return state.outcome.status != RUNNING

    def result(self, state: State) -> Outcome:
        outcome, (lower, upper, _) = state.outcome, self._bounds(state.target)
        at_bound = ((lower < upper) & ((outcome.point <= lower) | (outcome.point >= upper))).any()
        on_boundary = at_bound & (outcome.status == Status.CONVERGED.value)
        return outcome._replace(status=namespace(state).where(on_boundary, Status.BOUNDARY.value, outcome.status))

    def _bounds(self, point: Vector) -> tuple[Vector, Vector, Vector]:
        """The lower and upper bounds of the search, and which of its coordinates are residual variances."""
        problem, size = self.problem, len(point)
        return problem.lower[:size], problem.upper[:size], problem.positive[:size] & (not self.options.profiled)

    def _box(self, point: Vector) -> Box:
        lower, upper, positive = self._bounds(point)
        # A step may cut a residual variance only so far: at zero there would be no likelihood to compare.
        return Box(point, jnp.where(positive & self.line_search, jnp.maximum(lower, point / 20), lower), upper)

    def _is_last(self, proposal: Proposal, last_decrement: Scalar) -> Scalar:
        """Whether the proposed step is so short that it can be taken without a check."""
        limits, left = tolerances(proposal.target.dtype), proposal.decrement
        if self.problem.density.evaluation_size > SMALL:
            # Stop early: the last step's gain predicts a decrement below the tolerance.
            left = left * jnp.where((left < last_decrement) & (last_decrement < 1), left / last_decrement, 1)
        return (proposal.decrement < limits.newton) & (proposal.newton | (left < limits.other))

    def _recorded(self, last: Outcome, point: Vector, local: Local) -> Outcome:
        history = last.history
        if self.options.history:
            row = jnp.append(to_parameters(point, local.scale, self.options), local.value)
            history = jnp.asarray(history).at[last.iterations + 1].set(row, mode="drop")
        return Outcome(point, local.scale, local.value, last.status, last.iterations + 1, history)

    def _limit_reached(self, state: State) -> Scalar:
        iterations = state.outcome.iterations
        status = jnp.where(iterations >= self.problem.max_iterations, Status.MAX_ITERATIONS.value, RUNNING)
        return jnp.where((state.length < SHORTEST_STEP) | (iterations < 0), Status.STALLED.value, status)

    def _is_unbounded(self, point: Vector, local: Local) -> Scalar:
        """A likelihood that still rises fast at the floor of a residual variance has no maximum."""
        if self.options.profiled:
            return local.scale < self.problem.lower[-1]
        lower, upper, positive = self._bounds(point)
        return (positive & (lower < upper) & (point <= lower) & (local.gradient * point > 0.25)).any()


def _after_last_step(outcome: Outcome, local: Local, proposal: Proposal) -> Outcome:
    scale = local.scale * (1 + (local.scale_slope * (proposal.target - outcome.point)).sum())
    return outcome._replace(point=proposal.target, scale=scale, value=local.value - proposal.decrement / 2)
