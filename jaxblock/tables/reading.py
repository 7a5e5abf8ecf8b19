"""`read_table`: a field book, as it was saved, to a data frame."""

import os
import warnings
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any, Literal

import pandas as pd

from jaxblock.errors import JaxblockError, JaxblockWarning, unknown_name
from jaxblock.tables.cells import Column, as_numbers, holds_numbers, refuse_unreadable
from jaxblock.tables.doubts import doubts_of_gaps, doubts_of_labels, doubts_of_numbers
from jaxblock.tables.grid import MAX_CELLS, Grid, Row, cell_at, too_large, trimmed
from jaxblock.tables.headers import choose_sheet, column_names, find_header, locate, refuse_garbled_name
from jaxblock.tables.labels import as_labels
from jaxblock.tables.numerals import proven_marks
from jaxblock.tables.rows import refuse_ragged, refuse_repeated_header, refuse_summaries, without_notes
from jaxblock.tables.sources import TableFile

Names = str | Iterable[str]
Markers = str | float | Iterable[str | float]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Names | None = None,
    labels: Names = (),
    numbers: Names = (),
    missing: Markers | Mapping[str, Markers] = (),
    decimal: Literal[".", ","] | None = None,
    similar_labels: Literal["refuse", "merge", "keep"] = "refuse",
    fill_down: Names = (),
    header: int | None = None,
    names: Mapping[int, str] | None = None,
    skip_rows: int | Iterable[int] = (),
    keep_rows: int | Iterable[int] = (),
    sheet: str | int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, space-separated text or xlsx. What is ambiguous raises an error that names the option for it.

    Rows, columns and sheets are counted from 1, as a spreadsheet shows them. A column is matched by its exact name,
    or else ignoring letter case and spaces, and is returned under the spelling asked for.

    Args:
        path: The file, of at most 100 MB. Its content decides the format, not its extension.
        columns: Keep only these, and those in `labels` and `numbers`. The others may hold anything.
        labels: Columns to keep as text, as typed: 007, 1E5 and NA are labels.
        numbers: Columns that must be numeric. Empty, NA, N/A, NaN, ".", "*" and "-" are missing there.
        missing: More markers of a missing value, for all columns or as {column: markers}.
        decimal: The decimal mark. The other mark may then separate thousands.
        similar_labels: What to do with labels that differ only in case, spacing, typography or a final ".0".
        fill_down: Columns in which an empty cell repeats the one above.
        header: The row of column names. All above it is left out.
        names: New names by column number, for names that are repeated or absent.
        skip_rows: Rows to leave out.
        keep_rows: Rows that are data, though they look like totals or notes or have too few or too many fields.
        sheet: The name or number of a workbook's sheet.
        sep: The separator of a text file; " " stands for any run of spaces and tabs.
        encoding: The encoding of a text file that has no byte-order mark.

    Returns:
        A data frame with a RangeIndex, whose columns are text, int64 or float64.
    """
    _check_options(decimal, similar_labels, header, names, sep, encoding)
    labels, numbers, fill_down = _names("labels", labels), _names("numbers", numbers), _names("fill_down", fill_down)
    asked = [*_names("columns", columns), *labels, *numbers]
    if columns is not None and not asked:
        raise JaxblockError("columns= is empty. Name the columns to keep, or leave the option out to keep all.")
    skipped, kept = _row_numbers("skip_rows", skip_rows), _row_numbers("keep_rows", keep_rows)

    file = path if isinstance(path, TableFile) else TableFile(path)
    grid = choose_sheet(file.grids(sheet, sep, encoding, kept), asked)
    grid = replace(grid, rows=[row for row in grid.rows if row.number not in skipped])
    if not grid.rows:
        raise grid.error("it is empty. A table needs a row of column names and rows of data.")
    top = find_header(grid, asked, header)
    head = grid.rows[top]
    body = without_notes(head, grid.rows[top + 1 :], kept)
    if not body:
        raise grid.error(f"there are no rows of data under the column names in row {head.number}.")
    if len(body) * max(len(row.cells) for row in (head, *body)) > MAX_CELLS:
        raise too_large(grid.source, "the table has too many cells")
    titles = column_names(grid, head, body, names or {})

    def positions(wanted: Iterable[str]) -> list[int]:
        return [locate(grid, head, titles, name) for name in wanted]

    selected = _select(grid, head, body, titles, asked, columns is None)
    label_positions, number_positions = set(positions(labels)), set(positions(numbers))
    if both := label_positions & number_positions:
        raise JaxblockError(f"Column {titles[min(both)]!r} is in both labels= and numbers=. Take it out of one.")
    refuse_repeated_header(grid, head, body, kept)
    refuse_summaries(grid, titles, body, set(selected.values()), kept)
    refuse_ragged(grid, titles, body, kept)

    markers: dict[int, set[str]] = defaultdict(set)
    for name, given in missing.items() if isinstance(missing, Mapping) else [(None, missing)]:
        for at in selected.values() if name is None else positions([str(name)]):
            markers[at].update(_markers(given))
    filled = positions(fill_down)
    table = [Column(grid, body, at, name) for name, at in selected.items()]
    for column in table:
        column.blank_out(markers[column.position], column.position in label_positions, decimal)
        if column.position in filled:
            column.fill_down()
        refuse_unreadable(column)
    frame, doubts = _convert(table, label_positions, number_positions, decimal, similar_labels, asked)
    for doubt in doubts:
        warnings.warn(file.advised(f"{grid.source}: {doubt}"), JaxblockWarning, stacklevel=2)
    return frame


def read_by_roles(
    path: str | os.PathLike[str], columns: list[str], labels: list[str], numbers: list[str]
) -> pd.DataFrame:
    """For a function that takes a path but none of the options, so that its messages must say where those go."""
    roles = "".join(f"{role}={names!r}, " for role, names in (("labels", labels), ("numbers", numbers)) if names)
    advice = f"To give an option, pass jb.read_table({os.fspath(path)!r}, {roles}...) in place of the path."
    file = path if isinstance(path, TableFile) else TableFile(path, advice=advice)
    options = dict(file.options)
    own_labels, own_numbers = options.pop("labels", []), options.pop("numbers", [])
    labels = [*own_labels, *(name for name in labels if name not in own_numbers)]
    try:
        table = read_table(file, columns=columns, labels=labels, numbers=[*own_numbers, *numbers], **options)
    except JaxblockError as error:
        raise JaxblockError(file.advised(str(error))) from None
    return table[[name for name in table.columns if name in columns]]


def _select(
    grid: Grid, head: Row, body: Sequence[Row], titles: Sequence[str], asked: Sequence[str], everything: bool
) -> dict[str, int]:
    """The position of each column to return. One that is asked for in two spellings is returned under both."""
    selected = {name: locate(grid, head, titles, name) for name in asked}
    if not everything:
        return selected
    used = {at for row in body for at, cell in enumerate(row.cells) if cell}
    named = {at: title for at, title in enumerate(titles) if title}
    for at in sorted((used | set(named)) - set(selected.values()), key=lambda at: (at not in named, at)):
        if name := named.get(at):
            refuse_garbled_name(grid, head, name)
            locate(grid, head, titles, name)  # refuses a name that is repeated
        else:
            name = f"column_{at + 1}"
            while name in selected:
                name += "_"
        selected[name] = at
    return dict(sorted(selected.items(), key=lambda item: item[1]))


def _convert(
    table: Sequence[Column],
    labels: Container[int],
    numbers: Container[int],
    decimal: str | None,
    similar: str,
    asked: Container[str],
) -> tuple[pd.DataFrame, list[str]]:
    body = table[0].rows

    @cache
    def marks_in_file() -> set[str]:
        others = (at for at in range(max(len(row.cells) for row in body)) if at not in labels)
        return {mark for at in others for mark in proven_marks(cell_at(row, at) for row in body)}

    series = {}
    doubts: list[str] = []
    for column in table:
        is_label, is_number = column.position in labels, column.position in numbers
        if is_number or (not is_label and holds_numbers(column)):
            series[column.name] = as_numbers(column, decimal, marks_in_file, is_number)
            doubts += doubts_of_numbers(column, series[column.name])
        else:
            # "Lodged" and "lodged" in a thinly filled column that nobody asked for are remarks, not treatments.
            remarks = column.name not in asked and 2 * column.counts.total() < len(body)
            series[column.name] = as_labels(column, "keep" if remarks and similar == "refuse" else similar)
            doubts += doubts_of_labels(column, is_label)
        if not is_number:
            doubts += doubts_of_gaps(column, is_label)
    return pd.DataFrame(series), doubts


def _check_options(
    decimal: object, similar_labels: object, header: object, names: object, sep: object, encoding: object
) -> None:
    if decimal not in (None, ".", ","):
        raise JaxblockError(f"decimal= must be '.' or ',', not {decimal!r}.")
    if similar_labels not in (choices := ("refuse", "merge", "keep")):
        raise unknown_name("similar_labels choice", similar_labels, choices)
    if header is not None and not _is_count(header):
        raise JaxblockError(f"header= must be a row number, counted from 1 as in a spreadsheet, not {header!r}.")
    if names is not None and not (
        isinstance(names, Mapping) and all(_is_count(at) and isinstance(name, str) for at, name in names.items())
    ):
        raise JaxblockError(
            f"names= maps column numbers, counted from 1, to names, as in {{3: 'yield'}}; not {names!r}."
        )
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise JaxblockError(f"sep= must be one character, such as ';', or ' ' for any run of spaces; not {sep!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise JaxblockError(f"encoding= must be a name such as 'cp1252', not {encoding!r}.")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _listed(given: object) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _names(option: str, given: Names | None) -> list[str]:
    listed = _listed(given)
    if not all(isinstance(name, str) for name in listed):
        raise JaxblockError(f"{option}= takes column names as text, not {listed!r}.")
    return [str(name) for name in listed]


def _markers(given: object) -> set[str]:
    return {trimmed(str(marker)) for marker in _listed(given)}


def _row_numbers(option: str, given: int | Iterable[int]) -> Container[int]:
    if isinstance(given, range) and given.start >= 1:  # may run far past the end of the file
        return given
    listed = _listed(given)
    if not all(map(_is_count, listed)):
        raise JaxblockError(f"{option}= takes row numbers, counted from 1 as in a spreadsheet, not {given!r}.")
    return set(listed)
