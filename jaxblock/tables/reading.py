"""`read_table`: a field book, as it was saved, to a data frame."""

import itertools
import os
from collections.abc import Container, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, marked, unknown_name, warn
from jaxblock.tables import clean_text, leaving_out
from jaxblock.tables.careful_reading import Request, read_grid
from jaxblock.tables.frames import FileRows
from jaxblock.tables.grid import cell_at, trimmed
from jaxblock.tables.headers import choose_sheet
from jaxblock.tables.numerals import proven_marks, rough_value
from jaxblock.tables.parquet import is_parquet, read_parquet
from jaxblock.tables.sources import TableFile
from jaxblock.tables.stacked_sheets import read_stacked
from jaxblock.tables.text_files import read_text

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
    sheet: str | int | Sequence[str | int] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    stack: str | None = None,
    leave_out: leaving_out.Plots = (),
) -> pd.DataFrame:
    r"""Reads delimited text, plain or compressed; an xlsx, xls or ods workbook; or a Parquet file.

    What is ambiguous raises an error that names the option for it.
    Rows, columns and sheets are counted from 1, as a spreadsheet shows them. A column is matched by its exact name,
    or else ignoring letter case and spaces, and is returned under the spelling asked for.

    Parameters
    ----------
    path
        The file, of at most 100 MB. Its content decides the format, not its extension.
    columns
        Keep only these, and those in `labels` and `numbers`. The others may hold anything.
    labels
        Columns to keep as text, as typed: 007, 1E5 and NA are labels.
    numbers
        Columns that must be numeric. Empty, NA, N/A, NaN, ".", "*" and "-" are missing there.
    missing
        More markers of a missing value, for all columns or as {column: markers}.
    decimal
        The decimal mark. The other mark may then separate thousands.
    similar_labels
        What to do with labels that differ only in case, spacing, typography or a final ".0".
    fill_down
        Columns in which an empty cell repeats the one above.
    header
        The row of column names. All above it is left out.
    names
        New names by column number, for names that are repeated or absent.
    skip_rows
        Rows to leave out.
    keep_rows
        Rows that are data, though they look like totals or notes or have too few or too many fields.
    sheet
        The name or number of a workbook's sheet; or with `stack`, a list of them.
    sep
        The separator of a text file; " " stands for any run of spaces and tabs.
    encoding
        The encoding of a text file that has no byte-order mark.
    stack
        Reads every sheet of plots, one under another, and puts its name in a new column of this name, such as "site".
    leave_out
        Plots by their own columns, such as [{"site": "A", "plot": 12}].

    Returns
    -------
    pandas.DataFrame
        A data frame with a RangeIndex, whose columns are text, int64 or float64. Those of a Parquet file keep their
        types. Its `attrs` name the file and what was left out, and the outputs of a fit repeat them.

    Raises
    ------
    JaxblockError
        If the file cannot be read, or could mean two things. The message names the row, the column and the option.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jaxblock as jb
    >>> _ = Path("oats.csv").write_text("gen;yield\n007;4,52\nNA;*\n")
    >>> jb.read_table("oats.csv", labels="gen", numbers="yield").to_dict("list")
    {'gen': ['007', 'NA'], 'yield': [4.52, nan]}
    """
    _check_options(decimal, similar_labels, header, names, sep, encoding)
    labels = _names("labels", labels)
    numbers = _names("numbers", numbers)
    fill_down = _names("fill_down", fill_down)
    asked = [*_names("columns", columns), *labels, *numbers]
    if columns is not None and not asked:
        raise JaxblockError("⟦columns=⟧ is empty. Name the columns to keep, or leave the option out to keep all.")
    if stack is not None and not (isinstance(stack, str) and stack):
        raise JaxblockError('⟦stack=⟧ names the new column for the sheets\' names, such as "site".')
    if stack is None and isinstance(sheet, list | tuple):
        raise JaxblockError('Several sheets need a column for their names, as in ⟦stack="site"⟧.')
    plots = leaving_out.named_plots(leave_out)
    naming = [name for name in dict.fromkeys(name for plot in plots for name in plot) if name not in asked]
    asked += naming
    by_column = missing.items() if isinstance(missing, Mapping) else [(None, missing)]
    request = Request(
        asked=asked,
        everything=columns is None,
        labels=labels,
        numbers=numbers,
        missing={None if name is None else str(name): _markers(given) for name, given in by_column},
        decimal=decimal,
        similar_labels=similar_labels,
        fill_down=fill_down,
        header=header,
        names=names or {},
        skip_rows=_row_numbers("skip_rows", skip_rows),
        keep_rows=_row_numbers("keep_rows", keep_rows),
    )
    file = path if isinstance(path, TableFile) else TableFile(path)
    frame = _read(file, request, sheet, sep, encoding, stack)
    is_left_out, said = leaving_out.flags_of(frame, plots) if plots else (None, [])
    if is_left_out is not None:
        frame = frame[~is_left_out].drop(columns=[] if columns is None else naming).reset_index(drop=True)
        file.row_numbers = file.row_numbers and list(itertools.compress(file.row_numbers, ~is_left_out))
        file.row_sheets = file.row_sheets and list(itertools.compress(file.row_sheets, ~is_left_out))
    file.left_out = leaving_out.described(file.marked_missing, request.skip_rows, said)
    frame.attrs |= {"file": os.path.basename(file), "left_out": file.left_out}
    return frame


