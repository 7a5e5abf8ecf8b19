"""The numbers behind a `Fit`: its estimate, and the inference from it, kept once they are found."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.estimation.estimate import Estimate, given_estimate
from jaxblock.families.family import Family
from jaxblock.families.ordinal import Ordinal
from jaxblock.inference import small_sample
from jaxblock.inference.inference import Inference
from jaxblock.inference.small_sample import Uncertainty
from jaxblock.likelihood.separation import Separation, no_separation
from jaxblock.linalg.arrays import SparseMatrix
from jaxblock.memory import require_memory
from jaxblock.model import planning
from jaxblock.model.specification import Specification
from jaxblock.results.likelihood import Likelihood
from jaxblock.solvers.methods import Method
from jaxblock.status import Status
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import System

FEW_COLUMNS = 1500  # up to here, the whole covariance of the fixed effects is found once and kept
CHEAP_INFORMATION = 3e7  # parameters × size of an evaluation


@dataclass(frozen=True, eq=False)
class Analysis:
    """Estimates of the covariance parameters, by any method, and the GLS analysis that follows from them."""

    likelihood: Likelihood
    method: str
    estimate: Estimate
    loglik: float
    history: np.ndarray  # (steps, parameters + 1): the parameters and the log-likelihood
    _uncertainties: dict[str, Uncertainty] = field(default_factory=dict)

    @classmethod
    def maximising(cls, likelihood: Likelihood) -> "Analysis":
        estimate, history = likelihood.maximise()
        likelihood.refuse_exact_fit(int(estimate.status))
        if np.isnan(estimate.params).any():
            raise JaxblockError("The covariance at the start is not positive definite. Give other values in ⟦start=⟧.")
        return cls(
            likelihood, "reml" if likelihood.options.restricted else "ml", estimate, float(estimate.loglik), history
        )

    @classmethod
    def at(cls, likelihood: Likelihood, method: str, params: np.ndarray, iterations: int = 0) -> "Analysis":
        """For estimates that were found in another way."""
        likelihood.refuse_exact_fit(int(likelihood.problem.fault))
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

    @property
    def specification(self) -> Specification:
        return self.likelihood.specification

    @property
    def model(self) -> MixedModel:
        return self.likelihood.model

    @property
    def system(self) -> System:
        return self.likelihood.system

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
        return self.user_params

    @property
    def separation(self) -> Separation:
        return no_separation(self.model)

    @property
    def family(self) -> Family | None:
        """An ordinal one has its zero among the thresholds that are finite."""
        family, gaps = self.model.family, self.separation.gaps
        return replace(family, centre=tuple(gaps.centre)) if isinstance(family, Ordinal) and gaps else family

    @property
    def informative(self) -> Specification:
        """With the plots of the `system`."""
        return self.specification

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
        """Of the least-squares residuals, in which float32 loses no digits."""
        residuals = self.system.least_squares.residuals(np.nan_to_num(self.specification.y))
        likelihood = self.likelihood
        return Inference(
            self.model, self.system, self.estimate, residuals, likelihood.problem.scale, likelihood.evaluator
        )

    @functools.cached_property
    def estimates(self) -> np.ndarray:
        """The GLS estimates of the working columns."""
        with self.likelihood.blas_threads():
            shift = self.inference.effects[0]
        return np.asarray(self.system.least_squares.coefficients(np.nan_to_num(self.specification.y)) + shift)

    @property
    def covariance(self) -> np.ndarray:
        """Of the working estimates."""
        return np.asarray(self.uncertainty("asymptotic").covariance)

    @property
    def information_kind(self) -> str:
        """Of the standard errors of the parameters. Animal breeders' programs all give the average information."""
        specification = self.specification
        if specification.traits or any(each.term.has_sparse_inverse for each in specification.random):
            return "average"
        return "expected" if len(self.params) * self.system.density.evaluation_size <= CHEAP_INFORMATION else "average"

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

    def matrices_of(self, rows: SparseMatrix, ddf: str | None) -> Uncertainty:
        """Of functions of the working estimates, given as the rows of a sparse matrix."""
        count, columns = rows.shape
        self._require_errors(count, "Compare fewer means at a time.")
        self._warn_of_lost_digits()
        if columns > FEW_COLUMNS and count < columns / 2:
            require_memory(48 * math.prod(rows.shape), f"{count:,} functions of the effects", "Ask for fewer.")
            return self.inference.uncertainty(self.system.estimator(rows.toarray()), self.method_of_df(ddf), count)
        return self.uncertainty(ddf).matrices_of(rows.toarray())

    def variances_of(self, rows: SparseMatrix, ddf: str | None) -> Uncertainty:
        """The diagonals of the same, in memory that grows with the number of functions and not its square."""
        count, columns = rows.shape
        if columns <= FEW_COLUMNS:
            return self.uncertainty(ddf).variances_of(rows.toarray())
        estimator = self.system.variance_estimator(rows)
        remedy = "Make the factor with the most levels random."
        require_memory(32 * estimator.evaluation_size, f"The errors of {count:,} estimates", remedy)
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

    @property
    def is_stopped_by_floor(self) -> bool:
        """Whether the likelihood was still rising where the system's floor held a residual variance."""
        at_floor = self.at_bound & self.model.covariance.is_error_variance
        if not (at_floor.any() and self.likelihood.objective.has_high_floor):
            return False
        working = self.params / self.likelihood.units
        found = self.likelihood.evaluator.expansion(working, exact=False, curved=False)
        return bool(((found.log_det_gradient + found.quadratic_gradient) * working)[at_floor].max() > 1e-3)

    def related(self, specification: Specification, model: MixedModel) -> "Analysis":
        """Another model, fitted in the same way."""
        options, placement = self.likelihood.options, self.likelihood.placement
        model = planning.prepared(model, reused=False, whole=not options.restricted, negative=options.negative)
        likelihood = Likelihood.of(specification, model, placement, options.restricted, negative=options.negative)
        likelihood.refuse_confounded()
        return Analysis.maximising(likelihood)

    def constrained(self, profiled: bool) -> Likelihood:
        """The likelihood for refits from these estimates with a parameter, or if `profiled` a ratio, held."""
        likelihood = self.likelihood
        if any(term.to_user is not None for term in self.model.covariance.terms):
            restricted = likelihood.options.restricted
            likelihood = Likelihood.of(
                self.specification, self.model, likelihood.placement, restricted, standardised=False
            )
        options = replace(likelihood.options, solver=Method("auto"), started=True, profiled=profiled)
        return replace(likelihood, options=options, max_iterations=200)

    def require_gaussian(self, what: str, remedy: str) -> None:
        if self.model.family is not None:
            raise JaxblockError(f"{what} needs Gaussian residuals, and this fit is {self.model.family.name}. {remedy}")

    def require_likelihood(self, what: str) -> None:
        if self.method not in ("reml", "ml"):
            raise JaxblockError(f'{what} needs a maximised likelihood, but the method is {self.method!r}. Use "reml".')
