"""The factors of a formula's terms, evaluated on a table: as level codes, or as columns of numbers."""

import contextlib
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, unknown_name, warn
from jaxblock.model.formulas.evaluation import Frozen, columns_of
from jaxblock.model.formulas.functions import Labels
from jaxblock.model.formulas.splines import SmoothingSpline, Surface
from jaxblock.model.formulas.terms import Expression
from jaxblock.tables.frames import as_codes, as_numbers, is_name_of_labels, is_numeric, positions_among, row_name

_RECODED = re.compile(r"((C|ordered|as_ordered|relevel)\()+_c")
_QUANTITY_NAMES = re.compile(r"(^|[\W_])(age|days?|weeks?|months?|stand|counts?|plants|height|weight|size)($|[\W_])")


@dataclass(frozen=True, eq=False)
class Variable:
    """How one factor of a term is read from a table. A categorical one has `levels`."""

    expression: Expression
    levels: pd.Index | None = None
    suffixes: tuple[str, ...] = ("",)  # of its numeric columns, or of the columns of `contrasts`
    contrasts: np.ndarray | None = None  # (levels, levels - 1), where the user chose a coding
    frozen: Any = None  # a `Frozen` expression or a spline, unless it is a plain column
    # If its value in a row depends on other rows, as a rank does: the trial's columns, and its values there.
    table: tuple[pd.DataFrame, np.ndarray] | None = None

    @property
    def name(self) -> str:
        """The column's name where it is a factor made from one column, so that C(dose) is asked for as "dose"."""
        columns = self.expression.columns
        recoded = self.levels is not None and len(columns) == 1 and _RECODED.match(self.expression.code)
        return columns[0] if recoded else self.expression.name

    @property
    def labels(self) -> pd.Index:
        """The levels of a variable that is known to be a factor."""
        assert self.levels is not None
        return self.levels

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """On new rows, none missing: codes (n,), or numbers (n, width)."""
        if self.table is not None:
            return self._looked_up(frame, *self.table)
        if self.frozen is None:
            values = frame[self.expression.column]
        elif self.levels is None:
            return _finite(self.frozen.numbers(columns_of(self.expression, frame)), self.expression, frame)
        else:
            factor = self.frozen.factor(columns_of(self.expression, frame))
            assert factor is not None
            values = factor.labels
        if self.levels is None:
            return as_numbers(values)[:, None]
        codes, labels = as_codes(values)
        known = positions_among(self.levels, labels)
        if (known < 0).any() or (codes < 0).any():
            label = labels[known.argmin()] if (known < 0).any() else np.nan
            raise JaxblockError(
                f"{self.name} = {label!r} was not in the trial, so its fixed effect is unknown. Its levels are: "
                f"{listing(self.levels)}."
            )
        return known[codes]

    def _looked_up(self, frame: pd.DataFrame, trial: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        both = pd.concat([trial, columns_of(self.expression, frame)], ignore_index=True)
        cells = both.groupby(list(both.columns), observed=True).ngroup().to_numpy()
        own, new = cells[: len(trial)], cells[len(trial) :]
        rows = np.full(cells.max() + 1, -1)
        rows[own] = np.arange(len(own))
        if (rows[new] < 0).any() or not np.allclose(values[rows[own]], values):
            raise JaxblockError(
                f"{self.expression.name} depends on the other rows of the table, so it has no value for a new row or "
                "at a mean. Compute it as a column of the table, and name that in the formula."
            )
        return values[rows[new]]


def read_variable(
    expression: Expression, frame: pd.DataFrame, present: np.ndarray, factors: Container[str]
) -> tuple[Variable, np.ndarray]:
    """A variable, and its values on every row: -1 or zero where the row is not `present`."""
    if expression.column is not None:
        column = frame[expression.column]
        if expression.categorical or expression.column in factors or not is_numeric(column):
            if column.dtype.kind in "mM" and not expression.categorical and expression.column not in factors:
                raise JaxblockError(f"Column {column.name!r} holds times. Name it in ⟦factors=⟧, or make it a number.")
            codes, levels = as_codes(column, present)
            return Variable(expression, levels), codes
        return Variable(expression), np.where(present, as_numbers(column), 0)[:, None]
    # As in R, knots and means come from every row that has the columns, though it may lack others and be left out.
    recorded = present | frame[expression.columns].notna().all(axis=1).to_numpy()
    if expression.shares is None and expression.spline is None and (recorded != present).any():
        with contextlib.suppress(JaxblockError):  # a row that is left out must not stop the analysis
            return _evaluated(expression, frame, present, recorded)
    return _evaluated(expression, frame, present, present)


def _evaluated(
    expression: Expression, frame: pd.DataFrame, present: np.ndarray, recorded: np.ndarray
) -> tuple[Variable, np.ndarray]:
    """On the `recorded` rows, of which those that are `present` are kept."""
    rows = frame[recorded]
    columns = columns_of(expression, rows)
    kept = present[recorded]
    if expression.shares is not None:
        shares = np.zeros((len(frame), len(expression.shares.suffixes)))
        shares[present] = expression.shares.numbers(columns)
        return Variable(expression, None, expression.shares.suffixes, None, expression.shares), shares
    frozen = Frozen.of(expression, columns) if expression.spline is None else _spline(expression, columns)
    factor = frozen.factor(columns) if expression.spline is None else None
    if factor is None:
        own = frozen.numbers(columns)[kept]
        values: np.ndarray = np.zeros((len(frame), own.shape[1]))
        values[present] = own
        variable = Variable(expression, None, frozen.suffixes, None, frozen)
        _finite(values, expression, frame)
    else:
        own, levels = _levels(factor._replace(labels=factor.labels[kept]), expression)
        values = np.full(len(frame), -1, np.int32)
        values[present] = own
        variable = Variable(expression, levels, *_coding(factor, levels, expression), frozen)
    by_row = expression.spline is not None or _is_by_row(variable, rows[kept], own)
    return variable if by_row else replace(variable, table=(columns[kept], own)), values


def _spline(expression: Expression, columns: pd.DataFrame) -> Any:
    assert expression.spline is not None
    named = columns.set_axis(expression.columns, axis=1)
    if len(expression.columns) == 1:
        return SmoothingSpline.of(expression.spline, as_numbers(named.iloc[:, 0]), expression.name)
    return Surface.of(expression.spline, named, expression.columns, expression.name)


def _finite(values: np.ndarray, expression: Expression, frame: pd.DataFrame) -> np.ndarray:
    if not np.isfinite(values).all():
        row = row_name(frame, int(np.isfinite(values).all(1).argmin()))
        raise JaxblockError(f"{expression.name} is not a finite number in {row}. Change the function or the value.")
    return values


def _levels(factor: Labels, expression: Expression) -> tuple[np.ndarray, pd.Index]:
    """In the order of the plain factor, unless the user gave another."""
    codes, levels = as_codes(factor.labels)
    order = np.arange(len(levels)) if factor.levels is None else positions_among(levels, factor.levels)
    is_permutation = sorted(order) == list(range(len(levels)))
    if (codes < 0).any() or not is_permutation:
        raise JaxblockError(f"The levels of {expression.name} are not those that occur. List exactly those.")
    if factor.reference is not None:
        (first,) = positions_among(levels, [factor.reference])
        if first < 0:
            raise unknown_name(f"level of {expression.name} called", factor.reference, levels)
        order = np.append(first, order[order != first])
    return order.argsort()[codes].astype(np.int32), levels[order]


def _coding(factor: Labels, levels: pd.Index, expression: Expression) -> tuple[tuple[str, ...], np.ndarray | None]:
    """The suffixes and the matrix of the contrasts, if the user chose any."""
    if factor.contrasts is None:
        return ("",), None
    code = "C(level, contrasts)"
    table = pd.DataFrame({"level": pd.Categorical(levels, levels)})
    try:
        matrix = formulaic.model_matrix(f"1 + {code}", table, context={"contrasts": factor.contrasts})
    except Exception as error:
        reason = str(error.__cause__ or error).splitlines()[0]
        raise JaxblockError(f"{expression.name} cannot be evaluated: {reason}") from None
    return tuple(name.removeprefix(code) for name in matrix.columns[1:]), matrix.to_numpy(float)[:, 1:]


def _is_by_row(variable: Variable, rows: pd.DataFrame, values: np.ndarray) -> bool:
    """Whether some of the rows, out of order, get the values that they had among all."""
    shuffled = np.random.default_rng(0).permutation(len(rows))
    try:
        subsets = (shuffled[: min(len(rows) // 2 + 1, 200)], shuffled[-2:])
        tolerance = 1e-9 * np.abs(values).max(0)
        gaps = (variable.evaluate(rows.iloc[each]) - values[each] for each in subsets)
        return all((np.abs(gap) <= tolerance).all() for gap in gaps)
    except JaxblockError:
        return False


def warn_of_misreading(values: Mapping[Variable, np.ndarray], present: np.ndarray, meant: Container[str]) -> None:
    """Warns of codes taken as a covariate, and of numbers taken as labels, unless the role is known to be `meant`."""
    for variable, value in values.items():
        name = variable.expression.column
        if name is None or name in meant or variable.expression.categorical:
            continue
        if variable.levels is None and _look_like_codes(name, value[present, 0]):
            message = (
                f"{name!r} is numeric, so it is fitted as one slope, but it looks like codes. For a separate effect of "
                f"each value pass ⟦factors=[{name!r}]⟧. If a slope is meant, write I({name})."
            )
        elif variable.levels is not None and _look_like_measurements(variable.levels):
            message = (
                f"{name!r} is text, so each value gets a separate effect, but it looks like measurements. Convert it "
                f"to numbers for a slope. If levels are meant, pass ⟦factors=[{name!r}]⟧."
            )
        else:
            continue
        warn(message)


def _look_like_codes(name: str, values: np.ndarray) -> bool:
    distinct, counts = np.unique(values, return_counts=True)
    are_whole = (distinct == np.round(distinct)).all()
    if len(distinct) < 3 or not are_whole or _QUANTITY_NAMES.search(name.lower()):
        return False
    is_nearly_consecutive = len(distinct) >= 0.75 * (np.ptp(distinct) + 1)
    repeated_run = is_nearly_consecutive and 2 * len(distinct) <= len(values) + 1
    # Treatments are replicated alike, but for checks and lost plots. Measurements have rare values at both ends.
    usual_share = np.bincount(counts).max() / len(counts)
    replicated = usual_share >= 0.75 or (
        distinct[0] in (0, 1) and (usual_share >= 0.5 or counts.max() <= 2 * counts.min())
    )
    return bool(repeated_run and replicated) or is_name_of_labels(name)


def _look_like_measurements(levels: pd.Index) -> bool:
    decimals = sum(isinstance(level, str) and re.fullmatch(r"-?\d*[.,]\d+", level) is not None for level in levels)
    return decimals >= max(5, len(levels) / 2)
