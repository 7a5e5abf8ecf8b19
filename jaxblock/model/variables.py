"""The factors of a formula's terms, evaluated on a table: as level codes, or as columns of numbers."""

import re
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, JaxblockWarning, listing
from jaxblock.model.formula import Expression
from jaxblock.tables.frames import as_codes, as_numbers, is_numeric, positions_among, row_name

_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "asin": np.arcsin, "log1p": np.log1p}
_LABEL_NAMES = re.compile(r"(gen|geno|genotype|treat|treatment|trt|variety|entry|line|block|rep|replicate|site|env)s?")


@dataclass(frozen=True, eq=False)
class Variable:
    """How one factor of a term is read from a table. A categorical one has `levels`."""

    expression: Expression
    levels: pd.Index | None = None
    suffixes: tuple[str, ...] = ("",)  # of its numeric columns, or of the columns of `contrasts`
    contrasts: np.ndarray | None = None  # (levels, levels - 1), where the user chose a coding
    spec: Any = None  # formulaic's memory of how the expression was evaluated

    @property
    def name(self) -> str:
        """The column's name where it is a factor made from one column, so that C(dose) is asked for as "dose"."""
        columns = self.expression.columns
        recoded = self.levels is not None and len(columns) == 1 and self.expression.code.startswith("C(_c")
        return columns[0] if recoded else self.expression.name

    @property
    def labels(self) -> pd.Index:
        """The levels of a variable that is known to be a factor."""
        assert self.levels is not None
        return self.levels

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """On new rows, none missing: codes (n,), or numbers (n, width)."""
        column = self.expression.column
        if self.levels is None and column is not None:
            return as_numbers(frame[column])[:, None]
        if self.levels is None or self.name not in frame:
            matrix = _matrix(self.spec, self.expression, frame, np.ones(len(frame), bool))[0]
            return matrix if self.levels is None else matrix.argmax(1)
        codes = positions_among(self.levels, frame[self.name])
        if (codes < 0).any():
            raise JaxblockError(
                f"{self.name} = {frame[self.name].iloc[int(codes.argmin())]!r} was not in the trial, so its fixed "
                f"effect is unknown. Its levels are: {listing(self.levels)}."
            )
        return codes


def read_variable(
    expression: Expression, frame: pd.DataFrame, present: np.ndarray, factors: Container[str]
) -> tuple[Variable, np.ndarray]:
    """A variable, and its values on every row: -1 or zero where the row is not `present`."""
    if expression.column is not None:
        column = frame[expression.column]
        if expression.categorical or expression.column in factors or not is_numeric(column):
            if column.dtype.kind in "mM" and not expression.categorical and expression.column not in factors:
                raise JaxblockError(f"Column {column.name!r} holds times. Name it in factors=, or make it a number.")
            codes, levels = as_codes(column, present)
            return Variable(expression, levels), codes
        return Variable(expression), np.where(present, as_numbers(column), 0)[:, None]
    matrix, spec = _matrix(formulaic.Formula("0 + " + expression.code), expression, frame, present)
    kind, state = spec.encoder_state[expression.code]
    if kind.name != "CATEGORICAL":
        return Variable(expression, None, _suffixes(spec, expression), None, spec), matrix
    codes = np.where(present, matrix.argmax(1), -1).astype(np.int32)
    coded, coded_spec = _matrix(formulaic.Formula("1 + " + expression.code), expression, frame, present)
    if (matrix.sum(1) != present).any() or not matrix.any(0).all():
        raise JaxblockError(f"The levels of {expression.name} are not those that occur. List exactly those.")
    contrasts = coded[matrix.argmax(0), 1:]
    return Variable(
        expression, pd.Index(state["categories"]), _suffixes(coded_spec, expression)[1:], contrasts, spec
    ), codes


def _suffixes(spec: Any, expression: Expression) -> tuple[str, ...]:
    return tuple(name.removeprefix(expression.code) for name in spec.column_names)


def _matrix(spec: Any, expression: Expression, frame: pd.DataFrame, present: np.ndarray) -> tuple[np.ndarray, Any]:
    columns = {alias: frame[name][present].reset_index(drop=True) for alias, name in expression.aliases}
    for alias, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[alias] = column.cat.remove_unused_categories()
        elif is_numeric(column) and not expression.code.startswith("C("):
            columns[alias] = pd.Series(as_numbers(column))  # whole numbers would overflow in powers
    try:
        with np.errstate(all="ignore"):
            found = spec.get_model_matrix(pd.DataFrame(columns), context=_FUNCTIONS, output="numpy", na_action="ignore")
    except Exception as error:
        reason = str(error.__cause__ or error).splitlines()[0]
        raise JaxblockError(f"{expression.name} cannot be evaluated: {reason}") from None
    matrix = np.zeros((len(frame), found.shape[1]))
    matrix[present] = found
    if not np.isfinite(matrix).all():
        row = row_name(frame.index, int(np.isfinite(matrix).all(1).argmin()))
        raise JaxblockError(f"{expression.name} is not a finite number in {row}. Change the function or the value.")
    return matrix, found.model_spec


def warn_of_misreading(values: Mapping[Variable, np.ndarray], present: np.ndarray, meant: Container[str]) -> None:
    """Warns of codes taken as a covariate, and of numbers taken as labels, unless the role is known to be `meant`."""
    for variable, value in values.items():
        name = variable.expression.column
        if name is None or name in meant or variable.expression.categorical:
            continue
        if variable.levels is None and _look_like_codes(name, value[present, 0]):
            message = (
                f"{name!r} is numeric, so it is fitted as one slope, but it looks like codes. For a separate effect of "
                f"each value pass factors=[{name!r}]. If a slope is meant, write I({name})."
            )
        elif variable.levels is not None and _look_like_measurements(variable.levels):
            message = (
                f"{name!r} is text, so each value gets a separate effect, but it looks like measurements. Convert it "
                f"to numbers for a slope. If levels are meant, pass factors=[{name!r}]."
            )
        else:
            continue
        warnings.warn(message, JaxblockWarning, stacklevel=5)


def _look_like_codes(name: str, values: np.ndarray) -> bool:
    distinct = np.unique(values)
    if len(distinct) < 3 or (distinct != np.round(distinct)).any():
        return False
    repeated_run = 2 * len(distinct) <= len(values) + 1 and len(distinct) >= 0.75 * (np.ptp(distinct) + 1)
    return bool(repeated_run or _LABEL_NAMES.fullmatch(name.lower()))


def _look_like_measurements(levels: pd.Index) -> bool:
    decimals = sum(isinstance(level, str) and re.fullmatch(r"-?\d*[.,]\d+", level) is not None for level in levels)
    return decimals >= max(5, len(levels) / 2)
