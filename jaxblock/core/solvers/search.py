"""The best of the runs from every start."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Flag, Matrix, Scalar, Vector
from jaxblock.core.linalg.loops import choose, while_loop
from jaxblock.core.solvers.methods import SolverChoice, solver_for
from jaxblock.core.solvers.objective import Objective
from jaxblock.core.solvers.solver import Outcome, Solver, nothing_yet, tolerances
from jaxblock.status import Status, is_answer


class Starts(NamedTuple):
    points: Matrix
    wanted: Vector  # flags of those that are worth a run
    improved: Callable[[Vector], Vector] | None = None  # applied to a start when its turn comes


class Minimum(NamedTuple):
    best: Outcome
    barrier: Scalar  # its last weight, if the minimum is on the edge that it guards
    cut_short: Flag  # some run met the limit on iterations


@dataclass(frozen=True)
class Driver:
    """Takes a solver's steps. This one is part of a compiled program, and can be mapped over a batch."""

    objective: Objective
    method: SolverChoice
    max_iterations: Scalar

    xp: ClassVar[ModuleType] = jnp

    def solver(self, barrier: Scalar) -> Solver:
        return solver_for(self.method, self.objective, barrier, self.max_iterations)

    def run(self, start: Vector, barrier: Scalar) -> Outcome:
        """From one start to a local minimum."""
        solver = self.solver(barrier)
        return while_loop(self.xp, solver.goes_on, solver.step, solver.init(start)).outcome


def minimise(driver: Driver, starts: Starts) -> Minimum:
    """It cannot be differentiated. See `implicit.py` for the derivative of its result."""
    xp = driver.xp
    margin = tolerances(driver.objective).noise
    points = xp.asarray(starts.points)
    zero = xp.zeros((), starts.points.dtype)

    def attempt(state: tuple[Vector, Minimum]) -> tuple[Vector, Minimum]:
        wanted, (best, barrier, cut_short) = state
        chosen = xp.arange(len(wanted)) == wanted.argmax()
        start = xp.where(chosen[:, None], points, 0).sum(0)
        start = start if starts.improved is None else starts.improved(start)
        if driver.objective.has_barrier:
            new, weight = _within_barrier(driver, start)
        else:
            new = driver.run(start, zero)
            weight = zero
        # An answer gives way only to a clearly lower point, and never to a spike where the objective is unbounded.
        least_gain = xp.where(is_answer(new.status) & ~is_answer(best.status), -margin, margin)
        lower = (new.value + least_gain < best.value) | (best.status == Status.EXACT_FIT.value)
        better = (lower & (new.status != Status.EXACT_FIT.value)) | (best.iterations < 0)
        best, barrier = choose(better, (new, weight), (best, barrier))
        return wanted & ~chosen, Minimum(best, barrier, cut_short | (new.status == Status.MAX_ITERATIONS.value))

    first = Minimum(nothing_yet(points[0], Status.STALLED.value), zero, xp.array(False))
    return while_loop(xp, lambda state: state[0].any(), attempt, (xp.asarray(starts.wanted), first))[1]


def _within_barrier(driver: Driver, start: Vector) -> tuple[Outcome, Scalar]:
    """The outcome, and the barrier's last weight.

    A plain run comes first. If it meets the edge of the domain, runs with a barrier that fades follow.
    """
    xp = driver.xp
    least_weight = 1e-8 if start.dtype == np.float64 else 1e-4

    def stage(state: tuple[Outcome, Scalar, Scalar]) -> tuple[Outcome, Scalar, Scalar]:
        last, _, weight = state
        resumed = (weight > 0) & (weight < 0.05)
        new = driver.run(xp.where(resumed, last.point, start), weight)
        finished = xp.where(weight == 0, is_answer(new.status), (weight < 2 * least_weight) | ~is_answer(new.status))
        return new, weight, xp.where(finished, -1, xp.where(weight == 0, 0.1, weight / 10))

    zero = xp.zeros((), start.dtype)
    outcome, weight, _ = while_loop(xp, lambda state: state[2] >= 0, stage, (nothing_yet(start, 0), zero, zero))
    without_barrier = xp.where(weight > 0, driver.objective.value(outcome.point, zero), outcome.value)
    return outcome._replace(value=without_barrier), weight
