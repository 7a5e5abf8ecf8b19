"""Markers in an array, in a table, or in a file that is small enough to be read whole."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.frames import as_numbers, is_numeric
from jaxblock.tables.inputs import as_frame, column_names
from jaxblock.tables.markers.source import MarkerChunk, MarkerSource
from jaxblock.tables.mixed_columns import with_numbers_read
from jaxblock.tables.reading import read_table

_LABELS = re.compile(
    r"(?i)(\w+[_. ])?i?id|taxa|lines?|gen(o(type)?)?|name|animal|sample|individual|unnamed: 0|column_1"
)
OF_PLINK = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]


def is_array(given: Any) -> bool:
    return isinstance(given, list) or (hasattr(given, "ndim") and not hasattr(given, "columns"))


def of_table(given: Any, lines: Any, ploidy: int) -> MarkerSource:
    if not is_array(given):
        table = _labelled(given, ploidy)
    elif lines is None:
        raise JaxblockError("The markers need labels. Give pandas.DataFrame(counts, index=individuals), or ⟦lines=⟧.")
    elif np.ndim(given) != 2 or len(given) != len(lines):
        raise JaxblockError(
            f"The markers have shape {np.shape(given)}. Give a row for each of the {len(lines):,} lines."
        )
    else:
        table = pd.DataFrame(given if isinstance(given, np.ndarray) else np.asarray(given), pd.Index(lines), copy=False)

    def chunks(size: int) -> Iterator[MarkerChunk]:
        for first in range(0, table.shape[1], size):
            own = table.iloc[:, first : first + size]
            yield MarkerChunk(pd.DataFrame(index=own.columns), _counts(own))

    return MarkerSource(table.index, table.shape[1], chunks)


def _labelled(markers: Any, ploidy: int) -> pd.DataFrame:
    """With the individuals as its index."""
    is_file = isinstance(markers, str | os.PathLike)
    if is_file:
        markers = read_table(markers)
    table = markers if isinstance(markers, pd.DataFrame) else as_frame(markers, column_names(markers))
    if list(table.columns[: len(OF_PLINK)]) == OF_PLINK:
        return table.iloc[:, len(OF_PLINK) :].set_axis(pd.Index(table["IID"]).rename(None))
    if table.shape[1] > 1 and _holds_labels(table.iloc[:, 0], ploidy):
        return table.iloc[:, 1:].set_axis(pd.Index(table.iloc[:, 0]).rename(None))
    if is_file:
        raise JaxblockError(
            f"The first column of the markers, {table.columns[0]!r}, holds no labels. Give each individual one row, "
            "which begins with its label."
        )
    return table


def _holds_labels(column: pd.Series, ploidy: int) -> bool:
    if _LABELS.fullmatch(str(column.name)):
        return True
    if not column.is_unique or column.isna().any():
        return False
    # Each individual has its own value, which whole counts could not give so many.
    numbers = with_numbers_read(column)
    if not is_numeric(numbers):
        return True
    are_whole = bool((as_numbers(numbers) % 1 == 0).all())
    return are_whole and len(column) > ploidy + 2


def _counts(table: pd.DataFrame) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(table.dtypes)):
        return table.to_numpy()
    is_plain = np.array([dtype.kind in "iufb" for dtype in table.dtypes])
    counts = np.empty(table.shape)
    counts[:, is_plain] = table.loc[:, is_plain].to_numpy(float, na_value=np.nan)
    for position in np.flatnonzero(~is_plain):
        column = with_numbers_read(table.iloc[:, position])
        if not is_numeric(column):
            word = next(cell for cell in column.dropna() if not isinstance(cell, float | int))
            raise JaxblockError(
                f"The column {column.name!r} of the markers holds {word!r}. Give the count of one allele, such as 0, 1 "
                "or 2, with a row for each individual. Only the first column may hold labels: drop any others."
            )
        counts[:, position] = as_numbers(column)
    return counts
