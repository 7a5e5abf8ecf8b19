"""A grid to a data frame, cell by cell: the header, the rows that are plots, and the kind of each column."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.cells import Column, as_numbers, holds_numbers, refuse_unreadable
from jaxblock.tables.doubts import doubts_of_gaps, doubts_of_labels, doubts_of_numbers
from jaxblock.tables.grid import MAX_CELLS, Row, Sheet, cell_at, too_large
from jaxblock.tables.headers import column_names, find_header, locate, refuse_garbled_name
from jaxblock.tables.labels import as_labels
from jaxblock.tables.numerals import proven_marks, rough_value
from jaxblock.tables.rows import refuse_ragged, refuse_repeated_header, refuse_summaries, without_notes


class Request(NamedTuple):
    """The options of `read_table`, checked."""

    asked: list[str]  # every column that is named
    everything: bool  # the other columns are wanted too
    labels: list[str]
    numbers: list[str]
    missing: Mapping[str | None, set[str]]  # markers by column, or under None for all
    decimal: str | None
    similar_labels: str
    fill_down: list[str]
    header: int | None
    names: Mapping[int, str]
    skip_rows: Container[int]
    keep_rows: Container[int]


class Reading(NamedTuple):
    frame: pd.DataFrame
    doubts: list[str]
    titles: list[str]
    selected: dict[str, int]  # the position of each column of the frame
    row_numbers: list[int]
    marked_missing: dict[tuple[str, str], list[int]]  # rows, by column and marker


def read_grid(grid: Sheet, request: Request) -> Reading:
    asked, kept, decimal = request.asked, request.keep_rows, request.decimal
    grid = replace(grid, rows=[row for row in grid.rows if row.number not in request.skip_rows])
    if not grid.rows:
        raise grid.error("it is empty. A table needs a row of column names and rows of data.")
    top = find_header(grid, asked, request.header)
    head = grid.rows[top]
    body = without_notes(head, grid.rows[top + 1 :], kept)
    if not body:
        raise grid.error(f"there are no rows of data under the column names in row {head.number}.")
    if len(body) * max(len(row.cells) for row in (head, *body)) > MAX_CELLS:
        raise too_large(grid.source, "the table has too many cells")
    titles = column_names(grid, head, body, request.names)

    def positions(wanted: Iterable[str]) -> list[int]:
        return [locate(grid, head, titles, name) for name in wanted]

    selected = _select(grid, head, body, titles, asked, request.everything)
    label_positions = set(positions(request.labels))
    number_positions = set(positions(request.numbers))
    if both := label_positions & number_positions:
        raise JaxblockError(f"Column {titles[min(both)]!r} is in both ⟦labels=⟧ and ⟦numbers=⟧. Take it out of one.")
    refuse_repeated_header(grid, head, body, kept)
    refuse_summaries(grid, titles, body, set(selected.values()), kept)
    refuse_ragged(grid, titles, body, kept)

    markers: dict[int, set[str]] = defaultdict(set)
    for name, given in request.missing.items():
        for at in selected.values() if name is None else positions([name]):
            markers[at].update(given)
    filled = positions(request.fill_down)
    table = [Column(grid, body, at, name) for name, at in selected.items()]
    for column in table:
        column.blank_out(markers[column.position], column.position in label_positions, decimal)
        if column.position in filled:
            column.fill_down()
        refuse_unreadable(column)
    frame, doubts = _convert(table, label_positions, number_positions, decimal, request.similar_labels, asked)
    doubts += [doubt for column in table for doubt in _doubts_of_markers(column, frame[column.name])]
    marked = {(column.name, marker): rows for column in table for marker, rows in column.blanked.items()}
    return Reading(frame, doubts, titles, selected, [row.number for row in body], marked)


def _doubts_of_markers(column: Column, values: pd.Series) -> Iterator[str]:
    """A marker that is an ordinary value was probably meant for one plot."""
    for marker, rows in column.blanked.items() if values.dtype.kind == "f" else ():
        value = rough_value(marker)
        if len(rows) > 1 and value and values.min() < value < values.max():
            yield (
                f"column {column.name!r} has {marker} in {len(rows):,} rows, {listing(rows)}, and all are taken as "
                f"missing, though it is an ordinary value there. To leave out one plot give ⟦skip_rows=[{rows[0]}]⟧."
            )


def _select(
    grid: Sheet, head: Row, body: Sequence[Row], titles: Sequence[str], asked: Sequence[str], everything: bool
) -> dict[str, int]:
    """The position of each column to return. One that is asked for in two spellings is returned under both."""
    selected = {name: locate(grid, head, titles, name) for name in asked}
    if not everything:
        return selected
    used = {at for row in body for at, cell in enumerate(row.cells) if cell}
    named = {at: title for at, title in enumerate(titles) if title}
    others = (used | set(named)) - set(selected.values())
    for at in sorted(others, key=lambda at: (at not in named, at)):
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
        width = max(len(row.cells) for row in body)
        others = (at for at in range(width) if at not in labels)
        columns = ([cell_at(row, at) for row in body] for at in others)
        return {mark for cells in columns for mark in proven_marks(cells)}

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
