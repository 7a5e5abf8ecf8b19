"""An xls or ods workbook to grids, one for each sheet. A cell is read as its value, whatever its number format."""

import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from jaxblock.errors import JaxblockError
from jaxblock.tables.grid import MAX_BYTES, MAX_CELLS, Row, Sheet, too_large
from jaxblock.tables.workbooks import as_cell, chosen_sheets, fill_merged

_XLS = b"\xd0\xcf\x11\xe0"
_ODS = re.compile(rb"PK\x03\x04.{26}mimetype.{0,64}application/vnd\.oasis\.opendocument\.spreadsheet", re.DOTALL)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def is_other_workbook(content: bytes) -> bool:
    return content.startswith(_XLS) or _ODS.match(content) is not None or _lists_ods_parts(content)


def _lists_ods_parts(content: bytes) -> bool:
    """Some programs compress the name of the format, which should stand first and plain."""
    return content.startswith(b"PK") and b"META-INF/manifest.xml" in content[-4096:]


def read_other_workbook(content: bytes, source: str, sheet: str | int | None) -> dict[str, Sheet]:
    """The sheet asked for, or else every visible one."""
    import python_calamine

    try:
        if not content.startswith(_XLS):
            _check_size(content, source)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        visible = {each.name: each.visible == python_calamine.SheetVisibleEnum.Visible for each in book.sheets_metadata}
        names = chosen_sheets(visible, sheet)
        # The reader knows the merged cells of xls alone.
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=content.startswith(_XLS)) for name in names}
        return {name: _grid(each, f"{source}, sheet {name!r}") for name, each in sheets.items()}
    except (python_calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as error:
        raise JaxblockError(
            f"{source} is damaged, has a password, or is not an old xls or an ods workbook ({error}). Open it in a "
            "spreadsheet and save it again as xlsx or CSV."
        ) from None


def _check_size(content: bytes, source: str) -> None:
    """In ods one element can stand for a million repeated rows, so the cells are counted before any is stored."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise too_large(source, "the workbook unpacks to too large a size")
        markup = archive.read("content.xml")
    if b"<!DOCTYPE" in markup[:4096]:
        raise zipfile.BadZipFile("it declares XML entities")
    rows = width = 0
    for _, element in ElementTree.iterparse(io.BytesIO(markup)):
        if element.tag == f"{_TABLE}table":
            rows = width = 0
        elif element.tag == f"{_TABLE}table-row":
            rows += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            column = filled = 0
            for cell in element:
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                has_value = any(key.endswith("value-type") for key in cell.attrib)
                if len(cell) or has_value:
                    filled = column
            width = max(width, filled)
            if filled and rows * width > MAX_CELLS:
                raise too_large(source, "the sheet has too many cells")
            element.clear()


def _grid(sheet: Any, source: str) -> Sheet:
    rows = ([as_cell(value) for value in row] for row in sheet.to_python(skip_empty_area=False))
    grid = Sheet(source, [Row(number, cells) for number, cells in enumerate(rows, start=1) if any(cells)])
    merged = sheet.merged_cell_ranges or ()
    fill_merged(grid, [(column + 1, top + 1, bottom + 1) for (top, column), (bottom, _) in merged])
    return grid
