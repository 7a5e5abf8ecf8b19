"""A labelled square matrix, such as a kinship, from a file."""

import os

import numpy as np
import pandas as pd

from jaxblock.tables.decoding import is_garbled
from jaxblock.tables.grid import shown, text_of
from jaxblock.tables.numerals import numeral
from jaxblock.tables.sources import read_content, read_grids

_SHAPE = "A matrix needs a row of labels, and under it a row for each label: the label, then all of its numbers."


def read_matrix(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The cell in the corner may hold anything or, as R writes it, be absent. Labels stay as typed."""
    grids = list(read_grids(read_content(path), os.fspath(path)).values())
    grid, *others = [each for each in grids if each.rows] or grids
    if others:
        raise grid.error("other sheets are filled too. Save the matrix in a file of its own.")
    filled = ((row.number, [cell for cell in row.cells if cell]) for row in grid.rows)
    rows = [(number, cells) for number, cells in filled if len(cells) > 1]  # a lone cell is a title or a note
    if len(rows) < 2:
        raise grid.error(f"no matrix was found. {_SHAPE}")
    (top, header), *body = rows
    if len(header) - len(body) not in (0, 1):
        raise grid.error(f"row {top} has {len(header)} labels, and {len(body)} rows follow it. {_SHAPE}")
    # No kinship runs to thousands, so any comma in a number is the decimal mark.
    mark = "," if any("," in text_of(cell) for _, cells in body for cell in cells[1:]) else "."
    values = np.empty((len(body), len(body)))
    for index, (number, (label, *cells)) in enumerate(body):
        if grid.guessed_encoding and is_garbled(text_of(label)):
            raise grid.error(f'row {number} has the label {shown(label)}. Save the file as "CSV UTF-8".')
        if len(cells) != len(body):
            raise grid.error(f"row {number} has {len(cells)} values, and there are {len(body)} rows. {_SHAPE}")
        for at, cell in enumerate(cells):
            found = numeral(cell)
            if found is None or (value := found.value(mark)) is None or (mark == "," and _has_point(cell)):
                raise grid.error(
                    f"row {number} has {shown(cell)}, which is not a number with the decimal mark {mark!r}. Correct it."
                )
            values[index, at] = value
    labels = [text_of(cells[0]) for _, cells in body]
    return pd.DataFrame(values, labels, [text_of(cell) for cell in header[-len(body) :]])


def _has_point(cell: object) -> bool:
    return isinstance(cell, str) and "." in cell
