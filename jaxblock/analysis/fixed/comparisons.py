"""Tables of adjusted means, their differences and other contrasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed import multiplicity
from jaxblock.analysis.fixed.contrasts import contrast_weights, independent_rows, level_positions
from jaxblock.analysis.fixed.letters import letter_display
from jaxblock.analysis.fixed.linear import check_level, estimate_table, f_test, t_quantile, with_confidence_limits
from jaxblock.analysis.fixed.means import Means, reasons
from jaxblock.analysis.fixed.scales import inverse_of, transformed_means, transformed_pairs
from jaxblock.analysis.notes import noted
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.memory import require_memory

ADJUSTMENTS = ("none", "tukey", "dunnett", "holm", "bonferroni")
SEPARATED = "separated: the responses put this at infinity"
BYTES_PER_PAIR = 900  # the table, its labels, and the integrals of Tukey's method


@dataclass(frozen=True, eq=False, repr=False)
class Differences:
    """Standard errors of the differences between adjusted means, over the pairs that are estimable."""

    matrix: pd.DataFrame
    minimum: float
    mean: float
    maximum: float
    mean_variance: float
    lsd: float  # the mean least significant difference

    def __repr__(self) -> str:
        return (
            f"Standard error of a difference: minimum {self.minimum:.5g}, mean {self.mean:.5g}, maximum "
            f"{self.maximum:.5g}. Least significant difference: {self.lsd:.5g}."
        )


def means_table(
    analysis: Analysis, means: Means, ddf: str | None, level: float, letters: bool | str, scale: str = "link"
) -> pd.DataFrame:
    check_level(level)
    inverse = inverse_of(analysis, scale)
    table = means.functions.table(analysis, ddf)
    table = pd.concat(
        [means.labels, with_confidence_limits(table, t_quantile(table["df"].to_numpy(), 1 - level))], axis=1
    )
    if letters:
        adjust = letters if isinstance(letters, str) else "tukey"
        shown = np.full(len(table), "", object)
        _check_adjustment(adjust, control=None)
        for rows in means.groups():
            rows = rows[means.functions.estimable[rows]]
            rows = rows[np.argsort(-table["estimate"].to_numpy()[rows], kind="stable")]
            first, second = all_pairs(len(rows))
            tests = _tested(_differences(analysis, means, rows, first, second, ddf)[0], level, adjust, len(rows))
            alike = np.zeros((len(rows), len(rows)), bool)
            alike[first, second] = alike[second, first] = tests["p_value"] >= 1 - level
            shown[rows] = letter_display(alike)
        table["letters"] = shown
    is_infinite = np.isinf(means.functions.limits) & ~means.functions.estimable
    table["estimate"] = np.where(is_infinite, means.functions.limits, table["estimate"])
    if inverse is not None:
        table = transformed_means(analysis, inverse, means.functions, table, ddf)
    notes = np.where(is_infinite, SEPARATED, reasons(means.functions.estimable, means.empty_cell, means.compared))
    return noted(noted(table, notes), means.note)


def all_pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    remedy = "Compare each level with a control, or make the factor random."
    require_memory(BYTES_PER_PAIR * count * (count - 1) / 2, f"All pairs of {count:,} means", remedy)
    first, second = np.triu_indices(count, 1)
    return first, second


def _differences(
    analysis: Analysis, means: Means, rows: np.ndarray, first: np.ndarray, second: np.ndarray, ddf: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """First minus second among these means, and the covariance of the means."""
    functions = means.functions.subset(rows)
    estimates = functions.estimates(analysis)
    matrices = functions.matrices(analysis, ddf)
    variances = matrices.map(lambda m: m[..., first, first] + m[..., second, second] - 2 * m[..., first, second])
    # Rows of unknowns that differ at all differ in a random combination, and there can be millions of pairs.
    marks = functions.unknown @ np.random.default_rng(0).standard_normal((functions.unknown.shape[1], 2))
    estimable = is_estimable(marks[first] - marks[second])
    differences = estimates[first] - estimates[second]
    table = estimate_table(differences, variances, estimable, analysis.inference.negligible_variance)
    return table, matrices.adjusted


def _tested(table: pd.DataFrame, level: float, adjust: str, family: Any = None) -> pd.DataFrame:
    """`family` is the number of means for Tukey's method; for Dunnett's, the comparisons' covariance and controls."""
    used = (table["std_error"] > 0).to_numpy()
    t = (table["estimate"] / table["std_error"].where(used)).to_numpy()
    log_tail = None
    if used.sum() > 1 and adjust == "tukey":
        log_tail = multiplicity.range_tail(family)
    elif used.sum() > 1 and adjust == "dunnett":
        covariance, controls = family
        of_each = [used & (controls == each) for each in np.unique(controls[used])]
        log_tail = multiplicity.tail_of_any([multiplicity.control_tail(covariance[own][:, own]) for own in of_each])
    p_values, multiples = np.full((2, len(table)), np.nan)
    p_values[used], multiples[used] = multiplicity.adjusted(
        t[used], table["df"].to_numpy()[used], level, adjust, log_tail
    )
    return with_confidence_limits(table.assign(t=t, p_value=p_values), multiples)


def _notes_on_holm(table: pd.DataFrame, level: float) -> np.ndarray:
    """For a table on the scale of the analysis."""
    disagree = (table["p_value"] < 1 - level) & (table["lower"] < 0) & (table["upper"] > 0)
    return np.where(disagree, "Holm's test has no interval, and this wider one is Bonferroni's", "")


