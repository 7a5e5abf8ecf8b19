"""What is read faithfully, but may not be what the typist meant. Each is a warning."""

import re
from collections.abc import Iterator

import pandas as pd

from jaxblock.tables.cells import Column
from jaxblock.tables.grid import Stored, text_of
from jaxblock.tables.numerals import means_missing

_SENTINELS = (-9, -99, -999, -9999, -99.9, -999.9, 999, 9999, 99999)
_QUANTITY = re.compile(r"[<>~]? ?-?(0|[1-9]\d*)[.,]\d+ ?(%|\*| \D+)?")
_SERIAL_NUMBER = re.compile(r"0|[1-9]\d*")


def suspected_sentinels(values: pd.Series) -> pd.Series:
    """A -9 among yields is the missing value of an older program. Each such value, at its first row."""
    marked = values.isin(_SENTINELS)
    found = values[marked].drop_duplicates()
    if found.empty:
        return found
    others = values[~marked].dropna()
    far = ((found < 0) & (others.min() >= 0)) | ((found > 0) & (found > 5 * others.max()))
    return found[far & (len(others) >= 3)]


def doubts_of_numbers(column: Column, values: pd.Series) -> Iterator[str]:
    for index, value in suspected_sentinels(values).items():
        yield (
            f"{column.place(column.cells[index])}, far from its other values. "
            f"If that marks a missing value, give ⟦missing={{{column.name!r}: {value:g}}}⟧."
        )


def doubts_of_labels(column: Column, stated: bool) -> Iterator[str]:
    dates = [cell for cell in column.counts if isinstance(cell, Stored) and cell.date]
    if dates and len(dates) < len(column.words) + len(column.numerals):
        yield (
            f"{column.place(dates[0])}, a date among other labels. The spreadsheet may have converted a label such "
            "as 3-12 or MAR1: format the column as text and retype it."
        )
    quantities = [cell for cell in column.counts if _QUANTITY.fullmatch(text_of(cell))]
    if not stated and column.words and 2 * len(quantities) > len(column.counts):
        yield (
            f"{column.place(column.words[0])}, so it is read as labels, though it looks like measurements. "
            f"Give ⟦labels=[{column.name!r}]⟧ if that is right; otherwise leave only numbers in it."
        )
    texts = {text_of(cell) for cell in column.counts}
    annotated = [cell for cell in column.words if re.search(r"[\t\n]", text_of(cell))]
    for cell in annotated:
        if (first := re.split(r"\s*[\t\n]", text_of(cell))[0]) in texts:
            yield f"{column.place(cell)}, which is kept apart from {first!r}. If the rest is a remark, move it out."
            break
    unnumbered = [cell for cell in column.counts if not _SERIAL_NUMBER.fullmatch(text_of(cell))]
    if stated and 0 < len(unnumbered) < len(column.counts) and all(map(means_missing, unnumbered)):
        yield (
            f"{column.place(unnumbered[0])}, which is kept as a label, though the others are numbers. "
            f"If it marks a missing value, give ⟦missing={{{column.name!r}: {text_of(unnumbered[0])!r}}}⟧."
        )


def doubts_of_gaps(column: Column, stated: bool) -> Iterator[str]:
    """A replicate that is typed only on its first row."""
    starts = [index for index, cell in enumerate(column.cells) if cell]
    if len(starts) < 2 or starts[0] != 0:
        return
    runs = {stop - start for start, stop in zip(starts, [*starts[1:], len(column.cells)], strict=True)}
    if min(runs) > 1 and (stated or len(runs) == 1):
        yield (
            f"column {column.name!r} is empty in row {column.rows[1].number} and under each of its other entries, so "
            f"those rows have no value for it. If an entry holds until the next, give ⟦fill_down=[{column.name!r}]⟧."
        )
