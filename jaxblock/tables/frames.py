"""The columns of a data frame, as numbers and as level codes."""

import decimal
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, unknown_name

_LABEL_NAMES = re.compile(r"(gen|geno|genotype|treat|treatment|trt|variety|entry|line|block|rep|replicate|site|env)s?")
_DIGITS = re.compile(r"([0-9]+)")
_PRINTED_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.0|\.[0-9]*[1-9])?")


class FileRows:
    """The rows of a file, as a spreadsheet numbers them. It travels in the `attrs` of the frame that a model reads."""

    def __init__(self, numbers: np.ndarray, sheets: Sequence[str] | None = None) -> None:
        self.numbers, self.sheets = numbers, sheets

    def __deepcopy__(self, _: object) -> "FileRows":  # which pandas calls at every step
        return self


def file_rows(table: pd.DataFrame | pd.Series) -> np.ndarray | None:
    """Of each row, if the table is from a file."""
    found = table.attrs.get(FileRows.__name__)
    return None if found is None else found.numbers[table.index.get_level_values(0)]


def row_name(table: pd.DataFrame | pd.Series, position: int) -> str:
    """A row of the user's table, for a message."""
    if (rows := file_rows(table)) is not None:
        sheets = table.attrs[FileRows.__name__].sheets
        place = "the file" if sheets is None else f"sheet {sheets[table.index.get_level_values(0)[position]]!r}"
        return f"row {rows[position]} of {place}"
    label = table.index[position]
    counted = f"data row {position + 1}"
    return counted if isinstance(label, numbers.Integral) and label == position else f"{counted} (index {label})"


def is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column)
        if kind in ("mixed", "mixed-integer"):  # a database gives decimals, and an edit may put a float among them
            return all(_is_number(cell) or isinstance(cell, decimal.Decimal) for cell in column.dropna())
        return kind in ("integer", "floating", "mixed-integer-float", "decimal")
    return column.dtype.kind in "iuf" or str(column.dtype).startswith("decimal")


def refuse_rounded_labels(column: pd.Series) -> None:
    """Floating point holds about 16 digits, or 7 in single precision, so longer labels have been changed."""
    if column.dtype.kind == "f":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        limit = 2.0 ** (24 if "32" in str(column.dtype) else 53)
    elif column.dtype == object and pd.api.types.infer_dtype(column) not in ("string", "integer"):
        values = np.array([cell if isinstance(cell, float) else 0.0 for cell in column])
        limit = 2.0**53
    else:
        return
    if (rounded := np.isfinite(values) & (np.abs(values) >= limit)).any():
        position = int(rounded.argmax())
        raise JaxblockError(
            f"Column {column.name!r} holds labels as floating-point numbers, and {values[position]:.0f} in "
            f"{row_name(column, position)} has too many digits for that. Read the labels again as text, as with "
            "pandas.read_csv(path, dtype=str), or give the path of the file."
        )


def as_numbers(column: pd.Series) -> np.ndarray:
    """float64, with NaN where missing. Text and infinities are refused."""
    if not (is_numeric(column) or column.dtype.kind == "b" or column.isna().all()):
        present = column.notna().to_numpy()
        words = present & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
        position = int(np.argmax(words if words.any() else present))
        raise JaxblockError(
            f"Column {column.name!r} must hold numbers, but {row_name(column, position)} holds "
            f"{column.iloc[position]!r}. Convert the column, with NaN for a missing value, or read it by jb.read_table."
        )
    plain = column if column.dtype.kind != "O" else column.astype(object).where(column.notna(), np.nan)
    values = plain.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(values).any():
        raise JaxblockError(
            f"Column {column.name!r} is infinite in {row_name(column, int(np.isinf(values).argmax()))}. "
            "Correct the value, or make it NaN to leave the plot out."
        )
    return values


def as_codes(column: pd.Series, present: np.ndarray | None = None) -> tuple[np.ndarray, pd.Index]:
    """Level codes, -1 where missing or not `present`, and the levels that occur.

    A categorical keeps its order. Other levels are sorted, with digits read as numbers: B2 comes before B10. Beside
    numbers, a number's own spelling as text is that number: "7" is 7, and "007" is not.
    """
    codes, uniques = column.factorize()
    labels = uniques.tolist()
    if any(isinstance(label, float) and abs(label) >= 2**24 for label in labels):
        refuse_rounded_labels(column)
    has_numbers = any(map(_is_number, labels))
    has_text = any(isinstance(label, str) for label in labels)
    if has_numbers and has_text:
        labels = [as_number(label) for label in labels]
        first: dict[Hashable, int] = {}
        codes = np.array([*(first.setdefault(label, code) for code, label in enumerate(labels)), -1])[codes]
    if present is not None:
        codes = np.where(present, codes, -1)
    used = np.flatnonzero(np.bincount(codes + 1, minlength=len(labels) + 1)[1:]).tolist()
    if isinstance(uniques, pd.CategoricalIndex):
        keys = uniques.codes
    elif all(_is_number(as_number(label)) for label in labels):
        keys = [as_number(label) for label in labels]
    else:
        keys = [_natural_order(label) for label in labels]
    used.sort(key=keys.__getitem__)
    recode = np.full(len(labels) + 1, -1, np.int32)
    recode[used] = np.arange(len(used))
    levels = [labels[code] for code in used]
    are_whole = all(_is_number(level) and level % 1 == 0 for level in levels)
    if are_whole and all(abs(level) < 2**53 for level in levels):
        levels = [int(level) for level in levels]  # one missing label makes pandas store whole numbers as floats
    return recode[codes], pd.Index(levels, name=column.name, tupleize_cols=False)