def _controls(levels: pd.Index, control: Any) -> np.ndarray:
    """A tuple is one level of a combination of factors, if the levels are such."""
    is_one_level = not pd.api.types.is_list_like(control) or (isinstance(control, tuple) and control in levels)
    positions = pd.unique(level_positions(levels, [control] if is_one_level else list(control)))
    if not 0 < len(positions) < len(levels):
        raise JaxblockError("⟦control=⟧ must name some of the levels, and leave others to compare with them.")
    return positions


def _check_adjustment(adjust: str, control: Any) -> None:
    if adjust not in ADJUSTMENTS:
        raise unknown_name("adjustment", adjust, ADJUSTMENTS)
    if adjust == "dunnett" and control is None:
        raise JaxblockError(
            "Dunnett's adjustment compares each level with a control. ⟦Use pairs(control=...)‖Give --control⟧."
        )


def _with_by(table: pd.DataFrame, means: Means, rows: np.ndarray) -> pd.DataFrame:
    return pd.concat(
        [means.labels[means.by].iloc[np.repeat(rows[0], len(table))].reset_index(drop=True), table], axis=1
    )


def pairs_table(
    analysis: Analysis,
    means: Means,
    control: Any,
    ddf: str | None,
    adjust: str | None,
    level: float,
    scale: str = "link",
) -> pd.DataFrame:
    check_level(level)
    inverse = inverse_of(analysis, scale)
    adjust = adjust or ("tukey" if control is None else "dunnett")
    _check_adjustment(adjust, control)
    tables, notes, of_holm = [], [], []
    for rows in means.groups():
        levels = means.levels(rows)
        if control is None:
            first, second = all_pairs(len(rows))
        else:
            controls = _controls(levels, control)
            others = np.delete(np.arange(len(rows)), controls)
            first, second = np.tile(others, len(controls)), np.repeat(controls, len(others))
        table, covariance = _differences(analysis, means, rows, first, second, ddf)
        estimable = table["estimate"].notna().to_numpy()
        family: Any = len(np.union1d(first[estimable], second[estimable]))
        if adjust == "dunnett":
            weights = np.eye(len(rows))[first] - np.eye(len(rows))[second]
            family = weights @ covariance @ weights.T, second
        # As objects, so that a label 1 does not turn into 1.0 when a row is taken out.
        labels = pd.DataFrame({"first": levels[first], "second": levels[second]})
        labels = labels.astype(object) if levels.dtype.kind in "iuf" else labels
        table = _tested(table, level, adjust, family)
        of_holm.append(_notes_on_holm(table, level))
        functions = means.functions.subset(rows)
        kind = ""
        if inverse is not None:
            table, kind = transformed_pairs(analysis, inverse, functions, (first, second), table, ddf)
        tables.append(_with_by(pd.concat([labels, table], axis=1), means, rows))
        own = reasons(estimable, means.empty_cell[rows][first] | means.empty_cell[rows][second], means.compared)
        is_infinite = np.isinf(functions.limits) & ~functions.estimable
        notes.append(np.where(estimable, kind, np.where(is_infinite[first] | is_infinite[second], SEPARATED, own)))
    table = noted(pd.concat(tables, ignore_index=True), np.concatenate(notes))
    return noted(table, np.concatenate(of_holm)) if adjust == "holm" else table


def errors_of_differences(analysis: Analysis, means: Means, ddf: str | None, level: float) -> Differences:
    check_level(level)
    rows = np.arange(len(means.labels))
    pairs = [group[np.array(all_pairs(len(group)))] for group in means.groups()]
    first, second = np.concatenate(pairs, 1)
    table = _differences(analysis, means, rows, first, second, ddf)[0]
    matrix = np.where(np.eye(len(rows)), 0, np.nan)
    matrix[first, second] = matrix[second, first] = errors = table["std_error"]
    labels = pd.MultiIndex.from_frame(means.labels) if means.labels.shape[1] > 1 else pd.Index(means.labels.iloc[:, 0])
    lsd = (errors * t_quantile(table["df"].to_numpy(), 1 - level)).mean()
    figures = (errors.min(), errors.mean(), errors.max(), (errors**2).mean(), lsd)
    return Differences(pd.DataFrame(matrix, labels, labels), *map(float, figures))


def contrast_table(
    analysis: Analysis, means: Means, weights: Any, joint: bool, ddf: str | None, adjust: str, level: float
) -> pd.DataFrame:
    check_level(level)
    allowed = ("none",) if joint else ("none", "holm", "bonferroni")
    if adjust not in allowed:
        raise unknown_name("adjustment for these contrasts called", adjust, allowed)
    tables, notes = [], []
    for rows in means.groups():
        names, matrix = contrast_weights(weights, means.levels(rows))
        functions = means.functions.subset(rows).combined(matrix)
        estimable = functions.estimable
        empty = (matrix != 0) @ means.empty_cell[rows]
        if joint:
            basis, offsets = independent_rows(functions, matrix)
            table = pd.DataFrame([f_test(analysis, basis, ddf, offsets)])
            estimable = np.array([estimable.all()])
            empty = np.array([empty.any()])
        else:
            table = _tested(functions.table(analysis, ddf), level, adjust)
            table.insert(0, "contrast", names)
        tables.append(_with_by(table, means, rows))
        of_holm = _notes_on_holm(table, level) if adjust == "holm" else ""
        is_infinite = (matrix != 0) @ (np.isinf(means.functions.subset(rows).limits))
        own = np.where(
            is_infinite.any() if joint else is_infinite, SEPARATED, reasons(estimable, empty, means.compared)
        )
        notes.append(np.where(estimable, of_holm, own))
    return noted(pd.concat(tables, ignore_index=True), np.concatenate(notes))
