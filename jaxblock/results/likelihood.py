"""The likelihood of one model and response, ready to be maximised."""

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxblock.errors import JaxblockError
from jaxblock.estimation.estimate import Estimate
from jaxblock.estimation.one_fit import estimate_one
from jaxblock.likelihood.derivatives import information_matrices
from jaxblock.likelihood.evaluation import HostEvaluator
from jaxblock.linalg.inverses import generalised_inverse
from jaxblock.model import planning
from jaxblock.model.specification import Specification
from jaxblock.objectives.gaussian import Gaussian
from jaxblock.objectives.problem import Options, Problem, iteration_limit, options_for, problem_for, start_values
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.status import Status
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import SMALL, System


@dataclass(frozen=True, eq=False)
class Likelihood:
    specification: Specification
    model: MixedModel
    system: System
    options: Options
    problem: Problem
    evaluator: HostEvaluator
    max_iterations: int

    @classmethod
    def of(
        cls,
        specification: Specification,
        model: MixedModel,
        placement: Placement,
        restricted: bool = True,
        solver: Any = "auto",
        start: Any = None,
        negative: bool = False,
        max_iterations: int | None = None,
        standardised: bool = True,
    ) -> "Likelihood":
        model = model.rebased(standardised)
        with jax.enable_x64():  # the host works in float64
            system = model.system()
        is_quick = system.density.evaluation_size <= SMALL and model.covariance.components_only
        several = is_quick and len(model.covariance.terms) > 1 and start is None
        options = options_for(model, solver, "reml" if restricted else "ml", start, negative, several)
        with placement.scope():
            problem, data = problem_for(model, system, specification.y, options, start_values(model, start, negative))
        evaluator = HostEvaluator(system.density, data, restricted, placement)
        return cls(specification, model, system, options, problem, evaluator, iteration_limit(solver, max_iterations))

    @property
    def placement(self) -> Placement:
        return self.evaluator.placement

    @functools.cached_property
    def units(self) -> np.ndarray:
        return np.asarray(self.model.covariance.units(self.problem.scale))

    @property
    def objective(self) -> Gaussian:
        return Gaussian(self.problem, self.options, self.evaluator)

    def blas_threads(self, more_elements: int = 0) -> AbstractContextManager[None]:
        columns = len(self.system.least_squares.pivots)
        return blas_threads_for(self.evaluator.density.evaluation_size + columns**2 + more_elements)

    def refuse_confounded(self) -> None:
        """For a structured model. Regular information at the start rules that out, and the search needs it anyway."""
        free = np.flatnonzero(self.model.free)
        if self.model.covariance.components_only:
            return
        with self.blas_threads(), np.errstate(all="ignore"):
            exact = self.options.solver.needs_hessian
            information = information_matrices(self.objective.expansion(self.problem.start, exact))["average"]
        relative = (information * np.outer(self.problem.start, self.problem.start))[np.ix_(free, free)]
        clearly = np.finfo(self.placement.dtype).eps ** 0.4
        if not (generalised_inverse(relative, clearly * (1 + relative.diagonal()))[0] > 0).all():
            planning.refuse_confounded(self.model, self.placement)

    def maximise(self, **changes: Any) -> tuple[Estimate, np.ndarray]:
        """The estimate and its history. `changes` replace fields of the problem."""
        objective = replace(self.objective, problem=self.problem._replace(**changes))
        with self.blas_threads(), self.evaluator.on_device():
            return estimate_one(self.model, objective, self.max_iterations)

    def loglik(self, params: np.ndarray, restricted: bool = True) -> float:
        evaluator = HostEvaluator(self.evaluator.density, self.evaluator.data, restricted, self.placement)
        objective = Gaussian(self.problem, replace(self.options, profiled=False, negative=False), evaluator)
        return float(objective.loglik(objective.value(params / self.units, np.zeros(()))))

    def refuse_exact_fit(self, status: int) -> None:
        name, y = self.specification.response_name, self.specification.response
        if status == Status.NOT_FINITE:
            raise JaxblockError(f"The squares of {name!r} are too large for floating point. Give it in larger units.")
        if status == Status.EXACT_FIT and np.nanmin(y) == np.nanmax(y):
            raise JaxblockError(
                f"The response {name!r} is constant, so there is no variance to estimate. Check the column."
            )
        if status == Status.EXACT_FIT:
            raise JaxblockError(
                f"The model fits {name!r} exactly, in all plots or in one group of them, so a residual variance is "
                "zero and the likelihood has no maximum. Check for copied rows or means given as plots, or drop a term."
            )