def _is_number(label: Hashable) -> bool:
    return isinstance(label, numbers.Real) and not isinstance(label, bool)


def as_number(label: Hashable) -> Any:
    """The number that prints as this text, or else the label itself."""
    if not (isinstance(label, str) and _PRINTED_NUMBER.fullmatch(label)):
        return label
    return float(label) if "." in label else int(label)


def doses_of(name: str, levels: Iterable[Any], most: float = 12) -> np.ndarray | None:
    """The levels as numbers, if they are quantities whose order matters. Entries and blocks may be numbered too."""
    values = [as_number(each) for each in levels]
    are_doses = all(map(_is_number, values)) and len(values) <= most and not is_name_of_labels(name)
    return np.array(values, float) if are_doses else None


def is_name_of_labels(name: str) -> bool:
    return _LABEL_NAMES.fullmatch(name.lower()) is not None


def _natural_order(label: Hashable) -> tuple[Any, ...]:
    if isinstance(label, numbers.Real):
        return 0, label
    parts: list[Any] = _DIGITS.split(str(label))
    parts[1::2] = map(int, parts[1::2])
    return 1, parts, str(label)


def combine(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Codes for the combinations that occur, sorted by the first factor, and each one's codes (cells, factors)."""
    present = np.all([each >= 0 for each in codes], 0)
    combined = np.zeros(int(present.sum()), np.int64)
    for each in codes:
        keys = combined * (int(each.max(initial=0)) + 1) + each[present]
        _, first, combined = np.unique(keys, return_index=True, return_inverse=True)
    result = np.full(len(present), -1, np.int32)
    result[present] = combined
    return result, np.stack([each[present][first] for each in codes], 1)


def group_levels(
    frame: pd.DataFrame, grouping: Sequence[str], present: np.ndarray | None
) -> tuple[np.ndarray, pd.Index]:
    """Codes and labels of the combinations of columns that occur."""
    codes, levels = zip(*(as_codes(frame[name], present) for name in grouping), strict=True)
    if len(grouping) == 1:
        return codes[0], levels[0]
    combined, cells = combine(list(codes))
    return combined, pd.MultiIndex(levels, cells.T, names=grouping, verify_integrity=False)


def rows_at(column: pd.Series, chosen: Sequence[Any], strict: bool = True) -> np.ndarray:
    """Which rows have one of the chosen levels. If `strict`, each of those must occur."""
    codes, levels = as_codes(column)
    positions = positions_among(levels, chosen)
    if strict and (positions < 0).any():
        raise unknown_name(f"level of {column.name} called", chosen[int(positions.argmin())], levels)
    return np.isin(codes, positions[positions >= 0])


def positions_among(levels: pd.Index, labels: Iterable[Any]) -> np.ndarray:
    """Where each label stands among `levels`, or -1. A number also matches the text that it prints as."""
    if isinstance(labels, pd.Index) and levels.nlevels == labels.nlevels == 1 and levels.is_unique:
        exact = levels.get_indexer(labels)
        if (exact >= 0).all():
            return exact.astype(np.int32)
    lookup: dict[Any, int] = {}
    for spelling in (as_number, str, lambda level: level):  # a later one is a closer match
        lookup |= {spelling(level): position for position, level in enumerate(levels)}
    numeric = {level: position for position, level in enumerate(levels) if _is_number(level)}

    def position(label: Any) -> int:
        return lookup.get(label, lookup.get(str(label), numeric.get(as_number(label), -1)))

    return np.array([position(label) for label in labels], np.int32)


def recoded(codes: np.ndarray, labels: Iterable[Any], levels: pd.Index) -> np.ndarray:
    """Codes of `labels` as codes of `levels`. The code -1, for no level, stays."""
    return np.append(positions_among(levels, labels), np.int32(-1))[codes]


def from_arrow(table: Any) -> pd.DataFrame:
    """Whole numbers with gaps would become floats, so those with too many digits for that stay whole."""
    frame = table.to_pandas(ignore_metadata=True)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if "int" in str(column.type) and frame[name].dtype.kind == "f" and frame[name].abs().max() >= 2**53:
            frame[name] = pd.Series(column.to_pylist(), dtype=object)
    return frame
