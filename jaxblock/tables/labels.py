"""A column of cells to labels, spelt as they were typed."""

import math
import re

import pandas as pd

from jaxblock.tables.cells import Column
from jaxblock.tables.grid import Cell, folded, shown, text_of

# Left by pasting from a terminal, a web page or a chat. Trimming has taken the escape off a leading colour code.
_MARKUP = re.compile(r"(\x1b|^)\[[\d;]+m|</?(b|i|u|em|strong|span)>|&nbsp;")
_HARD_SPACES = str.maketrans("\xa0\u202f", "  ")


def as_labels(column: Column, similar: str) -> pd.Series:
    """The column as text, missing where it is empty."""
    spelling = {cell: text_of(cell) for cell in column.counts}
    if similar != "keep":
        usual: dict[str, Cell] = {}
        for cell, _ in column.counts.most_common():
            other = usual.setdefault(_normalised(text_of(cell)), cell)
            # Nobody tells two labels apart by a space that does not break.
            alike = text_of(other).translate(_HARD_SPACES) == text_of(cell).translate(_HARD_SPACES)
            if not alike and similar == "refuse":
                raise column.error(
                    cell,
                    f" but {shown(other)} in row {column.row_of(other)}, which differ only in letter case, spacing, "
                    "typography or a final '.0'. Give ⟦similar_labels='merge'⟧ if they are one label, or "
                    "⟦similar_labels='keep'⟧ if they are two.",
                )
            spelling[cell] = text_of(other)
    labels: list[str | float] = [spelling.get(cell, math.nan) for cell in column.cells]
    for index in _missing_in_r(column):
        labels[index] = math.nan
    return pd.Series(labels, dtype=None if spelling else object)


def _normalised(label: str) -> str:
    plain = re.sub(r"^\*\*(.+)\*\*$", r"\1", _MARKUP.sub("", label))
    return re.sub(r"^(\d+)\.0+$", r"\1", folded(plain))


def _missing_in_r(column: Column) -> list[int]:
    """The indices at which NA is not the name of a variety: R quotes every label, and never its missing value."""
    if "NA" not in column.counts:
        return []
    quoted = [column.grid.is_quoted(row, column.position) for row in column.rows]
    if {each for each, cell in zip(quoted, column.cells, strict=True) if cell and cell != "NA"} - {None} != {True}:
        return []
    return [index for index, cell in enumerate(column.cells) if cell == "NA" and quoted[index] is False]
