"""A labelled matrix, such as a kinship, from a file."""

import os
import re

import numpy as np
import pandas as pd

from jaxblock.tables.decoding import is_garbled
from jaxblock.tables.grid import Cell, Row, Sheet, shown, text_of
from jaxblock.tables.numerals import means_missing, numeral
from jaxblock.tables.parquet import is_parquet
from jaxblock.tables.reading import read_table
from jaxblock.tables.sources import TableFile

_SHAPE = (
    "A matrix needs a row for each label: the label, then all of its numbers or one triangle of them. "
    "Or give three columns: two labels, and their value."
)


def read_matrix(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A square table, with NaN for a triangle that is left out; or three columns. Labels stay as typed.

    The cell in the corner may hold anything or, as R writes it, be absent. Labels may stand on one side alone.
    """
    file = TableFile(path)
    if is_parquet(file.read()):
        return read_table(file)
    grids = list(file.grids().values())
    grid, *others = [each for each in grids if each.rows] or grids
    if others:
        raise grid.error("other sheets are filled too. Save the matrix in a file of its own.")
    if re.search(r"\.s?giv(\.\w+)?$", os.fspath(path), re.IGNORECASE):
        raise grid.error(
            "a file of this name holds the inverse of a kinship. Use ⟦Relationship.from_inverse‖--inverse⟧."
        )
    rows = [row for row in grid.rows if sum(map(bool, row.cells)) > 1]  # a lone cell is a title or a note
    if len(rows) < 2:
        raise grid.error(f"no matrix was found. {_SHAPE}")
    has_three_columns = all(len(_filled(row)) == 3 for row in rows)
    # The rows of a square matrix have distinct labels.
    first_labels = {row.cells[0] for row in rows} | {""}
    if has_three_columns and len(rows) > 2 and len(first_labels) <= len(rows):
        return _pairs(grid, rows)
    return _square(grid, rows)


def read_triplets(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Three columns: two labels as they were typed, and a number."""
    file = TableFile(path)
    if is_parquet(file.read()):
        return read_table(file)
    grid = max(file.grids().values(), key=lambda each: len(each.rows))
    rows = [row for row in grid.rows if sum(map(bool, row.cells)) > 1]
    rows = [row for row in rows if not row.line.lstrip().startswith(("!", "#"))]
    for row in rows:
        if len(_filled(row)) != 3:
            raise grid.error(f"row {row.number} has {len(_filled(row))} values. Give a row, a column and a value.")
    if not rows:
        raise grid.error("no matrix was found. Give a row, a column and a value on each line.")
    return _pairs(grid, rows)


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell]


def _pairs(grid: Sheet, rows: list[Row]) -> pd.DataFrame:
    named = numeral(_filled(rows[0])[2]) is None
    body = rows[named:]
    values = _numbers(grid, [row._replace(cells=_filled(row)[2:]) for row in body])
    first, second = ([text_of(_filled(row)[side]) for row in body] for side in (0, 1))
    table = pd.DataFrame({"first": first, "second": second, "value": np.concatenate(values)})
    if named:
        table.columns = [text_of(cell) for cell in _filled(rows[0])]
    return table


def _square(grid: Sheet, rows: list[Row]) -> pd.DataFrame:
    header = [text_of(cell) for cell in _filled(rows[0])]
    body = rows[1:]
    sides = {text_of(_filled(row)[0]) for row in body}
    widest = max(len(_filled(row)) for row in rows)
    if widest == len(rows) + 1 and not sides & set(header[1:]):  # labels down the side alone
        header = [text_of(_filled(row)[0]) for row in rows]
        body = rows
    if len(header) - len(body) not in (0, 1):
        raise grid.error(f"row {rows[0].number} has {len(header)} labels, and {len(body)} rows follow it. {_SHAPE}")
    starts_with_numbers = all(numeral(_filled(row)[0]) for row in body)
    if widest == len(body) and sides.isdisjoint(header) and starts_with_numbers:
        labels = header  # along the top alone
        body = [row._replace(cells=_filled(row)) for row in body]
    else:
        labels = [text_of(_filled(row)[0]) for row in body]
        for row, label in zip(body, labels, strict=True):
            if grid.guessed_encoding and is_garbled(label):
                raise grid.error(f'row {row.number} has the label {shown(label)}. Save the file as "CSV UTF-8".')
        body = [row._replace(cells=_filled(row)[1:]) for row in body]
    return pd.DataFrame(_placed(grid, body), labels, header[-len(body) :])


def _placed(grid: Sheet, body: list[Row]) -> np.ndarray:
    """The rows are all whole, or make up the lower or the upper triangle."""
    size = len(body)
    given = [row._replace(cells=[cell for cell in row.cells if not means_missing(cell)]) for row in body]
    lengths = [len(row.cells) for row in given]
    is_lower = lengths == list(range(1, size + 1))
    is_upper = lengths == list(range(size, 0, -1))
    body = given if is_lower or is_upper else body
    matrix = np.full((size, size), np.nan)
    for index, (row, values) in enumerate(zip(body, _numbers(grid, body), strict=True)):
        if len(values) != size and not (is_lower or is_upper):
            raise grid.error(f"row {row.number} has {len(values)} values, and there are {size} rows. {_SHAPE}")
        first = index if is_upper else 0
        matrix[index, first : first + len(values)] = values
    return matrix


def _numbers(grid: Sheet, rows: list[Row]) -> list[np.ndarray]:
    # No kinship runs to thousands, so any comma in a number is the decimal mark.
    has_comma = any("," in text_of(cell) for row in rows for cell in row.cells)
    mark = "," if has_comma else "."

    def value_of(row: Row, cell: Cell) -> float:
        found = numeral(cell)
        value = None if found is None else found.value(mark)
        if value is None or (mark == "," and isinstance(cell, str) and "." in cell):
            raise grid.error(
                f"row {row.number} has {shown(cell)}, which is not a number with the decimal mark {mark!r}. Correct it."
            )
        return value

    return [np.array([value_of(row, cell) for cell in row.cells]) for row in rows]