def _read(
    file: TableFile, request: Request, sheet: Any, sep: str | None, encoding: str | None, stack: str | None
) -> pd.DataFrame:
    for_text: dict[str, Any] = {name: getattr(request, name) for name in ("fill_down", "header", "names")}
    for_text |= {"sheet": sheet, "encoding": encoding, "stack": stack}
    for_text |= {"skip_rows": request.skip_rows, "keep_rows": request.keep_rows}
    used = [name for name, value in for_text.items() if value or value == 0]
    content = file.read()
    source = os.fspath(file)
    if is_parquet(content):
        used += [name for name, value in {"sep": sep, "decimal": request.decimal}.items() if value]
        for name in used + ["similar_labels"] * (request.similar_labels == "merge"):
            raise JaxblockError(f"{source} is a Parquet file, to which ⟦{name}=⟧ does not apply. Leave it out.")
        roles = request.labels, request.numbers, request.missing
        return read_parquet(file.read(), source, request.asked, request.everything, *roles)
    if not used and not any(request.missing.values()):
        frame = _read_if_clean(file.read(), request, sep)
        if frame is not None:
            # With a blank line, or a break inside a cell, only the careful reading can number the rows.
            is_one_to_a_line = file.read().rstrip().count(b"\n") == len(frame)
            file.row_numbers = range(2, len(frame) + 2) if is_one_to_a_line else None
            return frame
    grids = file.grids(sheet, sep, encoding, request.keep_rows)
    if stack is None:
        grid = choose_sheet(grids, request.asked)
        reading, source = read_grid(grid, request), grid.source
    else:
        reading, file.row_sheets = read_stacked(grids, request, stack)
    file.row_numbers = reading.row_numbers
    file.marked_missing |= reading.marked_missing
    for doubt in reading.doubts:
        warn(file.advised(f"{source}: {doubt}"))
    return reading.frame


def _read_if_clean(content: bytes, request: Request, sep: str | None) -> pd.DataFrame | None:
    """See `clean_text`."""
    text = clean_text.normalised(content)
    sample = None if text is None else clean_text.sample_of(text)
    if text is None or sample is None:
        return None
    try:
        grid = read_text(sample, "", sep=sep, encoding=None, keep_rows=())
        reading = read_grid(grid, request)
    except JaxblockError:
        return None
    head, *body = grid.rows
    only_plots = len(reading.frame) == sample.count(b"\n") - 1 and len(head.cells) == len(reading.titles)
    if grid.sep not in ("\t", ";", "|", ",") or not only_plots:
        return None
    numeric = {at for name, at in reading.selected.items() if reading.frame[name].dtype.kind in "if"}
    starts_with_numbers = all(rough_value(row.cells[0]) is not None for row in body)
    if 0 not in reading.selected.values() and starts_with_numbers:
        numeric.add(0)
    columns = ([cell_at(row, at) for row in body] for at in numeric)
    marks = {mark for cells in columns for mark in proven_marks(cells)}
    stated = {reading.selected[name] for name in (*request.labels, *request.numbers)}
    decimal = request.decimal or ("," if marks == {","} else ".")
    return clean_text.read_clean(
        text, clean_text.TextFormat(grid.sep, decimal, reading.titles, reading.selected, numeric, stated)
    )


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
        raise JaxblockError(file.advised(marked(error))) from None
    table = table[[name for name in table.columns if name in columns]]
    if file.row_numbers is not None:
        table.attrs[FileRows.__name__] = FileRows(np.asarray(file.row_numbers), file.row_sheets)
    return table


def _check_options(
    decimal: object, similar_labels: object, header: object, names: object, sep: object, encoding: object
) -> None:
    if decimal not in (None, ".", ","):
        raise JaxblockError(f"⟦decimal=⟧ must be '.' or ',', not {decimal!r}.")
    if similar_labels not in (choices := ("refuse", "merge", "keep")):
        raise unknown_name("similar_labels choice", similar_labels, choices)
    if header is not None and not _is_count(header):
        raise JaxblockError(f"⟦header=⟧ must be a row number, counted from 1 as in a spreadsheet, not {header!r}.")
    if names is not None and not (
        isinstance(names, Mapping) and all(_is_count(at) and isinstance(name, str) for at, name in names.items())
    ):
        raise JaxblockError(
            f"⟦names=⟧ maps column numbers, counted from 1, to names, as in {{3: 'yield'}}; not {names!r}."
        )
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise JaxblockError(f"⟦sep=⟧ must be one character, such as ';', or ' ' for any run of spaces; not {sep!r}.")
    if encoding is not None and not isinstance(encoding, str):
        raise JaxblockError(f"⟦encoding=⟧ must be a name such as 'cp1252', not {encoding!r}.")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _listed(given: object) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _names(option: str, given: Names | None) -> list[str]:
    listed = _listed(given)
    if not all(isinstance(name, str) for name in listed):
        raise JaxblockError(f"⟦{option}=⟧ takes column names as text, not {listed!r}.")
    return [str(name) for name in listed]


def _markers(given: object) -> set[str]:
    return {trimmed(str(marker)) for marker in _listed(given)}


def _row_numbers(option: str, given: int | Iterable[int]) -> Container[int]:
    if isinstance(given, range) and given.start >= 1:  # may run far past the end of the file
        return given
    listed = _listed(given)
    if not all(map(_is_count, listed)):
        raise JaxblockError(f"⟦{option}=⟧ takes row numbers, counted from 1 as in a spreadsheet, not {given!r}.")
    return set(listed)
