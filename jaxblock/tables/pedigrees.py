"""A pedigree from a file or a frame, as a table of labels with all of its columns."""

import os
from typing import Any

import pandas as pd

from jaxblock.errors import JaxblockWarning, marked, warn
from jaxblock.tables.careful_reading import Request, read_grid
from jaxblock.tables.comments import is_marked
from jaxblock.tables.grid import Row, Sheet, text_of
from jaxblock.tables.headers import choose_sheet, column_names, find_header
from jaxblock.tables.inputs import as_frame
from jaxblock.tables.inputs import column_names as names_of_table
from jaxblock.tables.numerals import numeral
from jaxblock.tables.parquet import is_parquet
from jaxblock.tables.pedigree_columns import names_both_parents
from jaxblock.tables.reading import read_table
from jaxblock.tables.sources import TableFile

_SEARCHED_ROWS = 100


def pedigree_table(given: Any) -> pd.DataFrame:
    if isinstance(given, str | os.PathLike):
        file = TableFile(given)
        if is_parquet(file.read()):
            return read_table(file)
        return _from_grid(choose_sheet(file.grids(), []))
    if not isinstance(given, pd.DataFrame):
        return as_frame(given, names_of_table(given))
    table = given.loc[:, ~given.columns.duplicated()] if given.columns[3:].has_duplicates else given
    # The individuals may be the index.
    has_labels = table.index.nlevels == 1 and table.index.name not in [None, *table.columns]
    is_short = table.shape[1] == 2 and not isinstance(table.index, pd.RangeIndex)
    table = table.rename_axis(table.index.name or "individual").reset_index() if has_labels or is_short else table
    return as_frame(table, table.columns)


def _from_grid(grid: Sheet) -> pd.DataFrame:
    """Labels stay as typed. No individual's begins as a comment does."""
    grid.comments = sorted([*grid.comments, *(row for row in grid.rows if is_marked(row.line))])
    grid.rows = [row for row in grid.rows if not is_marked(row.line)]
    wide = [row for row in grid.rows if _is_wide(row)]
    if not wide:
        raise grid.error("no row has three columns. A pedigree lists each individual, and then its two parents.")
    header = _header(grid, wide)
    if header is None:
        grid.rows = grid.rows[grid.rows.index(wide[0]) :]
        grid.rows.insert(0, header := Row(0, [*_names_in_comment(grid)]))
    body = grid.rows[grid.rows.index(header) + 1 :]
    titles = column_names(grid, header, body, {}) if body else []
    names: dict[int, str] = {}
    for number, title in enumerate(titles, 1):
        names[number] = title if title and title not in names.values() else f"column_{number}"
    asked = list(names.values())
    # Spellings of an unknown parent may differ in case. Others are compared across the columns later.
    reading = read_grid(grid, Request(asked, False, asked, [], {}, None, "keep", [], header.number, names, (), ()))
    for doubt in (JaxblockWarning(f"{grid.source}: {each}") for each in reading.doubts):
        if not {option.name for option in doubt.options} & {"missing", "fill_down"}:  # unknown parents look like those
            warn(marked(doubt))
    return reading.frame[asked]


def _header(grid: Sheet, wide: list[Row]) -> Row | None:
    for row in wide[:_SEARCHED_ROWS]:
        titles = [text_of(cell) for cell in row.cells]
        if names_both_parents(titles) and not _is_data(row, wide[wide.index(row) + 1 :]):
            return row
    if _is_data(wide[0], wide[1:]):
        return None
    return grid.rows[find_header(grid, [text_of(cell) for cell in wide[0].cells[:3] if cell], None)]


def _names_in_comment(grid: Sheet) -> list[str]:
    """For a file with no header. Some programs write the names in the last comment above the rows."""
    width = max(len(row.cells) for row in grid.rows)
    above = [row for row in grid.comments if row.number < grid.rows[0].number]
    cells = above[-1].cells if above else ()
    texts = [text_of(cell).lstrip("# ") for cell in cells]
    names = [text for text in texts if text]
    if len(names) == width and names_both_parents(names):
        return names
    return [f"{at + 1}." for at in range(width)]


def _is_wide(row: Row) -> bool:
    """Whether it has three cells, and either begins with an individual or fills two of the others."""
    filled = sum(map(bool, row.cells))
    return len(row.cells) >= 3 and (bool(row.cells[0]) or filled >= 2)


def _is_data(first: Row, others: list[Row]) -> bool:
    """The name of a column is no number, is not repeated, and is nobody's label."""
    cells = [text_of(cell) for cell in first.cells[:3]]
    labels = {text_of(cell) for row in others for cell in row.cells[:3]} - {""}
    holds_values = any(numeral(cell) or cell in labels for cell in cells)
    return len(set(cells)) < 3 or "" in cells[1:] or holds_values
