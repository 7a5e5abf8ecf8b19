"""What all solvers share: `init`, `step` and `goes_on`, with a backtracking line search.

A step evaluates the objective once. So an element of a batch that must shorten its step holds no other back. The rest
is arithmetic on a few numbers, which NumPy does for one fit and JAX traces for a batch.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from jaxblock.core.linalg.arrays import Flag, Scalar, Tree, Vector, magnitudes, namespace
from jaxblock.core.linalg.loops import choose
from jaxblock.core.solvers.bounds import Box
from jaxblock.core.solvers.objective import LocalExpansion, Objective
from jaxblock.status import Status

Memory: TypeAlias = Tree  # what a method carries from one step to the next

RUNNING = -1
SHORTEST_STEP = 2.0**-40


class Tolerances(NamedTuple):
    """Bounds on the Newton decrement, which has no units."""

    newton: float  # one more Newton step, which is taken, leaves an error of about this many standard errors
    other: float
    noise: float  # below this, a decrement that no longer falls has met rounding
    near: float  # below this, the decrement judges a step better than the likelihood, whose changes are rounded away


def tolerances(objective: Objective) -> Tolerances:
    is_double = objective.bounds.lower.dtype == np.float64
    other = 1e-11 if objective.is_approximate else 1e-16
    return Tolerances(1e-10, other, 1e-9, 1e-6) if is_double else Tolerances(1e-6, 1e-8, 1e-6, 1e-2)


class Outcome(NamedTuple):
    """The last point that was accepted."""

    point: Vector
    profiled: Scalar  # see `LocalExpansion`
    value: Scalar
    information: Vector  # on each coordinate, with the others held
    status: Scalar
    iterations: Scalar
    history: tuple["Outcome", ...] = ()  # the points before it, where Python takes the steps


class Proposal(NamedTuple):
    target: Vector
    decrement: Scalar  # twice the gain that is left, by a quadratic model: the squared distance in standard errors
    newton: Flag  # whether the step is Newton's, whose error is the square of the last one
    memory: Memory = ()


class State(NamedTuple):
    outcome: Outcome
    target: Vector  # of the full step from the outcome's point
    decrement: Scalar
    length: Scalar  # the share of that step to try next
    memory: Memory
    guess: Tree  # see `LocalExpansion`


def nothing_yet(point: Vector, status: Scalar | int) -> Outcome:
    xp = namespace(point, status)
    one = xp.ones((), point.dtype)
    iterations = xp.array(-1, np.int32)
    return Outcome(point, one, one * np.inf, xp.ones_like(point), xp.asarray(status, np.int32), iterations)


@dataclass(frozen=True)
class Solver:
    """Minimises the objective within its bounds. A method is a subclass that defines `propose`."""

    objective: Objective
    barrier: Scalar
    max_iterations: Scalar
    transformation: Any = None  # of optax, if the user gave one

    needs_hessian: ClassVar[bool] = True  # the expected or the observed information
    line_search: ClassVar[bool] = True  # a step that raises the objective is halved
    needs_jax: ClassVar[bool] = False  # `propose` does not run in NumPy

    def propose(self, local: LocalExpansion, box: Box, memory: Memory) -> Proposal:
        raise NotImplementedError

    def first_memory(self, point: Vector) -> Memory:
        return ()

    def init(self, start: Vector) -> State:
        outcome = nothing_yet(start, RUNNING)
        return State(
            outcome, start, outcome.value, outcome.profiled, self.first_memory(start), self.objective.first_guess
        )

    def step(self, state: State) -> State:
        """Tries one point. If it is accepted the next step is proposed, and if not this step is halved."""
        xp = namespace(state)
        last = state.outcome
        limits = tolerances(self.objective)
        point = xp.where(state.length == 1, state.target, last.point + state.length * (state.target - last.point))
        local = self.objective.local(point, self.needs_hessian, self.barrier, state.guess)
        proposal = self.propose(local, self._box(point), state.memory)

        # A negative decrement means that rounding has ruined the information matrix.
        finite = xp.isfinite(local.value) & xp.isfinite(proposal.decrement) & (proposal.decrement > -limits.other)
        closer = finite & (proposal.decrement < state.decrement)
        if self.objective.is_approximate and point.dtype == np.float32:
            # Its information may be far too large. The decrement then grows, though the step was too short.
            is_still_steep = local.gradient @ (last.point - point) > state.decrement / 2
            closer = closer | (finite & is_still_steep & (state.length == 1))
        level = (state.decrement < limits.near) & (local.value < last.value + limits.near**0.5)
        accepted = finite & ((local.value <= last.value) | (level & closer) | (not self.line_search))
        arrived = accepted & self._is_last(proposal, state.decrement)
        at_rounding = (state.decrement < limits.noise) & ~closer & ~arrived

        outcome = Outcome(point, local.profiled, local.value, _information(local), last.status, last.iterations + 1)
        outcome = choose(arrived, _after_last_step(outcome, local, proposal), outcome)
        whole = xp.ones_like(state.length)
        moved = State(outcome, proposal.target, proposal.decrement, whole, proposal.memory, local.guess)
        state = choose(accepted & ~at_rounding, moved, state._replace(length=state.length / 2))

        status = xp.where(arrived | at_rounding, Status.CONVERGED.value, self._limit_reached(state))
        status = xp.where(accepted & self.objective.is_unbounded(point, local), Status.EXACT_FIT.value, status)
        return state._replace(outcome=state.outcome._replace(status=status.astype(np.int32)))

    def goes_on(self, state: State) -> Flag:
        return state.outcome.status == RUNNING

    def _box(self, point: Vector) -> Box:
        xp = namespace(point)
        lower, upper, positive = self.objective.bounds
        # A step may cut a positive coordinate only so far: at zero there would be no value to compare.
        return Box(point, xp.where(positive & self.line_search, xp.maximum(lower, point / 20), lower), upper)

    def _is_last(self, proposal: Proposal, last_decrement: Scalar) -> Flag:
        """Whether the proposed step is so short that it can be taken without a check."""
        xp = namespace(proposal.decrement)
        limits = tolerances(self.objective)
        left = proposal.decrement
        if self.objective.is_costly:
            # Stop early: the last step's gain predicts a decrement below the tolerance.
            left = left * xp.where((left < last_decrement) & (last_decrement < 1), left / last_decrement, 1)
        return (proposal.decrement < limits.newton) & (proposal.newton | (left < limits.other))

    def _limit_reached(self, state: State) -> Scalar:
        xp = namespace(state)
        iterations = state.outcome.iterations
        status = xp.where(iterations >= self.max_iterations, Status.MAX_ITERATIONS.value, RUNNING)
        return xp.where((state.length < SHORTEST_STEP) | (iterations < 0), Status.STALLED.value, status)


def _information(local: LocalExpansion) -> Vector:
    diagonal = local.average.diagonal()
    return diagonal if local.curvature is None else diagonal + magnitudes(local.curvature.diagonal())


def _after_last_step(outcome: Outcome, local: LocalExpansion, proposal: Proposal) -> Outcome:
    profiled = local.profiled * (1 + (local.profiled_slope * (proposal.target - outcome.point)).sum())
    return outcome._replace(point=proposal.target, profiled=profiled, value=local.value - proposal.decrement / 2)
