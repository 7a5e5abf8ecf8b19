"""Selection: entries in order of merit, beside the checks, with the chance that each is among the best."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.comparisons import SEPARATED, control_positions
from jaxblock.analysis.fixed.means import Means, reasons
from jaxblock.analysis.fixed.scales import inverse_of, response_covariance
from jaxblock.analysis.notes import label_names, noted
from jaxblock.errors import JaxblockError

FIGURES = ("estimate", "std_error", "rank", "versus_checks", "versus_checks_error", "p_better", "p_top", "selected")
DRAWS_AT_ONCE = 500
NOT_SHRUNK = "differences of fixed entries are not shrunk, so that is too large: make them random for a gain to plan by"


@dataclass(frozen=True)
class Selection:
    checks: Any = None
    fraction: float = 0.1
    lower_is_better: bool = False
    scale: str = "link"
    draws: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.fraction, bool) or not (isinstance(self.fraction, numbers.Real) and 0 < self.fraction <= 1):
            raise JaxblockError(f"⟦fraction=⟧ is {self.fraction!r}. Give the share to select, such as 0.1 for 10%.")
        if not all(isinstance(each, numbers.Integral) and each >= 0 for each in (self.draws, self.seed)):
            raise JaxblockError(f"draws is {self.draws!r} and seed is {self.seed!r}. Give whole numbers from 0.")

    def table(self, analysis: Analysis, means: Means) -> pd.DataFrame:
        """Best first, within each level of `by`. `attrs["gain"]` is a number, or with `by` a list in their order."""
        labels = means.labels.set_axis(label_names(means.labels.columns, FIGURES), axis=1)
        parts, gains = [], []
        for rows in means.groups():
            figures, gain = self._of_group(analysis, means, rows)
            table = noted(pd.concat([labels.iloc[rows], figures.set_axis(rows)], axis=1), _notes(means, rows))
            said = f"the expected gain from the {figures['selected'].sum():,} selected is {gain:.4g}"
            table = noted(table, said if means.functions.random else f"{said}; {NOT_SHRUNK}")
            parts.append(table.sort_values("rank", kind="stable"))
            gains.append(gain)
        found = pd.concat(parts, ignore_index=True)
        found.attrs["gain"] = gains if means.by else gains[0]
        return found

    def _of_group(self, analysis: Analysis, means: Means, rows: np.ndarray) -> tuple[pd.DataFrame, float]:
        functions, inverse = means.functions.subset(rows), inverse_of(analysis, self.scale)
        is_known = functions.estimable
        on_link = np.where(is_known, functions.estimates(analysis), functions.limits)
        covariance = np.asarray(functions.matrices(analysis, "asymptotic").covariance) * is_known * is_known[:, None]
        estimates, reported = on_link, covariance
        sign = -1.0 if self.lower_is_better else 1.0
        direction = sign
        if inverse is not None:
            estimates = inverse.value(on_link)
            reported = response_covariance(analysis, inverse, functions, "asymptotic") * is_known * is_known[:, None]
            direction = sign * np.sign(inverse.slope(on_link[is_known]).sum() or 1)  # a reciprocal turns the order
        is_check = np.zeros(len(rows), bool)
        if self.checks is not None:
            is_check[control_positions(means.levels(rows), self.checks, "checks")] = True
        is_candidate = ~is_check & ~np.isnan(on_link)
        if not is_candidate.any():
            raise JaxblockError(f"No entry can be selected: {_notes(means, rows)[~is_check][0]}.")
        merit = pd.Series(direction * on_link)
        count = max(round(self.fraction * is_candidate.sum()), 1)
        selected = (merit.where(is_candidate).rank(ascending=False, method="first") <= count).to_numpy()
        figures = {
            "estimate": estimates,
            "std_error": np.where(is_known, np.sqrt(np.maximum(reported.diagonal(), 0)), np.nan),
            "rank": merit.round(12).rank(ascending=False, method="min").astype("Int64"),
        }
        if is_check.any():
            figures["versus_checks"], figures["versus_checks_error"] = _versus(estimates, reported, is_check, is_known)
            differences, errors = _versus(on_link, covariance, is_check, is_known)
            with np.errstate(divide="ignore", invalid="ignore"):
                figures["p_better"] = special.ndtr(direction * differences / errors)
        if self.draws:
            own = np.ix_(is_candidate, is_candidate)
            figures["p_top"] = np.full(len(rows), np.nan)
            figures["p_top"][is_candidate] = self._chances_of_top(
                merit[is_candidate].to_numpy(), covariance[own], count
            )
        with np.errstate(invalid="ignore"):
            gain = estimates[selected].mean() - estimates[is_candidate].mean()
        return pd.DataFrame(figures | {"selected": selected}), float(gain)

    def _chances_of_top(self, merit: np.ndarray, covariance: np.ndarray, count: int) -> np.ndarray:
        """The share of joint draws of the true values in which each is among the best `count`."""
        eigenvalues, vectors = np.linalg.eigh(covariance)
        # The symmetric root, since the signs of eigenvectors differ between machines.
        root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))) @ vectors.T
        generator, wins = np.random.default_rng(self.seed), np.zeros(len(merit))
        for first in range(0, self.draws, DRAWS_AT_ONCE):
            size = min(DRAWS_AT_ONCE, self.draws - first)
            drawn = merit + generator.standard_normal((size, len(merit))) @ root
            least = np.partition(drawn, -count, axis=1)[:, -count, None]
            # Entries tie if their variance is zero, and then share the places that are left.
            is_tied = np.isclose(drawn, least, rtol=0, atol=1e-7 * np.abs(root).max())
            is_above = (drawn > least) & ~is_tied
            wins += (is_above + is_tied * (count - is_above.sum(1, keepdims=True)) / is_tied.sum(1, keepdims=True)).sum(
                0
            )
        return wins / self.draws


def _versus(
    estimates: np.ndarray, covariance: np.ndarray, is_check: np.ndarray, is_known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry less the mean of the checks, with its error."""
    weights = is_check / is_check.sum()
    variances = covariance.diagonal() - 2 * covariance @ weights + weights @ covariance @ weights
    has_error = is_known & is_known[is_check].all()
    with np.errstate(invalid="ignore"):
        return estimates - estimates[is_check].mean(), np.where(has_error, np.sqrt(np.maximum(variances, 0)), np.nan)


def _notes(means: Means, rows: np.ndarray) -> np.ndarray:
    functions = means.functions.subset(rows)
    is_infinite = np.isinf(functions.limits) & ~functions.estimable
    notes = np.where(is_infinite, SEPARATED, reasons(functions.estimable, means.empty_cell[rows], means.compared))
    return np.where(notes == "", np.broadcast_to(means.note, len(means.labels))[rows], notes)
