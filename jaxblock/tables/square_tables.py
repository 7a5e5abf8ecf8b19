"""A symmetric matrix from the tables that people keep it in: square, one triangle, or a row for each pair."""

import re

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.memory import require_memory
from jaxblock.tables.frames import as_codes, as_numbers, positions_among, refuse_rounded_labels, row_name


def as_square(what: str, table: pd.DataFrame) -> pd.DataFrame:
    """With both triangles, and its columns in the order of its rows."""
    if table.shape[1] == len(table) + 1 and (_order_of_columns(table.columns[1:], table.iloc[:, 0]) >= 0).all():
        table = table.iloc[:, 1:].set_axis(pd.Index(table.iloc[:, 0]))
    elif table.shape[1] == 3 and (len(table) != 3 or (_order_of_columns(table.columns, table.index) < 0).all()):
        return _from_pairs(what, table) if len(table) >= 3 else _in_order(what, table)
    return _with_both_triangles(what, _in_order(what, table))


def _order_of_columns(columns: pd.Index, labels: pd.Index | pd.Series) -> np.ndarray:
    order = positions_among(columns, pd.Index(labels))
    if (order >= 0).all():
        return order
    as_r_spells = positions_among(columns, map(_as_r_name, labels))
    return np.maximum(order, as_r_spells)


def _as_r_name(label: object) -> str:
    """R's read.csv rewrites the names of columns, and leaves those of rows: 7-B becomes X7.B."""
    name = re.sub(r"[^\w.]", ".", str(label))
    return name if name[:1].isalpha() else f"X{name}"


def _in_order(what: str, table: pd.DataFrame) -> pd.DataFrame:
    refuse_rounded_labels(table.index.to_series(name="labels") if table.index.nlevels == 1 else pd.Series())
    for labels in (table.index, table.columns):
        if labels.has_duplicates:
            raise JaxblockError(f"{what} lists {listing(labels[labels.duplicated()])} twice. Keep one.")
    order = _order_of_columns(table.columns, table.index)
    if table.shape[0] != table.shape[1] or (order < 0).any():
        raise JaxblockError(
            f"{what} has {len(table)} rows and {table.shape[1]} columns, which must carry the same labels. Rows "
            f"without a column: {listing(table.index[order < 0]) or 'none'}. Set the labels as its index. Or give "
            "three columns: two labels, and their value."
        )
    ordered = table if (order == np.arange(len(order))).all() else table.iloc[:, order]
    return ordered.set_axis(table.index, axis=1)


def _with_both_triangles(what: str, table: pd.DataFrame) -> pd.DataFrame:
    try:
        values = table.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return table  # the check of a covariance matrix says what is wrong
    if np.isnan(values).any():
        return pd.DataFrame(np.where(np.isnan(values), values.T, values), table.index, table.index)
    # Reading the first row and column alone rules out nearly every full matrix.
    if len(values) < 2 or (values[0, 1:].any() and values[1:, 0].any()):
        return table
    above = np.triu(values, 1)
    below = np.tril(values, -1)
    if above.any() == below.any():
        return table
    message = f"{what} has only zeros on one side of its diagonal, so it is read as one triangle of a symmetric matrix."
    warn(f"{message} To say so, fill both triangles alike.")
    return pd.DataFrame(values + above.T + below.T, table.index, table.index)


def _from_pairs(what: str, table: pd.DataFrame) -> pd.DataFrame:
    """Two labels and a value in each row. A pair that is not listed has the value 0."""
    if re.search(r"inv|giv", str(table.columns[2]), re.IGNORECASE):
        raise JaxblockError(
            f"{what} has the column {table.columns[2]!r}, which suggests an inverse. Give the matrix itself."
        )
    both = pd.concat([table.iloc[:, side].astype(object) for side in (0, 1)], ignore_index=True)
    codes, labels = as_codes(both.rename("labels"))
    first, second = codes.reshape(2, -1)
    values = as_numbers(table.iloc[:, 2])
    if (incomplete := (first < 0) | (second < 0) | np.isnan(values)).any():
        row = row_name(table, int(incomplete.argmax()))
        raise JaxblockError(f"{what} has three columns, and {row} lacks a label or its value. Fill it in.")
    lacking = np.setdiff1d(np.arange(len(labels)), first[first == second])
    if len(lacking):
        raise JaxblockError(
            f"{what} has three columns, which are read as two labels and their value. No row pairs "
            f"{listing(labels[lacking])} with itself. Add the diagonal, or give a square table with the same labels "
            "on both sides."
        )
    require_memory(
        24 * len(labels) ** 2, f"{what}, of order {len(labels):,},", "Leave out the rows that are not needed."
    )
    matrix = np.full((len(labels), len(labels)), np.nan)
    matrix[first, second] = values
    if (differs := matrix[first, second] != values).any():
        one, other = labels[first[differs][0]], labels[second[differs][0]]
        raise JaxblockError(f"{what} has two values for {one} and {other}. Keep one.")
    labels = labels.rename(None)
    return pd.DataFrame(np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix)), labels, labels)
