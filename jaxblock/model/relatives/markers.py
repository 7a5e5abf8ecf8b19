"""A genomic kinship from a table of markers."""

import math
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.memory import require_memory
from jaxblock.tables.frames import as_numbers, is_numeric
from jaxblock.tables.inputs import as_frame, column_names
from jaxblock.tables.mixed_columns import with_numbers_read

_LABELS = re.compile(
    r"(?i)(\w+[_. ])?i?id|taxa|lines?|gen(o(type)?)?|name|animal|sample|individual|unnamed: 0|column_1"
)
_HIGH_MARKS = (5, 9, 99, 255, 999, 9999)
MOST_PLOIDY = 12
_OF_PLINK = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]


def genomic_kinship(
    markers: Table, ploidy: int = 2, *, missing: float | Iterable[float] = (), centred: bool = False
) -> pd.DataFrame:
    """The genomic relationship matrix of VanRaden's first method: ZZ' / (ploidy · Σ p(1 - p)).

    Allele frequencies are those of these individuals, and a missing count is given its marker's mean.

    Parameters
    ----------
    markers
        A table or the path of a file, with a row for each individual and counts of one allele. The labels are its
        first column, or else its index.
    ploidy
        The highest count.
    missing
        Numbers that stand for a missing call, such as -9 or 5. NaN always does.
    centred
        Whether the counts are given less half the ploidy, as in the coding -1, 0, 1.

    Returns
    -------
    pandas.DataFrame
        A labelled square matrix, for `kinship=`.

    Raises
    ------
    JaxblockError
        If a count is out of range, an individual has no call, or no marker varies.

    Examples
    --------
    >>> import pandas as pd
    >>> import jaxblock as jb
    >>> markers = pd.DataFrame([[0, 2, 1], [2, 0, 1]], index=["A", "B"])
    >>> jb.genomic_kinship(markers).round(2).to_numpy().tolist()
    [[1.33, -1.33], [-1.33, 1.33]]
    """
    table = _labelled(markers, ploidy)
    size = 8 * len(table) * (len(table) + 3 * table.shape[1])
    require_memory(size, f"The kinship of {len(table):,} individuals", "Leave out some individuals or markers.")
    counts = _counts(table)
    marks = np.atleast_1d(missing if np.isscalar(missing) else list(missing))  # type: ignore[arg-type]
    if marks.dtype.kind not in "iuf":
        raise JaxblockError(f"missing is {missing!r}. Give the numbers that stand for a missing call, such as -9.")
    counts = np.where(np.isin(counts, marks), np.nan, counts)
    _refuse_out_of_range(counts, table, ploidy, centred)
    _check_calls(counts, table.index)
    counts += centred * ploidy / 2
    means = np.nansum(counts, 0) / np.maximum((~np.isnan(counts)).sum(0), 1)
    deviations = np.nan_to_num(counts - means)
    variance = (means * (1 - means / ploidy)).sum()
    if not deviations.any():
        raise JaxblockError("No marker differs among the individuals. Give markers that segregate.")
    kinship = deviations @ deviations.T
    kinship /= variance
    return pd.DataFrame(kinship, table.index, table.index, copy=False)


def _labelled(markers: Any, ploidy: int) -> pd.DataFrame:
    """With the individuals as its index."""
    if isinstance(markers, np.ndarray | list):
        raise JaxblockError("The markers need labels. Give pandas.DataFrame(counts, index=individuals).")
    is_file = isinstance(markers, str | os.PathLike)
    if is_file:
        from jaxblock.tables.reading import read_table

        markers = read_table(markers)
    table = markers if isinstance(markers, pd.DataFrame) else as_frame(markers, column_names(markers))
    if list(table.columns[: len(_OF_PLINK)]) == _OF_PLINK:
        return table.iloc[:, len(_OF_PLINK) :].set_axis(pd.Index(table["IID"]).rename(None))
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
    is_plain = np.array([dtype.kind in "iufb" for dtype in table.dtypes])
    if is_plain.all():
        return table.to_numpy(float, na_value=np.nan)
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


def _refuse_out_of_range(counts: np.ndarray, table: pd.DataFrame, ploidy: int, centred: bool) -> None:
    lowest = -ploidy / 2 if centred else 0
    outside = (counts < lowest) | (counts > lowest + ploidy)
    if not outside.any():
        return
    row, column = np.unravel_index(outside.argmax(), outside.shape)
    raise JaxblockError(
        f"Marker counts run from {np.nanmin(counts):g} to {np.nanmax(counts):g}, outside {lowest:g} to "
        f"{lowest + ploidy:g}: {table.index[row]} has {counts[row, column]:g} for {table.columns[column]!r}. "
        f"{_advice(np.unique(counts[~np.isnan(counts)]), ploidy, centred)}"
    )


def _advice(values: np.ndarray, ploidy: int, centred: bool) -> str:
    """From the distinct values."""
    # A mark for a missing call stands apart from the run of counts.
    is_mark = (values <= -5) | (np.isin(values, _HIGH_MARKS) & (values > ploidy) & ~np.isin(values - 1, values))
    marks = list(values[is_mark])
    counts = values[~is_mark]
    advice = []
    low = counts.min(initial=0)
    high = counts.max(initial=0)
    if len(marks) > 3 or high > MOST_PLOIDY:
        return "Keep only the labels and the counts of one allele, with a row for each individual."
    if low < 0 and high <= -low + 0.5:
        if -low > ploidy / 2:
            advice.append(f"For centred dosages pass ⟦ploidy={2 * math.ceil(-low)}⟧ and ⟦centred=True⟧.")
        elif not centred:
            advice.append(f"Add {ploidy / 2:g} to a coding of {low:g}, 0, {-low:g}, or pass ⟦centred=True⟧.")
    else:
        marks += [value for value in counts if value < 0 and value % 1 == 0]
        if centred and high > ploidy / 2:
            advice.append("They are not centred: leave out ⟦centred=True⟧.")
        if high > ploidy:
            advice.append(f"For dosages of a polyploid pass ⟦ploidy={2 * math.ceil(high / 2)}⟧.")
        if high == ploidy + 1:
            marks.append(high)
    if marks:
        given = listing(f"{mark:g}" for mark in marks)
        given = given if len(marks) == 1 else f"[{given}]"
        advice.append(f"If {given} marks a missing call, pass ⟦missing={given}⟧.")
    return " ".join(advice) or "Clip imputed dosages to that range."


def _check_calls(counts: np.ndarray, labels: pd.Index) -> None:
    """A missing call is given the mean, which shrinks the individual's variance, and so its prediction error."""
    called = ~np.isnan(counts)
    shares = called.sum(1) / max(called.any(0).sum(), 1)
    if (shares == 0).any():
        raise JaxblockError(
            f"Every marker of {listing(labels[shares == 0])} is missing, so nothing is known of its relatives. "
            "Drop it from the markers and from the trial, or genotype it."
        )
    if (shares < 0.5).any():
        message = (
            f"Most markers of {listing(labels[shares < 0.5])} are missing and are given their means, so its prediction "
            "will seem more certain than it is. Impute them, or drop it."
        )
        warn(message)
