"""Tables of means, their differences and other contrasts. The means are of a fixed or a random factor, or slopes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed import multiplicity
from jaxblock.analysis.fixed.contrasts import contrast_weights, independent_rows, level_positions, spacing_of
from jaxblock.analysis.fixed.letters import letter_display
from jaxblock.analysis.fixed.linear import (
    Functions,
    check_level,
    estimate_table,
    f_test,
    t_quantile,
    with_confidence_limits,
)
from jaxblock.analysis.fixed.means import Means, reasons
from jaxblock.analysis.fixed.multiplicity import Extreme
from jaxblock.analysis.fixed.scales import (
    as_ratios,
    inverse_of,
    response_covariance,
    transformed_means,
    transformed_pairs,
)
from jaxblock.analysis.notes import noted
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.memory import require_memory
from jaxblock.model.formulas.transformations import Inverse

ADJUSTMENTS = ("none", "tukey", "dunnett", "holm", "bonferroni", "fdr")
SIDES = {"two-sided": 0, "greater": 1, "less": -1}
WITHOUT_INTERVALS = {"holm": "Holm's test", "fdr": "the false discovery rate"}
SEPARATED = "separated: the responses put this at infinity"
BYTES_PER_PAIR = 900  # the table, its labels, and the integrals of Tukey's method
MANY_PAIRS = 1000


@dataclass(frozen=True)
class Testing:
    """How a family of comparisons is tested."""

    level: float
    adjust: str
    side: int = 0  # 1 if only a high estimate is significant, -1 if only a low one

    @classmethod
    def of(
        cls, level: float, adjust: str, side: str = "two-sided", allowed: tuple[str, ...] = ADJUSTMENTS
    ) -> "Testing":
        check_level(level)
        if side not in SIDES:
            raise unknown_name("side", side, SIDES)
        if adjust not in allowed:
            raise unknown_name(
                "adjustment" if allowed == ADJUSTMENTS else "adjustment for these contrasts called", adjust, allowed
            )
        if adjust == "tukey" and SIDES[side]:
            raise JaxblockError('Tukey\'s method is two-sided. Give a ⟦control=⟧, or ⟦adjust="holm"⟧.')
        return cls(level, adjust, SIDES[side])

    def is_alike(self, table: pd.DataFrame, means: int) -> np.ndarray:
        """Whether each difference is not significant. Among a million, few are near enough to need their p-value."""
        is_clear = table[["estimate", "std_error", "df"]].notna().all(axis=None) and (table["std_error"] > 0).all()
        if self.adjust not in ("none", "tukey") or len(table) < MANY_PAIRS or self.level < 0.9 or not is_clear:
            return (self.tested(table, means)["p_value"] >= 1 - self.level).to_numpy()
        # So far in the tail, the critical value falls as the degrees of freedom rise.
        grid = pd.DataFrame({"estimate": np.geomspace(1, 100, 2000), "std_error": 1.0})
        with_most, with_fewest = (self.tested(grid.assign(df=df), means) for df in table["df"].agg(["max", "min"]))
        least = grid["estimate"][with_most["p_value"] >= 1 - self.level].to_numpy().max(initial=0)
        most = grid["estimate"][with_fewest["p_value"] < 1 - self.level].to_numpy().min(initial=np.inf)
        sizes = (table["estimate"].abs() / table["std_error"]).to_numpy()
        alike, is_near = sizes <= least, (sizes > least) & (sizes < most)
        is_near[:2] = True  # one test alone would not be adjusted
        alike[is_near] = self.tested(table[is_near], means)["p_value"] >= 1 - self.level
        return alike

    def tested(self, table: pd.DataFrame, family: Any = None) -> pd.DataFrame:
        """`family` is the number of means for Tukey's method; for Dunnett's, the comparisons' covariance and controls.

        Both limits are finite: see `opened`.
        """
        used = (table["std_error"] > 0).to_numpy()
        t = (table["estimate"] / table["std_error"].where(used)).to_numpy()
        extreme = None
        if used.sum() > 1 and self.adjust == "tukey":
            extreme = Extreme(multiplicity.range_tail(family))
        elif used.sum() > 1 and self.adjust == "dunnett":
            covariance, controls = family
            of_each = [used & (controls == each) for each in np.unique(controls[used])]
            extreme = Extreme.of_controls([covariance[own][:, own] for own in of_each], bool(self.side))
        p_values, multiples = np.full((2, len(table)), np.nan)
        p_values[used], multiples[used] = multiplicity.adjusted(
            (self.side or 1) * t[used],
            table["df"].to_numpy()[used],
            self.level,
            self.adjust,
            extreme,
            2 - abs(self.side),
        )
        table = with_confidence_limits(table.assign(t=t, p_value=p_values), multiples)
        if self.adjust not in WITHOUT_INTERVALS:
            return table
        disagree = (table["p_value"] < 1 - self.level) & (table["lower"] < 0) & (table["upper"] > 0)
        note = f"{WITHOUT_INTERVALS[self.adjust]} has no interval, and this wider one is Bonferroni's"
        return noted(table, np.where(disagree, note, ""))

    def opened(self, table: pd.DataFrame, least: float = -np.inf) -> pd.DataFrame:
        """With no limit on the side that is not tested."""
        ends = {1: {"upper": np.inf}, -1: {"lower": least}}.get(self.side, {})
        return table.assign(**{name: table[name].mask(table[name].notna(), end) for name, end in ends.items()})

    def on_link(self, inverse: Inverse | None, estimates: np.ndarray) -> "Testing":
        """A side is meant on the scale that is reported, and a reciprocal turns it round."""
        is_falling = inverse is not None and np.nansum(inverse.slope(estimates)) < 0
        return replace(self, side=-self.side) if is_falling else self


def means_table(
    analysis: Analysis, means: Means, ddf: str | None, level: float, letters: bool | str, scale: str = "link"
) -> pd.DataFrame:
    check_level(level)
    inverse = inverse_of(analysis, scale)
    table = means.functions.table(analysis, ddf)
    table = with_confidence_limits(table, t_quantile(table["df"].to_numpy(), 1 - level))
    table = pd.concat([means.labels, table], axis=1)
    if letters:
        testing = Testing.of(level, letters if isinstance(letters, str) else "tukey")
        table["letters"] = _letters(analysis, means, table["estimate"].to_numpy(), ddf, testing)
    is_infinite = np.isinf(means.functions.limits) & ~means.functions.estimable
    table["estimate"] = np.where(is_infinite, means.functions.limits, table["estimate"])
    if inverse is not None:
        table = transformed_means(analysis, inverse, means.functions, table, ddf)
    notes = np.where(is_infinite, SEPARATED, reasons(means.functions.estimable, means.empty_cell, means.compared))
    return noted(noted(table, notes), means.note)


def _letters(analysis: Analysis, means: Means, estimates: np.ndarray, ddf: str | None, testing: Testing) -> np.ndarray:
    if means.functions.random is not None:
        raise JaxblockError(
            f"{means.compared[0]!r} is random, so its means are predictions, which are shrunk. Leave out ⟦letters=⟧ "
            "and use ⟦select()‖--select⟧, or make it fixed."
        )
    _require_control(testing.adjust, None)
    shown = np.full(len(estimates), "", object)
    for rows in means.groups():
        rows = rows[means.functions.estimable[rows]]
        rows = rows[np.argsort(-estimates[rows], kind="stable")]
        first, second = all_pairs(len(rows))
        table = differences(analysis, means.functions.subset(rows), first, second, ddf)[0]
        alike = np.zeros((len(rows), len(rows)), bool)
        alike[first, second] = alike[second, first] = testing.is_alike(table, len(rows))
        shown[rows] = letter_display(alike)
    return shown


def all_pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    remedy = "Compare each level with a control, or make the factor random."
    require_memory(BYTES_PER_PAIR * count * (count - 1) / 2, f"All pairs of {count:,} means", remedy)
    first, second = np.triu_indices(count, 1)
    return first, second


def differences(
    analysis: Analysis, functions: Functions, first: np.ndarray, second: np.ndarray, ddf: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """First minus second among these means, and the covariance of the means."""
    estimates = functions.estimates(analysis)
    matrices = functions.matrices(analysis, ddf)
    variances = matrices.map(lambda m: m[..., first, first] + m[..., second, second] - 2 * m[..., first, second])
    # Rows of unknowns that differ at all differ in a random combination, and there can be millions of pairs.
    marks = functions.unknown @ np.random.default_rng(0).standard_normal((functions.unknown.shape[1], 2))
    estimable = is_estimable(marks[first] - marks[second])
    negligible = analysis.inference.negligible_variance if functions.random is None else None
    return estimate_table(estimates[first] - estimates[second], variances, estimable, negligible), matrices.adjusted


def control_positions(levels: pd.Index, control: Any, option: str = "control") -> np.ndarray:
    """A tuple is one level of a combination of factors, if the levels are such."""
    is_one_level = not pd.api.types.is_list_like(control) or (isinstance(control, tuple) and control in levels)
    positions = pd.unique(level_positions(levels, [control] if is_one_level else list(control)))
    if not 0 < len(positions) < len(levels):
        raise JaxblockError(f"⟦{option}=⟧ must name some of the levels, and leave others to compare with them.")
    return positions


def _require_control(adjust: str, control: Any) -> None:
    if adjust == "dunnett" and control is None:
        raise JaxblockError(
            "Dunnett's adjustment compares each level with a control. ⟦Use pairs(control=...)‖Give --control⟧."
        )


def usual_adjustment(control: Any, side: str) -> str:
    return "dunnett" if control is not None else "tukey" if side == "two-sided" else "holm"


def _with_by(table: pd.DataFrame, means: Means, rows: np.ndarray) -> pd.DataFrame:
    return pd.concat(
        [means.labels[means.by].iloc[np.repeat(rows[0], len(table))].reset_index(drop=True), table], axis=1
    )


def _joined(tables: list[pd.DataFrame], notes: list[np.ndarray]) -> pd.DataFrame:
    """One under another. These notes come before any that the tests have left."""
    table = pd.concat(tables, ignore_index=True)
    of_tests = table.pop("note").fillna("").to_numpy() if "note" in table else ""
    return noted(noted(table, np.concatenate(notes)), of_tests)


def pairs_table(
    analysis: Analysis, means: Means, control: Any, ddf: str | None, testing: Testing, scale: str = "link"
) -> pd.DataFrame:
    inverse = inverse_of(analysis, scale)
    _require_control(testing.adjust, control)
    tables, notes = [], []
    for rows in means.groups():
        levels, functions = means.levels(rows), means.functions.subset(rows)
        if control is None:
            first, second = all_pairs(len(rows))
        else:
            controls = control_positions(levels, control)
            others = np.delete(np.arange(len(rows)), controls)
            first, second = np.tile(others, len(controls)), np.repeat(controls, len(others))
        table, covariance = differences(analysis, functions, first, second, ddf)
        estimable = table["estimate"].notna().to_numpy()
        family: Any = len(np.union1d(first[estimable], second[estimable]))
        if testing.adjust == "dunnett":
            weights = np.eye(len(rows))[first] - np.eye(len(rows))[second]
            family = weights @ covariance @ weights.T, second
        # As objects, so that a label 1 does not turn into 1.0 when a row is taken out.
        labels = pd.DataFrame({"first": levels[first], "second": levels[second]})
        labels = labels.astype(object) if levels.dtype.kind in "iuf" else labels
        table = testing.on_link(inverse, functions.estimates(analysis)).tested(table, family)
        kind = ""
        if inverse is not None:
            table, kind = transformed_pairs(analysis, inverse, functions, (first, second), table, ddf)
        table = testing.opened(table, 0 if inverse and inverse.ratio else -np.inf)
        tables.append(_with_by(pd.concat([labels, table], axis=1), means, rows))
        own = reasons(estimable, means.empty_cell[rows][first] | means.empty_cell[rows][second], means.compared)
        is_infinite = np.isinf(functions.limits) & ~functions.estimable
        notes.append(np.where(estimable, kind, np.where(is_infinite[first] | is_infinite[second], SEPARATED, own)))
    return _joined(tables, notes)


def contrast_table(
    analysis: Analysis, means: Means, weights: Any, joint: bool, ddf: str | None, testing: Testing, scale: str
) -> pd.DataFrame:
    inverse = inverse_of(analysis, scale)
    if joint and (inverse is not None or testing.side):
        raise JaxblockError(
            "A joint test has no side, and is on the scale of the analysis. Leave out ⟦side=⟧ and ⟦scale=⟧."
        )
    tables, notes = [], []
    for rows in means.groups():
        names, matrix = contrast_weights(weights, means.levels(rows))
        own = means.functions.subset(rows)
        estimable, empty = own.combined(matrix).estimable, (matrix != 0) @ means.empty_cell[rows]
        is_infinite = (matrix != 0) @ np.isinf(own.limits)
        if joint:
            table, kind = _joint_test(analysis, own, matrix, ddf), ""
            estimable, empty = np.array([estimable.all()]), np.array([empty.any()])
            is_infinite = np.array([is_infinite.any()])
        else:
            table, kind = _contrasts(analysis, own, matrix, ddf, testing, inverse)
            table.insert(0, "contrast", names)
            estimable = table["estimate"].notna().to_numpy()
        if isinstance(weights, str) and spacing_of(means.levels(rows)) is None:
            kind = "; ".join(filter(None, [kind, "the levels are no numbers, and are taken as equally spaced"]))
        tables.append(_with_by(table, means, rows))
        notes.append(
            np.where(estimable, kind, np.where(is_infinite, SEPARATED, reasons(estimable, empty, means.compared)))
        )
    return _joined(tables, notes)


def _joint_test(analysis: Analysis, means: Functions, matrix: np.ndarray, ddf: str | None) -> pd.DataFrame:
    if means.random is not None:
        raise JaxblockError("Predictions are shrunk, so they have no joint test. Test the term's variance with lrt().")
    rows, offsets = independent_rows(means.combined(matrix), matrix)
    return pd.DataFrame([f_test(analysis, rows, ddf, offsets)])


def _contrasts(
    analysis: Analysis, means: Functions, matrix: np.ndarray, ddf: str | None, testing: Testing, inverse: Inverse | None
) -> tuple[pd.DataFrame, str]:
    """With what they are, if that is not plain."""
    table = means.combined(matrix).table(analysis, ddf)
    if inverse is None:
        return testing.opened(testing.tested(table)), ""
    if inverse.ratio is not None and (np.abs(matrix.sum(1)) <= 1e-9 * np.abs(matrix).sum(1)).all():
        on_link = testing.on_link(inverse, means.estimates(analysis))
        return testing.opened(as_ratios(inverse, on_link.tested(table)), 0), inverse.ratio
    # By the delta method, with the degrees of freedom of the tangent.
    estimates = means.estimates(analysis)
    table = means.combined(matrix * inverse.slope(estimates)).table(analysis, ddf)
    table["estimate"] = np.where((matrix != 0) @ ~means.estimable, np.nan, matrix @ inverse.value(estimates))
    variances = (matrix @ response_covariance(analysis, inverse, means, ddf) * matrix).sum(1)
    table["std_error"] = 0 * table["estimate"] + np.sqrt(np.maximum(variances, 0))
    return testing.opened(testing.tested(table)), "of the means on the scale of the response"
