"""The likelihood of one model and response, ready to be maximised."""

import functools
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from jaxblock.argument_types import ByName
from jaxblock.core.likelihood.evaluation import Derivatives, HostEvaluator
from jaxblock.core.likelihood.running import Host, HostRunner
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.methods import SolverOption
from jaxblock.core.solvers.objectives.choice import objective_for_one_fit
from jaxblock.core.solvers.objectives.gaussian import Gaussian
from jaxblock.core.solvers.objectives.gaussian_likelihood import GaussianLikelihood
from jaxblock.core.solvers.objectives.generalised import Generalised
from jaxblock.core.solvers.objectives.problem import Options, Problem, iteration_limit, options_for, start_values
from jaxblock.core.solvers.one_fit import maximise_from_python
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError
from jaxblock.model import planning
from jaxblock.model.specification import Specification
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.status import Status


@dataclass(frozen=True, eq=False)
class Likelihood:
    specification: Specification
    objective: Gaussian | Generalised
    host: Host
    max_iterations: int

    @classmethod
    def of(
        cls,
        specification: Specification,
        model: MixedModel,
        host: Host,
        restricted: bool = True,
        solver: SolverOption = "auto",
        start: ByName | None = None,
        negative: bool = False,
        max_iterations: int | None = None,
        standardised: bool = True,
        quadrature: int = 1,
    ) -> "Likelihood":
        model = model.rebased(standardised)
        options = options_for(model, solver, "reml" if restricted else "ml", start, negative, False, quadrature)
        objective = objective_for_one_fit(model, specification.y, options, start_values(model, start, negative), host)
        return cls(specification, objective, host, iteration_limit(solver, max_iterations))

    @property
    def model(self) -> MixedModel:
        return self.objective.model

    @property
    def system(self) -> System:
        """Without any separated plots."""
        return cast(System, self.objective.system)

    @property
    def options(self) -> Options:
        return self.objective.options

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def placement(self) -> Placement:
        return self.host.placement

    @functools.cached_property
    def units(self) -> np.ndarray:
        return np.asarray(self.model.covariance.units(self.problem.scale))

    def blas_threads(self, more_elements: int = 0) -> AbstractContextManager[None]:
        columns = len(self.system.least_squares.pivots)
        return blas_threads_for(self.system.density.cost.size + columns**2 + more_elements)

    def refuse_confounded(self) -> None:
        """What the plan has left unchecked, since the first evaluation of the search nearly always rules it out."""
        with self.blas_threads(), np.errstate(all="ignore"):
            is_regular = self.objective.is_regular_at_start()
        if not is_regular:
            planning.refuse_confounded(self.model, self.placement)

    def maximise(self, **changes: Any) -> tuple[Estimate, np.ndarray]:
        """The estimate and its history. `changes` replace fields of the problem."""
        objective = replace(self.objective, problem=self.problem._replace(**changes))
        with self.blas_threads(), cast(HostRunner, objective.evaluator).on_device():
            return maximise_from_python(objective, self.max_iterations)

    def loglik(self, params: np.ndarray, restricted: bool = True) -> float:
        """Of a Gaussian model."""
        assert isinstance(self.objective, Gaussian)
        own = self.objective.evaluator
        evaluator = HostEvaluator(own.density, own.data, restricted, self.host, Derivatives())
        objective = GaussianLikelihood(self.problem, replace(self.options, profiled=False, negative=False), evaluator)
        return float(objective.loglik(objective.value(params / self.units, np.zeros(()))))

    def refuse_fault(self, status: int) -> None:
        """For a status that rules out a fit."""
        name, y = self.specification.response_name, self.specification.response
        if status == Status.NOT_FINITE:
            raise JaxblockError(f"The squares of {name!r} are too large for floating point. Give it in larger units.")
        if status == Status.NOT_IDENTIFIABLE:
            raise JaxblockError(
                "The fixed effects use up all informative plots, which leaves nothing to estimate a variance or a "
                "dispersion from. Drop a fixed term, or add plots."
            )
        if status != Status.EXACT_FIT:
            return
        if self.objective.separation.certain.any():
            raise JaxblockError(
                f"In each cell of the fixed terms, {name} is at one end of its range throughout, so no effect has a "
                "finite estimate. Check the column, or drop a fixed term."
            )
        if np.nanmin(y) == np.nanmax(y):
            raise JaxblockError(
                f"The response {name!r} is constant, so there is no variance to estimate. Check the column."
            )
        raise JaxblockError(
            f"The model fits {name!r} exactly, in all plots or in one group of them, so a residual variance is "
            "zero and the likelihood has no maximum. Check for copied rows or means given as plots, or drop a term."
        )
