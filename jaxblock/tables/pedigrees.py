"""A pedigree from a file: its first three columns, with or without a row of names."""

import os
import warnings

import pandas as pd

from jaxblock.errors import JaxblockWarning
from jaxblock.tables.careful_reading import Request, read_grid
from jaxblock.tables.grid import Row, text_of
from jaxblock.tables.headers import choose_sheet, find_header
from jaxblock.tables.numerals import numeral
from jaxblock.tables.parquet import is_parquet
from jaxblock.tables.reading import read_table
from jaxblock.tables.sources import TableFile

_NAMES = ["individual (1)", "parent (2)", "parent (3)"]


def read_pedigree_file(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Labels stay as typed."""
    file = TableFile(path)
    if is_parquet(file.read()):
        return read_table(file)
    grid = choose_sheet(file.grids(), [])
    wide = [row for row in grid.rows if len(row.cells) >= 3 and row.cells[0]]
    if not wide:
        raise grid.error("no row has three columns. A pedigree lists each individual, and then its two parents.")
    if _is_data(wide[0], wide[1:]):
        grid.rows = [
            Row(0, [*_NAMES]),
            *(row._replace(cells=row.cells[:3]) for row in grid.rows[grid.rows.index(wide[0]) :]),
        ]
        header = 0
    else:
        header = grid.rows[find_header(grid, [text_of(cell) for cell in wide[0].cells[:3]], None)].number
    # Spellings of an unknown parent may differ in case. Others are compared across the columns later.
    request = Request(_NAMES, False, _NAMES, [], {}, None, "keep", [], header, dict(enumerate(_NAMES, 1)), (), ())
    reading = read_grid(grid, request)
    for doubt in (JaxblockWarning(f"{grid.source}: {each}") for each in reading.doubts):
        if not {option.name for option in doubt.options} & {"missing", "fill_down"}:  # unknown parents look like those
            warnings.warn(doubt, stacklevel=2)
    return reading.frame[_NAMES]


def _is_data(first: Row, others: list[Row]) -> bool:
    """The name of a column is no number, is not repeated, and is nobody's label."""
    cells = [text_of(cell) for cell in first.cells[:3]]
    labels = {text_of(cell) for row in others for cell in row.cells[:3]}
    return len(set(cells)) < 3 or any(numeral(cell) or cell in labels for cell in cells)
