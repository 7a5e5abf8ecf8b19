"""An xlsx workbook to grids, one for each sheet."""

import datetime
import io
import posixpath
import re
import threading
import warnings
import zipfile
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.tables.grid import MAX_BYTES, MAX_CELLS, Cell, Row, Sheet, Stored, cell_at, folded, too_large, trimmed

_LAST_ROW = 1_048_576
_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^<>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_TO_BE_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_LITERAL = r'(?:"[^"]*"|\\.)*'
_PLAIN_FORMAT = re.compile(rf"({_LITERAL})(0+)(?:\.(0+))?({_LITERAL})")

# openpyxl warns of styles that it drops. Two threads that both set filters aside would restore them out of turn.
_QUIETLY = threading.Lock()


def read_workbook(content: bytes, source: str, sheet: str | int | None) -> dict[str, Sheet]:
    """The sheet asked for, or else every visible one."""
    try:
        placeholders = _check_archive(content, source)
        with _QUIETLY, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving, and nothing is saved.
            warnings.filterwarnings("ignore", module="openpyxl")
            sheets = {each.title: each for each in _open(content, values=True).worksheets}
            names = chosen_sheets({name: each.sheet_state == "visible" for name, each in sheets.items()}, sheet)
            return {
                name: _read_sheet(sheets[name], content, f"{source}, sheet {name!r}", placeholders) for name in names
            }
    except (JaxblockError, MemoryError, ImportError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl have no common class for a damaged file
        raise JaxblockError(
            f"{source} is damaged or is not an xlsx workbook ({error}). "
            "Open it in a spreadsheet and save it again as xlsx or CSV."
        ) from error


def _check_archive(content: bytes, source: str) -> bool:
    """Refuse what would unpack without bound. Returns whether formulas may hold placeholders for results."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        names = archive.namelist()
        if (size := sum(part.file_size for part in parts)) > MAX_BYTES:
            raise too_large(source, f"the workbook unpacks to {size / 1e6:.0f} MB")
        if "[Content_Types].xml" not in names or "xl/workbook.bin" in names:
            raise JaxblockError(f"{source} is an xlsb, Numbers or zip file. Save the table as xlsx or CSV.")
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its compression is not one that spreadsheets use")
            with archive.open(part) as stream:
                if part.filename.endswith((".xml", ".rels")) and b"<!DOCTYPE" in stream.read(4096):
                    raise ValueError("it declares XML entities")
                while stream.read(1 << 20):  # a part that understates its size fails its checksum here
                    pass
        return "xl/workbook.xml" in names and bool(_TO_BE_CALCULATED.search(archive.read("xl/workbook.xml")))


def _open(content: bytes, *, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)


def chosen_sheets(visible: Mapping[str, bool], wanted: str | int | None) -> list[str]:
    """The names of the sheets to read, given whether each is visible."""
    names = list(visible)
    if wanted is None:
        return [name for name in names if visible[name]] or names
    # Names come first, so that sheet=2024 finds the sheet of that year.
    named = [name for name in names if folded(name) == folded(str(wanted))]
    if named:
        return [name for name in named if name == wanted] or named
    if isinstance(wanted, int) and 1 <= wanted <= len(names):
        return [names[wanted - 1]]
    error = unknown_name("sheet", wanted, names)
    raise JaxblockError(f"{error} Sheets are counted from 1.") if isinstance(wanted, int) else error


def _markup(content: bytes, title: str) -> bytes:
    """The XML of one sheet."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:

        def related(part: str, key: str, ending: str) -> str:
            folder, name = posixpath.split(part)
            links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
            target = next(link.attrib["Target"] for link in links if link.attrib[key].rpartition("/")[2] == ending)
            return posixpath.normpath(posixpath.join(folder, target)).lstrip("/")

        book = related("", "Type", "officeDocument")
        sheets = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
        attributes = next(each.attrib for each in sheets if each.get("name") == title)
        link = next(value for key, value in attributes.items() if key.endswith("}id"))
        return archive.read(related(book, "Id", link))


def _read_sheet(sheet: Any, content: bytes, source: str, placeholders: bool) -> Sheet:
    from openpyxl.utils import range_boundaries

    # openpyxl's streaming mode hides merged ranges, and its other mode builds an object for each cell of them.
    markup = _markup(content, sheet.title)
    rows: dict[int, list[Cell]] = {}
    empty_results: set[tuple[int, int]] = set()
    size = 0
    sheet.reset_dimensions()  # some programs declare too small a range, which would cut the table short
    for number, stored in enumerate(sheet.iter_rows(), start=1):
        if (size := size + len(stored)) > MAX_CELLS or number > _LAST_ROW:
            raise too_large(source, "the sheet has too many cells")
        if any(cells := [as_cell(each.value, each.number_format) for each in stored]):
            rows[number] = cells
        empty_results.update((number, at) for at, each in enumerate(stored) if each.data_type == "str")
    if _FORMULA.search(markup):
        _mark_uncalculated(rows, _open(content, values=False)[sheet.title], empty_results, placeholders)
    grid = Sheet(source, [Row(number, rows[number]) for number in sorted(rows)])
    ranges = (range_boundaries(found.decode()) for found in _MERGED_RANGE.findall(markup))
    fill_merged(grid, ((column, top, bottom) for column, top, _, bottom in ranges))
    return grid


def as_cell(value: Any, number_format: str = "General") -> Cell:
    if value is None:
        return ""
    if isinstance(value, str):
        return trimmed(value.replace("_x000D_", ""))
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | float):
        return Stored(_displayed(value, number_format), float(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return Stored(str(value), date=True)


def _displayed(value: float, number_format: str) -> str:
    """A number as its format shows it (7 as 007 or G07), unless the format would round it."""
    if value >= 0 and (parts := _format_parts(number_format)):
        prefix, width, decimals, suffix = parts
        digits = f"{value:0{width}.{decimals}f}"
        if float(digits) == value:
            return trimmed(prefix + digits + suffix)
    if number_format == "0%" and round(value, 2) == value:
        return f"{value:.0%}"
    return str(value) if isinstance(value, int) else f"{value:.15g}"


@lru_cache(maxsize=256)
def _format_parts(number_format: str) -> tuple[str, int, int, str] | None:
    match = _PLAIN_FORMAT.fullmatch(number_format.split(";")[0])
    if not match:
        return None
    prefix, suffix = (re.sub(r'["\\]', "", literal) for literal in (match[1], match[4]))
    decimals = len(match[3] or "")
    return prefix, len(match[2]) + (decimals + 1 if decimals else 0), decimals, suffix


def _mark_uncalculated(
    rows: dict[int, list[Cell]], formulas: Any, empty_results: set[tuple[int, int]], placeholders: bool
) -> None:
    """Programs that write formulas store no result, or zero for every one. Neither must pass for data."""
    formulas.reset_dimensions()
    results = {
        (number, at): cell_at(Row(number, rows.get(number, [])), at)
        for number, stored in enumerate(formulas.iter_rows(), start=1)
        for at, each in enumerate(stored)
        if each.data_type == "f" and (number, at) not in empty_results
    }
    are_zero = (isinstance(cell, Stored) and cell.number == 0 for cell in results.values())
    all_zero = placeholders and all(are_zero)
    for (number, at), result in results.items():
        if all_zero or not result:
            _put(rows.setdefault(number, []), at, Stored("=formula", uncalculated=True))


def fill_merged(grid: Sheet, ranges: Iterable[tuple[int, int, int]]) -> None:
    """A cell merged down several rows belongs to each of them. A range is its column, top and bottom, from 1."""
    index = {row.number: at for at, row in enumerate(grid.rows)}
    work = 0
    for column, top, bottom in ranges:
        if top not in index or not (cell := cell_at(grid.rows[index[top]], column - 1)):
            continue
        for row in grid.rows[index[top] + 1 : index[top] + 1 + bottom - top]:
            if (work := work + max(1, column - len(row.cells))) > MAX_CELLS:
                raise too_large(grid.source, "the sheet has too many merged cells")
            if row.number <= bottom:
                _put(row.cells, column - 1, cell)
                grid.merged.add((row.number, column - 1))


def _put(cells: list[Cell], position: int, cell: Cell) -> None:
    cells.extend([""] * (position + 1 - len(cells)))
    cells[position] = cell
