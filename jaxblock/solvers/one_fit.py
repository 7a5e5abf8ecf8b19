"""The search for one fit. Unless it is small, Python takes the steps, so that they can be shown and interrupted."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxblock.linalg.arrays import Scalar, Vector
from jaxblock.runtime.compilation import compiled_for_one_fit
from jaxblock.runtime.progress import Progress
from jaxblock.solvers.methods import solver_for
from jaxblock.solvers.objective import value_at
from jaxblock.solvers.problem import Options, Problem
from jaxblock.solvers.search import Driver, Maximum, maximise
from jaxblock.solvers.solver import Outcome, State

BATCH = 8  # problems in one call

_maximise = compiled_for_one_fit(maximise, (1,))
_value_at = compiled_for_one_fit(value_at, (2,))


@functools.partial(compiled_for_one_fit, static=(1,))
def _step(problem: Problem, options: Options, barrier: Scalar, state: State) -> State:
    return solver_for(problem, options, barrier).step(state)


class _FromPython(Driver):
    def __init__(self, problem: Problem, options: Options, progress: Progress) -> None:
        super().__init__(problem, options)
        self._on_device, self._progress = jax.device_put(problem), progress

    def loop(self, goes_on: Callable[[Any], Scalar], body: Callable[[Any], Any], state: Any) -> Any:
        while goes_on(state):
            state = body(state)
        return state

    def run(self, barrier: Scalar, start: Vector) -> Outcome:
        barrier = np.asarray(barrier, start.dtype)
        solver = solver_for(self.problem, self.options, barrier)
        state = jax.tree.map(np.asarray, solver.init(start))
        while not solver.terminate(state):
            state = jax.tree.map(np.asarray, _step(self._on_device, self.options, barrier, state))
            self._progress.advance(1, f"to gain: {state.decrement / 2:.2g}")
        return solver.result(state)

    def value(self, params: Vector, barrier: Scalar) -> Scalar:
        return np.asarray(_value_at(self._on_device, params, self.options, barrier))


def maximise_one(problem: Problem, options: Options) -> Maximum:
    if problem.density.cheap_hessian:
        return _maximise(problem, options)
    with Progress(None, " iterations", None) as progress, np.errstate(invalid="ignore"):
        return maximise(problem, options, _FromPython(problem, options, progress))


@functools.partial(compiled_for_one_fit, static=(1,))
def _maximise_batch(problems: Problem, options: Options) -> Maximum:
    return jax.vmap(lambda problem: maximise(problem, options))(problems)


def maximise_each(problems: Sequence[tuple[Problem, Options]]) -> list[Maximum | None]:
    """Small problems that padding has given one shape run in batches. The others are left as None."""
    groups: dict[Any, list[int]] = {}
    for index, (problem, options) in enumerate(problems):
        if problem.density.cheap_starts:
            leaves, structure = jax.tree.flatten(problem)
            groups.setdefault((options, structure, tuple(map(np.shape, leaves))), []).append(index)
    found: list[Maximum | None] = [None] * len(problems)
    for (options, *_), members in groups.items():
        for first in range(0, len(members) if len(members) >= BATCH else 0, BATCH):
            chosen = members[first : first + BATCH]
            stacked = jax.tree.map(
                lambda *leaves: np.stack(leaves), *(problems[each][0] for each in np.resize(chosen, BATCH))
            )
            results = [np.asarray(each) for each in _maximise_batch(stacked, options)]
            for place, index in enumerate(chosen):
                found[index] = Maximum(*(each[place] for each in results))
    return found
