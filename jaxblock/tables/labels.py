"""A column of cells to labels, spelt as they were typed."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from jaxblock.tables.cells import Column, is_numbering
from jaxblock.tables.grid import Cell, Stored, folded, shown, text_of
from jaxblock.tables.numerals import rough_value


def as_labels(column: Column, similar: str, not_labels: Iterable[int] = ()) -> pd.Series:
    """The column as text, missing where it is empty and at the indices `not_labels`."""
    spelling = {cell: text_of(cell) for cell in column.counts}
    if similar != "keep":
        usual: dict[str, Cell] = {}
        for cell, _ in column.counts.most_common():
            other = usual.setdefault(re.sub(r"^(\d+)\.0+$", r"\1", folded(text_of(cell))), cell)
            if text_of(other) != text_of(cell) and similar == "refuse":
                raise column.error(
                    cell,
                    f" but {shown(other)} in row {column.row_of(other)}, which differ only in letter case, spacing or "
                    "a final '.0'. Give similar_labels='merge' if they are one label, or 'keep' if they are two.",
                )
            spelling[cell] = text_of(other)
    labels: list[str | float] = [spelling.get(cell, math.nan) for cell in column.cells]
    for index in not_labels:
        labels[index] = math.nan
    return pd.Series(labels, dtype=None if spelling else object)


def is_measurement(column: Column) -> bool:
    """Whether a column of numbers records something, rather than numbering the plots."""
    values = {rough_value(cell) or 0.0 for cell in column.numerals}
    complete = all(cell in column.numerals for cell in column.cells)
    return not (complete and all(value.is_integer() for value in values) and is_numbering(values))


def written_as_missing(column: Column, measurements: Sequence[Column]) -> list[int]:
    """The indices at which NA is R's missing value and not the name of a variety."""
    if "NA" not in column.counts:
        return []
    indices = [index for index, cell in enumerate(column.cells) if cell == "NA"]
    # Filler plots: nothing was ever measured under that label, and the file says so in the same way.
    recorded = [each for each in measurements if each.counts]
    if recorded and all(each.cells[index] == "NA" for each in recorded for index in indices):
        return indices
    # R quotes every label, and never its missing value.
    grid, at = column.grid, column.position
    others = [row for row, cell in zip(column.rows, column.cells, strict=True) if cell and cell != "NA"]
    if {grid.is_quoted(row, at) for row in others} - {None} == {True}:
        return [index for index in indices if grid.is_quoted(column.rows[index], at) is False]
    return []


def doubts(column: Column, stated: bool) -> Iterator[str]:
    """What is read faithfully, but may not be what the typist meant."""
    dates = [cell for cell in column.counts if isinstance(cell, Stored) and cell.date]
    if dates and len(dates) < len(column.words) + len(column.numerals):
        yield (
            f"{column.place(dates[0])}, a date among other labels. The spreadsheet may have converted a label such "
            "as 3-12 or MAR1: format the column as text and retype it."
        )
    starts = [index for index, cell in enumerate(column.cells) if cell]
    if len(starts) < 2 or starts[0] != 0:
        return
    runs = {stop - start for start, stop in zip(starts, [*starts[1:], len(column.cells)], strict=True)}
    if min(runs) > 1 and (stated or len(runs) == 1):
        yield (
            f"column {column.name!r} is empty in row {column.rows[1].number} and under each of its other entries, so "
            f"those rows have no value for it. If an entry holds until the next, give fill_down=[{column.name!r}]."
        )
