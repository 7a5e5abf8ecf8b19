"""The numbers behind a `Fit`. Only the likelihood's derivatives run in JAX, at a few padded sizes."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxblock.errors import JaxblockError
from jaxblock.inference import sensitivity, small_sample
from jaxblock.inference.small_sample import ADJUSTED, Uncertainty
from jaxblock.likelihood import derivatives
from jaxblock.likelihood.backends.interface import Backend, Density, Estimator, Status
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array
from jaxblock.memory import require_memory
from jaxblock.model import planning
from jaxblock.model.specification import Specification
from jaxblock.results.setting import Setting
from jaxblock.runtime.compilation import compiled_for_one_fit
from jaxblock.solvers.search import Maximum

FEW_COLUMNS = 1500  # up to here, the whole covariance of the fixed effects is found once and kept
CHEAP_INFORMATION = 3e7  # parameters × size of an evaluation

_sensitivity = compiled_for_one_fit(sensitivity.sensitivity)


@functools.partial(compiled_for_one_fit, static=(3, 4))
def _information(density: Density, data: Any, params: Array, restricted: bool, kind: str) -> dict[str, Array]:
    expansion = derivatives.expand(density, data, params, restricted, kind != "average", curved=kind == "observed")
    return derivatives.information_matrices(expansion)


_uncertainty = compiled_for_one_fit(small_sample.uncertainty, (3,))


@compiled_for_one_fit
def _covariance(estimator: Estimator, params: Array) -> Array:
    return estimator.covariance(estimator.values(params))


@dataclass(frozen=True, eq=False)
class Analysis:
    """Estimates of the covariance parameters, by any method, and the GLS analysis that follows from them."""

    setting: Setting
    method: str
    params: np.ndarray
    loglik: float
    status: Status
    iterations: int
    history: np.ndarray  # (steps, parameters + 1): the parameters and the log-likelihood
    _uncertainties: dict[str, Uncertainty] = field(default_factory=dict)
    _matrices: dict[str, np.ndarray] = field(default_factory=dict)  # of information, by kind

    @classmethod
    def maximising(cls, setting: Setting, found: Maximum | None = None) -> "Analysis":
        """`found` is the result of the search, if a batch has made it."""
        found = setting.maximise() if found is None else found
        setting.refuse_exact_fit(int(found.status))
        if np.isnan(found.params).any():
            raise JaxblockError("The covariance at the start is not positive definite. Give other values in ⟦start=⟧.")
        history = found.history[~np.isnan(found.history[:, -1])]
        history[-1] = *found.params, found.loglik
        method, status = "reml" if setting.options.restricted else "ml", Status(int(found.status))
        return cls(setting, method, found.params, float(found.loglik), status, int(found.iterations), history)

    @classmethod
    def at(
        cls, setting: Setting, method: str, params: np.ndarray, status: Status | None = None, iterations: int = 0
    ) -> "Analysis":
        """For estimates that were found in another way."""
        setting.refuse_exact_fit(int(setting.problem.fault))
        params = np.asarray(params, float)
        loglik = setting.loglik(params, True)
        if not np.isfinite(loglik) or (params.min() < 0 and not np.isfinite(setting.loglik(params, False))):
            named = ", ".join(
                f"{name} {value:.4g}" for name, value in zip(setting.model.covariance.parameters, params, strict=True)
            )
            raise JaxblockError(
                f"The {method} estimates ({named}) give no positive definite covariance, so they cannot weight an "
                'analysis. Leave out ⟦negative=True⟧, or use ⟦method="reml"⟧.'
            )
        status = Status(int((params == 0).any())) if status is None else status
        return cls(setting, method, params, loglik, status, iterations, np.append(params, loglik)[None])

    @property
    def specification(self) -> Specification:
        return self.setting.specification

    @property
    def model(self) -> MixedModel:
        return self.setting.model

    @property
    def backend(self) -> Backend:
        return self.model.backend()

    @property
    def user_params(self) -> np.ndarray:
        """`params` are those of the search. These are the ones that the pure functions take."""
        return self.model.covariance.converted(self.params, standardised=False)

    @property
    def at_bound(self) -> np.ndarray:
        problem, working = self.setting.problem, self.params / self.setting.units
        slack = 4 * np.finfo(self.setting.placement.dtype).eps * np.abs(working)
        return self.model.free & ((working <= problem.lower + slack) | (working >= problem.upper - slack))

    @functools.cached_property
    def _sensitivity(self) -> sensitivity.Sensitivity | None:
        """For the model's own columns, in working units. None where its parts are better found one by one."""
        setting, standard = self.setting, self.setting.standard
        if not (setting.options.restricted and sensitivity.is_affordable(standard.backend, len(self.params))):
            return None
        with setting.placement.scope():
            found = _sensitivity(standard.backend, self.params / setting.units, setting.problem.data)
        shift, projected, information, *matrices = (np.asarray(each, float) for each in found)
        matrices = [each[..., standard.fixed[:, None], standard.fixed] for each in matrices]
        return sensitivity.Sensitivity(shift[standard.fixed], projected[standard.random], information, *matrices)

    @functools.cached_property
    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The GLS estimates of the working columns, and Z'Py."""
        least_squares, y = self.backend.least_squares, np.nan_to_num(self.specification.y)
        standard, deviation = self.setting.standard, np.sqrt(self.setting.scale)
        if (found := self._sensitivity) is not None:
            return least_squares.coefficients(y) + found.shift * deviation, found.projected / deviation
        with self.setting.placement.scope():
            shift, projected = standard.backend.effects(self.params, standard.of_rows(least_squares.residuals(y)))
        shift, projected = np.asarray(shift, float)[standard.fixed], np.asarray(projected, float)[standard.random]
        return least_squares.coefficients(y) + shift, projected

    def _require_errors(self, count: int, remedy: str = "Make the factor with the most levels random.") -> None:
        require_memory(8 * count**2 * (3 * len(self.params) + 6), f"The covariance of {count:,} estimates", remedy)

    @functools.cached_property
    def _estimator(self) -> Estimator:
        self._require_errors(len(self.backend.least_squares.pivots))
        return self.backend.estimator()

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of the working estimates."""
        if self._sensitivity is not None:
            return self._sensitivity.covariance * self.setting.scale
        return self._covariance_of(self._estimator)

    def _covariance_of(self, estimator: Estimator) -> np.ndarray:
        found = estimator.on_host(self.params)
        if found is not None:
            return found
        with self.setting.placement.scope():
            return np.asarray(_covariance(estimator, self.params / self.setting.units), float) * self.setting.scale

    def _information(self, kind: str) -> np.ndarray:
        if kind == "expected" and self._sensitivity is not None:
            return self._sensitivity.information
        if kind not in self._matrices:
            setting = self.setting
            with setting.placement.scope():
                arguments = (setting.problem.density, setting.problem.data, self.params / setting.units)
                found = _information(*arguments, setting.options.restricted, kind)
            self._matrices.update({name: np.asarray(matrix, float) for name, matrix in found.items()})
        return self._matrices[kind]

    @property
    def information_kind(self) -> str:
        """Of the standard errors of the parameters. Animal breeders' programs all give the average information."""
        density, specification = self.backend.density, self.specification
        if specification.traits or any(each.term.pedigree is not None for each in specification.random):
            return "average"
        return "expected" if len(self.params) * density.evaluation_size <= CHEAP_INFORMATION else "average"

    def _root(self, kind: str, bound_is_known: bool = True) -> np.ndarray:
        """In working units. A parameter at its bound counts as known, which is the analysis without its term."""
        return small_sample.covariance_root(
            self._information(kind), self.model.free & ~(self.at_bound & bound_is_known)
        )

    @functools.cached_property
    def parameter_root(self) -> np.ndarray:
        return self.setting.units[:, None] * self._root(self.information_kind)

    def method_of_df(self, ddf: str | None) -> str:
        return small_sample.method_of_df(ddf, self.method)

    def uncertainty(self, ddf: str | None) -> Uncertainty:
        """Of the working estimates."""
        ddf = self.method_of_df(ddf)
        if ddf not in self._uncertainties:
            self._uncertainties[ddf] = self._whole_uncertainty(ddf)
        return self._uncertainties[ddf]

    def _whole_uncertainty(self, ddf: str) -> Uncertainty:
        if ddf == "asymptotic":
            return Uncertainty(self.covariance, self.covariance, np.zeros((0, *self.covariance.shape)))
        if self._sensitivity is None:
            return self._uncertainty_of(self._estimator, len(self.backend.least_squares.pivots), ddf)
        found = self._sensitivity.uncertainty(self._root_for(ddf), ddf in ADJUSTED)
        return found.map(lambda each: each * self.setting.scale)

    def _root_for(self, ddf: str) -> np.ndarray:
        # The observed information need not be positive definite away from a maximum.
        at_maximum = self.method in ("reml", "ml") and not (self.status and self.setting.options.negative)
        return self._root("observed" if ddf == "satterthwaite" and at_maximum else "expected", ddf != "pbkrtest")

    def matrices_of(self, rows: Any, ddf: str | None) -> Uncertainty:
        """Of functions of the working estimates, given as the rows of a sparse matrix."""
        self._require_errors(rows.shape[0], "Compare fewer means at a time.")
        if rows.shape[1] > FEW_COLUMNS and rows.shape[0] < rows.shape[1] / 2:
            require_memory(48 * math.prod(rows.shape), f"{rows.shape[0]:,} functions of the effects", "Ask for fewer.")
            return self._uncertainty_of(self.backend.estimator(rows.toarray()), rows.shape[0], self.method_of_df(ddf))
        dense = rows.toarray()
        return self.uncertainty(ddf).map(lambda each: dense @ each @ dense.T)

    def variances_of(self, rows: Any, ddf: str | None) -> Uncertainty:
        """The diagonals of the same, in memory that grows with the number of functions and not its square."""
        if rows.shape[1] <= FEW_COLUMNS:
            dense = rows.toarray()
            return self.uncertainty(ddf).map(lambda each: (dense @ each * dense).sum(-1))
        estimator = self.backend.variance_estimator(rows)
        remedy = "Make the factor with the most levels random."
        require_memory(32 * estimator.evaluation_size, f"The errors of {rows.shape[0]:,} estimates", remedy)
        return self._uncertainty_of(estimator, rows.shape[0], self.method_of_df(ddf))

    def _uncertainty_of(self, estimator: Estimator, count: int, ddf: str) -> Uncertainty:
        if ddf == "asymptotic":
            covariance = self._covariance_of(estimator)
            return Uncertainty(covariance, covariance, np.zeros((0, *covariance.shape)))
        root = self._root_for(ddf)
        with self.setting.placement.scope():
            found = _uncertainty(estimator.padded(), self.params / self.setting.units, root, ddf in ADJUSTED)
        unpadded: Any = (..., *[slice(count)] * found.covariance.ndim)
        return found.map(lambda each: np.asarray(each, float)[unpadded] * self.setting.scale)

    def related(self, specification: Specification, model: MixedModel) -> "Analysis":
        """Another model, fitted in the same way."""
        options, placement = self.setting.options, self.setting.placement
        model = planning.prepared(
            model, reused=False, whole=not options.restricted, negative=options.negative, placement=placement
        )
        setting = Setting.of(specification, model, placement, options.restricted, negative=options.negative)
        return Analysis.maximising(setting)

    def constrained(self, profiled: bool) -> Setting:
        """The setting for refits from these estimates with a parameter, or if `profiled` a ratio, held."""
        setting = self.setting
        if any(term.to_user is not None for term in self.model.covariance.terms):
            options = setting.options
            setting = Setting.of(
                self.specification, self.model, setting.placement, options.restricted, standardised=False
            )
        options = replace(setting.options, solver="auto", started=True, profiled=profiled, history=0)
        return replace(setting, options=options, problem=setting.problem._replace(max_iterations=np.int32(200)))

    def require_likelihood(self, what: str) -> None:
        if self.method not in ("reml", "ml"):
            raise JaxblockError(f'{what} needs a maximised likelihood, but the method is {self.method!r}. Use "reml".')
