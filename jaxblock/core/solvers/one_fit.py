"""The search for one fit. Python takes the steps, so only the evaluation is compiled, and Ctrl-C stops it."""

import functools
from dataclasses import dataclass, field
from types import ModuleType
from typing import ClassVar

import jax
import numpy as np

from jaxblock.core.likelihood.evaluation import Evaluator
from jaxblock.core.linalg.arrays import Flag, Scalar, Vector
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.maximise import estimate_at
from jaxblock.core.solvers.methods import solver_for
from jaxblock.core.solvers.objectives.gaussian_likelihood import GaussianLikelihood
from jaxblock.core.solvers.objectives.problem import Options, Problem
from jaxblock.core.solvers.objectives.protocol import ModelObjective
from jaxblock.core.solvers.search import Driver, minimise
from jaxblock.core.solvers.solver import Outcome, Solver, State
from jaxblock.core.systems.protocol import SearchDensity, Statistics
from jaxblock.runtime.compilation import compiled_for_one_fit
from jaxblock.runtime.progress import Progress
from jaxblock.status import Status, is_answer

HISTORY = 200  # steps that are recorded
DISTINCT = 1e-3  # maxima whose log-likelihoods differ by less are taken for one
SAME_MINIMUM = 0.01  # a squared distance in standard errors


@functools.partial(compiled_for_one_fit, static=(3,))
def _whole_step(
    density: SearchDensity,
    data: Statistics,
    problem: Problem,
    options: Options,
    barrier: Scalar,
    limit: Scalar,
    state: State,
) -> State:
    objective = GaussianLikelihood(problem, options, Evaluator(density, data, options.restricted))
    return solver_for(options.solver, objective, barrier, limit).step(state)


@dataclass(frozen=True)
class _FromPython(Driver):
    progress: Progress = field(kw_only=True)
    found: list[Outcome] = field(default_factory=list)  # the minima of earlier runs

    xp: ClassVar[ModuleType] = np

    def run(self, start: Vector, barrier: Scalar) -> Outcome:
        solver = self.solver(barrier)
        history: list[Outcome] = []
        state = solver.init(start)
        while solver.goes_on(state):
            state = self._step(solver, state)
            if len(history) == state.outcome.iterations <= HISTORY:
                history.append(state.outcome)
            self.progress.advance(1, f"to gain: {state.decrement / 2:.2g}")
            if not self.objective.has_barrier and any(self._is_heading_for(each, state) for each in self.found):
                return state.outcome._replace(status=np.array(Status.STALLED.value, np.int32))
        if is_answer(state.outcome.status) and not barrier:
            self.found.append(state.outcome)
        return state.outcome._replace(history=tuple(history))

    def _is_heading_for(self, minimum: Outcome, state: State) -> Flag:
        """Whether a run is about to repeat the end of an earlier one, and so can stop."""
        lower, upper, _ = self.objective.bounds
        same_bounds = all(np.array_equal(state.target == bound, minimum.point == bound) for bound in (lower, upper))
        is_near = (minimum.information * (state.target - minimum.point) ** 2).sum() < SAME_MINIMUM
        return same_bounds and is_near and state.outcome.value > minimum.value + SAME_MINIMUM**3

    def _step(self, solver: Solver, state: State) -> State:
        if not solver.needs_jax:
            return solver.step(state)
        # An optax transformation is JAX code, and may evaluate the objective itself.
        assert isinstance(self.objective, GaussianLikelihood)
        objective, evaluator = self.objective, self.objective.evaluator
        constants = (evaluator.density, evaluator.data, objective.problem, objective.options)
        return evaluator.computed(_whole_step, *constants, solver.barrier, self.max_iterations, state)


def maximise_from_python(objective: ModelObjective, max_iterations: int) -> tuple[Estimate, np.ndarray]:
    """With the history of the run that ended highest: the parameters and the log-likelihood at each step."""
    with Progress(None, " iterations", None) as progress, np.errstate(all="ignore"):
        driver = _FromPython(objective, objective.options.solver, np.array(max_iterations, np.int32), progress=progress)
        minimum = minimise(driver, objective.starts())
        estimate = jax.tree.map(np.asarray, estimate_at(objective, minimum))
    gaps = [float(each.value - minimum.best.value) for each in driver.found]
    estimate = estimate._replace(lead=min((gap for gap in gaps if gap > DISTINCT), default=None))
    units = objective.model.covariance.units(objective.problem.scale)
    rows = [
        np.append(objective.parameters(each.point, each.profiled) * units, objective.loglik(each.value))
        for each in minimum.best.history[:-1]
    ]
    return estimate, np.array([*rows, np.append(estimate.params, estimate.loglik)])
