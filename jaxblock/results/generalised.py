"""The search and the analysis of one generalised model, where they differ from those of a linear one."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxblock.errors import JaxblockError
from jaxblock.estimation.estimate import Estimate, given_estimate, with_coefficients, with_separation
from jaxblock.inference.generalised import GeneralisedInference
from jaxblock.inference.small_sample import Uncertainty
from jaxblock.likelihood.laplace_evaluation import HostLaplaceEvaluator
from jaxblock.likelihood.separation import Separation
from jaxblock.linalg.arrays import SparseMatrix
from jaxblock.model import planning
from jaxblock.model.separated_levels import separated_levels
from jaxblock.model.specification import Specification
from jaxblock.objectives.laplace import Generalised, generalised_problem
from jaxblock.objectives.problem import iteration_limit, options_for, start_values
from jaxblock.results.analysis import Analysis
from jaxblock.results.likelihood import Likelihood
from jaxblock.runtime.placement import Placement, on_host
from jaxblock.status import Status
from jaxblock.systems.model import MixedModel


@dataclass(frozen=True, eq=False)
class GeneralisedLikelihood(Likelihood):
    """Its `model` has every plot, and its `system` the informative ones."""

    evaluator: HostLaplaceEvaluator  # type: ignore[assignment]

    @classmethod
    def of(
        cls,
        specification: Specification,
        model: MixedModel,
        placement: Placement,
        restricted: bool = False,
        solver: Any = "auto",
        start: Any = None,
        negative: bool = False,
        max_iterations: int | None = None,
        standardised: bool = True,
        quadrature: int = 1,
    ) -> "GeneralisedLikelihood":
        model = model.rebased(standardised)
        y = specification.y
        options = options_for(model, solver, "reml" if restricted else "ml", start, negative, False, quadrature)
        with on_host(), np.errstate(all="ignore"):
            evaluator = HostLaplaceEvaluator(model, y, restricted, quadrature, placement)
        with placement.scope():
            problem = generalised_problem(model, y, evaluator, options, start_values(model, start, negative))
        limit = iteration_limit(solver, max_iterations)
        return cls(specification, model, evaluator.system, options, problem, evaluator, limit)

    @property
    def objective(self) -> Generalised:  # type: ignore[override]
        return Generalised(self.problem, self.options, self.evaluator)

    def refuse_confounded(self) -> None:
        """The plan has done that."""

    def refuse_exact_fit(self, status: int) -> None:
        name = self.specification.response_name
        if status == Status.EXACT_FIT and self.problem.fault == Status.EXACT_FIT:
            raise JaxblockError(
                f"In each cell of the fixed terms, {name} is at one end of its range throughout, so no effect has a "
                "finite estimate. Check the column, or drop a fixed term."
            )
        if status == Status.NOT_IDENTIFIABLE:
            raise JaxblockError(
                "The fixed effects use up all informative plots, which leaves nothing to estimate a variance or a "
                "dispersion from. Drop a fixed term, or add plots."
            )
        super().refuse_exact_fit(status)


def _without_information(likelihood: GeneralisedLikelihood) -> Estimate:
    """After complete separation the likelihood is 1, whatever the parameters. A likelihood-ratio test still holds."""
    problem = likelihood.problem
    params = np.where(problem.is_variance, problem.lower, problem.start)
    found = given_estimate(likelihood.model, params, params)
    return found._replace(loglik=np.zeros(()), coefficients=np.zeros(len(likelihood.system.least_squares.pivots)))


@dataclass(frozen=True, eq=False)
class GeneralisedAnalysis(Analysis):
    likelihood: GeneralisedLikelihood

    @classmethod
    def maximising(cls, likelihood: Likelihood) -> "GeneralisedAnalysis":
        assert isinstance(likelihood, GeneralisedLikelihood)
        estimate, history = likelihood.maximise()
        found = likelihood.evaluator.separation
        is_all_certain = likelihood.problem.fault == Status.EXACT_FIT
        if is_all_certain and not separated_levels(likelihood.specification, found)[1][found.certain].all():
            estimate = _without_information(likelihood)
        likelihood.refuse_exact_fit(int(estimate.status))
        if np.isnan(estimate.loglik):
            raise JaxblockError(
                "The mode of the random effects was not found at the starting values. Give others in ⟦start=⟧, or "
                "check that the family suits the response."
            )
        method = "reml" if likelihood.options.restricted else "ml"
        estimate = with_separation(estimate, likelihood.evaluator.separation)
        return cls(likelihood, method, estimate, float(estimate.loglik), history)

    @property
    def separation(self) -> Separation:
        return self.likelihood.evaluator.separation

    @functools.cached_property
    def informative(self) -> Specification:
        if not self.separation.certain.any():
            return self.specification
        return replace(self.specification, model=self.specification.model.keeping(~self.separation.certain))

    @functools.cached_property
    def inference(self) -> GeneralisedInference:
        return GeneralisedInference.of(self.estimate, self.likelihood.evaluator)

    @property
    def estimates(self) -> np.ndarray:
        return np.asarray(self.estimate.coefficients)

    @property
    def all_params(self) -> np.ndarray:
        return np.asarray(with_coefficients(self.model, self.params, self.estimates, self.separation))

    @property
    def information_kind(self) -> str:
        return "observed"

    def matrices_of(self, rows: SparseMatrix, ddf: str | None) -> Uncertainty:
        self._require_errors(rows.shape[0], "Compare fewer means at a time.")
        return self.uncertainty(ddf).matrices_of(rows.toarray())

    def variances_of(self, rows: SparseMatrix, ddf: str | None) -> Uncertainty:
        return self.uncertainty(ddf).variances_of(rows.toarray())

    def _likelihood_for(self, specification: Specification, model: MixedModel, **changes: Any) -> GeneralisedLikelihood:
        options = self.likelihood.options
        points = options.quadrature if model.covariance.terms else 1
        changes = {"restricted": options.restricted, "quadrature": points} | changes
        return GeneralisedLikelihood.of(specification, model, self.likelihood.placement, **changes)

    def related(self, specification: Specification, model: MixedModel, **changes: Any) -> "GeneralisedAnalysis":
        return self.maximising(self._likelihood_for(specification, planning.prepared(model, reused=False), **changes))

    def constrained(self, profiled: bool) -> Likelihood:
        likelihood = self._likelihood_for(self.specification, self.model, standardised=False)
        return replace(likelihood, options=replace(likelihood.options, started=True))
