"""The numbers behind a `Fit`: its estimate, and the inference from it, kept once they are found."""

import copy
import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.inference import small_sample
from jaxblock.core.inference.inference import Inference
from jaxblock.core.inference.small_sample import Uncertainty
from jaxblock.core.likelihood.separation import Separation
from jaxblock.core.linalg.arrays import SparseMatrix
from jaxblock.core.linalg.subspaces import MANY_ROWS
from jaxblock.core.solvers.estimate import Estimate, given_estimate
from jaxblock.core.solvers.methods import SolverChoice
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.memory import require_memory
from jaxblock.model import planning
from jaxblock.model.separated_levels import separated_levels
from jaxblock.model.specification import Specification
from jaxblock.status import Status

FEW_COLUMNS = 1500  # up to here, the whole covariance of the fixed effects is found once and kept
CHEAP_INFORMATION = 3e7  # parameters × size of an evaluation


@dataclass(frozen=True, eq=False)
class Analysis:
    """Estimates of the covariance parameters, by any method, and the GLS analysis that follows from them."""

    likelihood: Likelihood
    method: str
    estimate: Estimate
    loglik: float
    steps: np.ndarray | None  # of the search. A batch does not keep them
    _uncertainties: dict[str, Uncertainty] = field(default_factory=dict)

    @classmethod
    def maximising(cls, likelihood: Likelihood) -> "Analysis":
        estimate, history = likelihood.maximise()
        if _is_wholly_separated(likelihood):
            estimate = _without_information(likelihood)
        likelihood.refuse_fault(int(estimate.status))
        if np.isnan(estimate.loglik):
            raise JaxblockError(
                "The likelihood has no value at the start: the covariance is not positive definite there, or the "
                "random effects of a family have no mode. Give other values in ⟦start=⟧."
            )
        return cls(
            likelihood, "reml" if likelihood.options.restricted else "ml", estimate, float(estimate.loglik), history
        )

    @classmethod
    def at(cls, likelihood: Likelihood, method: str, params: np.ndarray, iterations: int = 0) -> "Analysis":
        """For estimates that were found in another way."""
        likelihood.refuse_fault(int(likelihood.problem.fault))
        params = np.asarray(params, float)
        loglik = likelihood.loglik(params)
        if not np.isfinite(loglik) or (
            params.min() < 0 and not np.isfinite(likelihood.loglik(params, restricted=False))
        ):
            named = ", ".join(
                f"{name} {value:.4g}"
                for name, value in zip(likelihood.model.covariance.parameters, params, strict=True)
            )
            raise JaxblockError(
                f"The {method} estimates ({named}) give no positive definite covariance, so they cannot weight an "
                'analysis. Leave out ⟦negative=True⟧, or use ⟦method="reml"⟧.'
            )
        estimate = given_estimate(likelihood.model, params, likelihood.problem.lower)._replace(
            iterations=np.array(iterations)
        )
        return cls(likelihood, method, estimate, loglik, np.append(params, loglik)[None])

    @functools.cached_property
    def history(self) -> np.ndarray:
        """(steps, parameters + 1): the parameters and the log-likelihood."""
        return self.likelihood.maximise()[1] if self.steps is None else self.steps

    @property
    def specification(self) -> Specification:
        return self.likelihood.specification

    @property
    def model(self) -> MixedModel:
        return self.likelihood.model

    @property
    def system(self) -> System:
        return self.likelihood.system

    def of(self, predictor: str) -> "Analysis":
        """With the labels of one predictor. It shares all numbers with this one."""
        view = copy.copy(self)
        view.__dict__.pop("informative", None)
        likelihood = replace(self.likelihood, specification=self.specification.of(predictor))
        view.__dict__.update(likelihood=likelihood, inference=self.inference)
        return view

    @property
    def has_infinite_effects(self) -> bool:
        if self.model.predictors.rows == 1:
            return bool(self.separation.is_found)
        return bool(self.inference.along_infinite_gaps(np.eye(len(self.estimates))).any())

    @property
    def params(self) -> np.ndarray:
        """In the basis of the search."""
        return np.asarray(self.estimate.params)

    @property
    def user_params(self) -> np.ndarray:
        """In the user's basis."""
        return np.asarray(self.model.covariance.converted(self.params, standardised=False))

    @property
    def all_params(self) -> np.ndarray:
        """As the pure functions take them."""
        return np.asarray(self.likelihood.objective.all_parameters(self.estimate))

    @property
    def separation(self) -> Separation:
        return self.likelihood.objective.separation

    @property
    def family(self) -> BaseFamily | None:
        """An ordinal one has its zero among the thresholds that are finite."""
        family, gaps = self.model.family, self.separation.gaps
        return replace(family, centre=tuple(gaps.centre)) if isinstance(family, Ordinal) and gaps else family

    @functools.cached_property
    def informative(self) -> Specification:
        """With the plots of the `system`."""
        if not self.separation.certain.any():
            return self.specification
        return replace(self.specification, model=self.specification.model.keeping(~self.separation.certain))

    @property
    def status(self) -> Status:
        return Status(int(self.estimate.status))

    @property
    def iterations(self) -> int:
        return int(self.estimate.iterations)

    @property
    def at_bound(self) -> np.ndarray:
        return np.asarray(self.estimate.at_bound)

    @functools.cached_property
    def inference(self) -> Inference:
        return Inference(self.likelihood.objective.at(self.estimate))

    @functools.cached_property
    def estimates(self) -> np.ndarray:
        """The GLS estimates of the working columns."""
        with self.likelihood.blas_threads():
            return np.asarray(self.inference.effects[0])

    @property
    def covariance(self) -> np.ndarray:
        """Of the working estimates."""
        return np.asarray(self.uncertainty("asymptotic").covariance)

    @property
    def information_kind(self) -> str:
        """Of the standard errors of the parameters. Animal breeders' programs all give the average information."""
        specification = self.specification
        if self.inference.coefficient_root is not None:  # they come from one Hessian with the fixed effects
            return "observed"
        if specification.traits or any(each.term.has_sparse_inverse for each in specification.random):
            return "average"
        return "expected" if len(self.params) * self.system.density.cost.size <= CHEAP_INFORMATION else "average"

    @functools.cached_property
    def parameter_root(self) -> np.ndarray:
        with self.likelihood.blas_threads():
            return np.asarray(self.inference.parameter_root(self.information_kind))

    def method_of_df(self, ddf: str | None) -> str:
        return small_sample.method_of_df(ddf, self.method, self.model.family is not None)

    def _require_errors(self, count: int, remedy: str = "Make the factor with the most levels random.") -> None:
        require_memory(8 * count**2 * (3 * len(self.params) + 6), f"The covariance of {count:,} estimates", remedy)

    def uncertainty(self, ddf: str | None) -> Uncertainty:
        """Of the working estimates."""
        ddf = self.method_of_df(ddf)
        columns = len(self.system.least_squares.pivots)
        if ddf not in self._uncertainties:
            self._require_errors(columns)
            self._uncertainties[ddf] = self.inference.coefficient_uncertainty(ddf, columns)
        return self._uncertainties[ddf]

    @property
    def _has_many_columns(self) -> bool:
        """So that the errors of some functions are better found without those of all the coefficients."""
        return len(self.system.least_squares.pivots) > FEW_COLUMNS and self.inference.coefficient_root is None

    def matrices_of(self, rows: SparseMatrix, ddf: str | None) -> Uncertainty:
        """Of functions of the working estimates, given as the rows of a sparse matrix."""
        count, columns = rows.shape
        self._require_errors(count, "Compare fewer means at a time.")
        self._warn_of_lost_digits()
        if self._has_many_columns and count < columns / 2:
            require_memory(48 * math.prod(rows.shape), f"{count:,} functions of the effects", "Ask for fewer.")
            return self.inference.uncertainty(self.system.estimator(rows.toarray()), self.method_of_df(ddf), count)
        if columns < MANY_ROWS or rows.nnz > count * columns / 50:
            return self.uncertainty(ddf).matrices_of(rows.toarray())

        def between_rows(matrices: np.ndarray) -> np.ndarray:
            products = [rows @ (rows @ each).T for each in matrices.reshape(-1, columns, columns)]
            return np.reshape(products, (*matrices.shape[:-2], count, count))

        return self.uncertainty(ddf).map(between_rows)

    def variances_of(self, rows: SparseMatrix, ddf: str | None) -> Uncertainty:
        """The diagonals of the same, in memory that grows with the number of functions and not its square."""
        count = rows.shape[0]
        if not self._has_many_columns:
            return self.uncertainty(ddf).variances_of(rows.toarray())
        estimator = self.system.variance_estimator(rows)
        remedy = "Make the factor with the most levels random."
        require_memory(32 * estimator.cost.size, f"The errors of {count:,} estimates", remedy)
        return self.inference.uncertainty(estimator, self.method_of_df(ddf), count)

    def _warn_of_lost_digits(self) -> None:
        """A comparison within the levels of a term is a small difference between figures that its variance rules."""
        covariance = self.model.covariance
        working = self.params / self.likelihood.units
        errors = working[covariance.is_error_variance & ~self.at_bound]
        limit = np.finfo(self.likelihood.placement.dtype).eps ** -0.4 * errors.min(initial=np.inf)
        is_huge = covariance.of_terms & self.likelihood.problem.is_variance & (working > limit)
        if is_huge.any():
            warn(
                f"The variance of {listing(np.array(covariance.reported_names)[is_huge])} is about "
                f"{working[is_huge].max() / errors.min():.0e} times the residual's, so comparisons and tests lose "
                "digits and may be wrong. Make that term fixed: it has no information to recover."
            )

    def related(self, specification: Specification, model: MixedModel, method: str | None = None) -> "Analysis":
        """Another model, fitted in the same way; or by that `method`."""
        options, host = self.likelihood.options, self.likelihood.host
        restricted = options.restricted if method is None else method == "reml"
        model = planning.prepared(model, reused=False, whole=not restricted, negative=options.negative)
        points = options.quadrature if model.covariance.terms else 1
        likelihood = Likelihood.of(specification, model, host, restricted, negative=options.negative, quadrature=points)
        likelihood.refuse_confounded()
        return Analysis.maximising(likelihood)

    def constrained(self, profiled: bool) -> Likelihood:
        """The likelihood for refits from these estimates with a parameter, or if `profiled` a ratio, held."""
        likelihood = self.likelihood
        if any(term.to_user is not None for term in self.model.covariance.terms):
            restricted, points = likelihood.options.restricted, likelihood.options.quadrature
            likelihood = Likelihood.of(
                self.specification, self.model, likelihood.host, restricted, standardised=False, quadrature=points
            )
        options = replace(likelihood.options, solver=SolverChoice("auto"), started=True, profiled=profiled)
        return replace(likelihood, objective=replace(likelihood.objective, options=options), max_iterations=200)

    def require_gaussian(self, what: str, remedy: str) -> None:
        if self.model.family is not None:
            kind = "not linear" if self.model.family.has_precisions else self.model.family.name
            raise JaxblockError(f"{what} needs Gaussian residuals, and this fit is {kind}. {remedy}")

    def require_likelihood(self, what: str) -> None:
        if self.method not in ("reml", "ml"):
            raise JaxblockError(f'{what} needs a maximised likelihood, but the method is {self.method!r}. Use "reml".')


def _is_wholly_separated(likelihood: Likelihood) -> bool:
    """By slopes or by several terms together. If whole cells are at their ends, the column is likelier to be wrong."""
    found = likelihood.objective.separation
    if not (likelihood.problem.fault == Status.EXACT_FIT and found.certain.any()):
        return False
    return not separated_levels(likelihood.specification, found)[1][found.certain].all()


def _without_information(likelihood: Likelihood) -> Estimate:
    """After complete separation the likelihood is 1, whatever the parameters. A likelihood-ratio test still holds."""
    problem = likelihood.problem
    params = np.where(problem.is_variance, problem.lower, problem.start)
    found = given_estimate(likelihood.model, params, params)
    return found._replace(loglik=np.zeros(()), coefficients=np.zeros(len(likelihood.system.least_squares.pivots)))
