"""The tests of markers beside one fit: exact where that is quick, and otherwise at the fit's variances."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.core.inference import marker_tests
from jaxblock.core.inference.marker_tests import WIDTH, Held, MarkerContrasts, MarkerTests
from jaxblock.core.linalg.effects import Effect
from jaxblock.core.systems import choice
from jaxblock.core.systems.model import Fixed
from jaxblock.errors import collecting
from jaxblock.memory import require_memory
from jaxblock.runtime.placement import Placement, on_host
from jaxblock.status import is_answer
from jaxblock.studies.scan.lines import Lines

COLUMNS_AT_ONCE = 128  # of Z, that P is applied to


@dataclass
class Tester:
    analysis: Analysis
    lines: Lines
    placement: Placement
    size: int  # of a chunk, to which each is padded

    @functools.cached_property
    def method(self) -> str:
        model, options = self.analysis.model, self.analysis.likelihood.options
        if model.family is not None:
            return "score"
        terms = model.covariance.terms
        has_one_term = len(terms) == 1 and self.lines.term == 0 and not terms[0].has_sparse_inverse
        is_plain = model.covariance.components_only and model.held is None and not options.negative
        return "exact" if has_one_term and is_plain and self.analysis.method in ("reml", "ml") else "held"

    @property
    def df(self) -> float:
        """With the variances held there is one degree of freedom for each line, less the mean and the marker."""
        of_residual = float(self.analysis.system.least_squares.df) - 1
        return {"score": np.inf, "exact": of_residual, "held": min(of_residual, len(self.lines.labels) - 2)}[
            self.method
        ]

    @functools.cached_property
    def held(self) -> Held:
        count, inference = len(self.lines.labels), self.analysis.inference
        require_memory(32 * count**2, f"The precision of {count:,} lines", "Scan fewer lines.")
        if self.lines.term is not None and not self.analysis.model.covariance.terms[self.lines.term].has_sparse_inverse:
            precision = inference.term_precision(self.lines.term, full=True)
        else:
            units = np.pad(np.eye(count), ((0, 0), (0, -count % COLUMNS_AT_ONCE)))
            projected = (
                inference.projected_each(self.lines.effect.times(each).T)
                for each in np.split(units, units.shape[1] // COLUMNS_AT_ONCE, 1)
            )
            precision = np.concatenate([self.lines.effect.totals(each.T) for each in projected], 1)[:, :count]
        return Held(precision, self.lines.effect.totals(inference.plot_scores()))

    @functools.cached_property
    def _contrasts(self) -> tuple[np.ndarray, MarkerContrasts]:
        """With the matrix that gives those of a marker."""
        with on_host():
            loadings, eigenvalues, y, error_squares = choice.canonical_form(
                self.analysis.model, self.analysis.system, self.analysis.inference.y
            )
        return loadings, MarkerContrasts(eigenvalues, y, error_squares, self.df + 1)

    @functools.cached_property
    def _on_device(self) -> Any:
        """The large matrices stay there."""
        with self.placement.scope():
            return jax.device_put(self._contrasts[0] if self.method == "exact" else self.held)

    @functools.cached_property
    def _usual_information(self) -> float:
        """On a marker of variance 1 that has nothing to do with the model."""
        return float((self._contrasts[0] ** 2).sum() if self.method == "exact" else self.held.precision.trace())

    def padded(self, dosages: np.ndarray) -> np.ndarray:
        extra = self.size - dosages.shape[1]
        return (np.pad(dosages, ((0, 0), (0, extra))) if extra else dosages).astype(self.placement.dtype, copy=False)

    def tests(self, dosages: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and errors, which are NaN for a marker that the fixed effects explain."""
        if self.method == "exact":
            genetic, residual = self.analysis.params
            found = self._exact(dosages, self._contrasts[1].place_of(genetic / residual if residual > 0 else np.inf))
        else:
            found = self._run(marker_tests.held, [self._on_device], dosages)
        least = np.finfo(self.placement.dtype).eps ** 0.6 * self._usual_information * np.maximum(variances, 0.01)
        is_tested = found.information > least
        return np.where(is_tested, found.estimate, np.nan), np.where(is_tested, found.std_error, np.nan)

    def _run(self, program: Any, shared: list[Any], dosages: np.ndarray) -> MarkerTests:
        with self.placement.scope():
            found = program(*shared, self.padded(dosages))
        return MarkerTests(*(np.array(each, float)[: dosages.shape[1]] for each in found))

    def _exact(self, dosages: np.ndarray, centre: float, sides: tuple[int, ...] = (-1, 1)) -> MarkerTests:
        """A marker whose best ratio lies beyond the window goes on to the next."""
        contrasts = self._contrasts[1]
        centre = float(np.clip(centre, contrasts.ends[0] + WIDTH / 2, contrasts.ends[1] - WIDTH / 2))
        window, goes_on = contrasts.window(centre)
        found = self._run(marker_tests.exact, [window, self._on_device], dosages)
        for side in (side for side in sides if goes_on[side > 0]):
            if (beyond := (found.edge == side) & (dosages != dosages[0]).any(0)).any():
                further = self._exact(dosages[:, beyond], centre + side * (WIDTH - 1), (side,))
                found.estimate[beyond], found.std_error[beyond] = further.estimate, further.std_error
        return found

    def in_full(self, dosages: np.ndarray) -> tuple[float, float, float] | None:
        """The estimate, its error and its degrees of freedom, from a fit with this one marker; if that converges."""
        model = self.analysis.model
        # Less its regression on the other fixed effects, which changes no test and keeps the columns well conditioned.
        column = model.least_squares().residuals(self.lines.effect.times(dosages))
        with collecting():
            larger = self.analysis.related(
                self.analysis.specification, replace(model, fixed=_with_column(model.fixed, column, model.present))
            )
            row = sparse.eye_array(len(larger.estimates), format="csr")[[-1]]
            table = Functions(row, np.zeros((1, 0)), np.zeros(1)).table(larger, None)
        return tuple(table.iloc[0]) if is_answer(larger.status) else None


def _with_column(fixed: Fixed, column: np.ndarray, present: np.ndarray) -> Fixed:
    """As the last of the covariates."""
    factors = [each for each in fixed.effects if each.values is None]
    columns = [*(each.values for each in fixed.effects if each.values is not None), column[:, None]]
    covariates = Effect(present.astype(np.int32) - 1, np.concatenate(columns, 1), 1)
    recoding = np.pad(fixed.recoding, ((0, 1), (0, 1)))
    recoding[-1, -1] = 1
    return Fixed((*factors, covariates), recoding, np.append(fixed.order, np.int32(len(recoding) - 1)))
