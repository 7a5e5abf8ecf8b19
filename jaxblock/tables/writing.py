"""Tables of results to CSV or xlsx, such that no label becomes a formula and no number loses a digit."""

import codecs
import contextlib
import csv
import io
import math
import os
import re
import shutil
import uuid
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables import files
from jaxblock.tables.text_files import FORMULA_START

Value = str | int | float | None

_KEPT_DIGITS = 15  # of a number, by Excel
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT, _MAX_TITLE = 1_048_576, 16_384, 32_767, 31


def write_tables(tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
    """Write one table as .csv or .tsv, or several as the sheets of an .xlsx workbook.

    An index is written as the first columns, unless it merely numbers the rows. The file appears whole or not at all,
    and replaces any that was there if `overwrite`.
    """
    target = Path(os.path.expanduser(path))
    suffix = target.suffix.lower()
    if suffix != ".xlsx" and suffix not in _SEPARATORS:
        raise JaxblockError(f"Cannot tell the format of {str(target)!r}. End its name with .csv, .tsv or .xlsx.")
    if not tables:
        raise JaxblockError(f"There is no table to write to {target}.")
    if suffix != ".xlsx" and len(tables) > 1:
        raise JaxblockError(
            f"A {suffix} file holds one table, but there are {len(tables)} ({listing(tables)}). "
            "Write to .xlsx, which has a sheet for each."
        )
    if suffix == ".xlsx":
        content = _workbook({name: plain_rows(table) for name, table in tables.items()})
    else:
        # Without the byte-order mark Excel assumes the local code page.
        content = codecs.BOM_UTF8 + as_csv(next(iter(tables.values())), _SEPARATORS[suffix])
    write_whole(target, content, overwrite=overwrite)


def write_whole(target: Path, content: bytes, *, overwrite: bool) -> None:
    try:
        _replace(Path(os.path.realpath(target)), content, overwrite)
    except FileExistsError:
        raise JaxblockError(f"{target} exists. Choose another name, or give ⟦overwrite=True⟧.") from None
    except OSError as error:
        raise JaxblockError(
            f"Cannot write {target}: {error.strerror}. "
            "Check that the folder exists and can be written to, and that no spreadsheet has the file open."
        ) from None


def plain_rows(table: pd.DataFrame) -> list[list[Value]]:
    """The header and the rows, as plain values."""
    if any(name is not None for name in table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index(allow_duplicates=True)
    levels = (name if isinstance(name, tuple) else (name,) for name in table.columns)
    header: list[Value] = [" ".join(str(part) for part in parts if part != "") for parts in levels]
    rows = [[_plain(value) for value in row] for row in table.itertuples(index=False, name=None)]
    columns = [_with_long_labels(column) for column in zip(*rows, strict=True)]
    return [header, *map(list, zip(*columns, strict=True))]


def _with_long_labels(column: Sequence[Value]) -> Sequence[Value]:
    """Whole numbers too long for a spreadsheet or a reader of JSON are labels, such as barcodes. So they are text."""
    if not any(isinstance(each, int) and abs(each) >= 10**_KEPT_DIGITS for each in column):
        return column
    return [str(each) if isinstance(each, int) else each for each in column]


def _plain(value: Any) -> Value:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value)


def as_csv(table: pd.DataFrame, sep: str = ",") -> bytes:
    def guarded(value: Value) -> Value:
        return "'" + value if isinstance(value, str) and FORMULA_START.match(value) else value

    stream = io.StringIO()
    # Every label is quoted, so that a spreadsheet set to another separator finds no formula inside one.
    writer = csv.writer(stream, delimiter=sep, quoting=csv.QUOTE_NONNUMERIC)
    for row in plain_rows(table):
        writer.writerow(map(guarded, row))
    return stream.getvalue().encode("utf-8", errors="backslashreplace")


def _workbook(sheets: Mapping[str, list[list[Value]]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        if len(rows) > _MAX_ROWS or len(rows[0]) > _MAX_COLUMNS:
            raise JaxblockError(f"Table {name!r} is larger than a sheet can be. Write it to .csv.")
        sheet = book.create_sheet(_title(name, book.sheetnames))
        sheet.freeze_panes = "A2"
        for number, row in enumerate(rows, start=1):
            for position, value in enumerate(row, start=1):
                if value is not None:
                    _store(sheet.cell(number, position), value, name)
        for position, values in enumerate(zip(*rows[:200], strict=True), start=1):
            longest = max((len(value) for value in values if isinstance(value, str)), default=0)
            sheet.column_dimensions[sheet.cell(1, position).column_letter].width = min(max(12, longest + 2), 60)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _store(cell: Any, value: str | int | float, table: str) -> None:
    if not isinstance(value, str) and math.isfinite(value):
        # openpyxl would write 16 digits, and a float64 needs up to 17.
        cell.value = repr(value)
        cell.data_type = "n"
        if isinstance(value, int):
            cell.number_format = "0"  # the usual format shows 12 digits as 1.2E+11
        return
    text = str(value)
    if len(text) > _MAX_TEXT or _NOT_IN_XML.search(text):
        raise JaxblockError(
            f"Table {table!r} has {text[:40]!r} in row {cell.row}, which is too long for a workbook or holds a control "
            "character. Change the label, or write to .csv."
        )
    cell.value, cell.data_type = text, "s"
    if FORMULA_START.match(text):
        cell.quotePrefix = True  # stays text when the cell is edited, too


def _title(name: str, taken: Collection[str]) -> str:
    """The nearest name that Excel allows for a sheet and that is not yet in use."""
    stem = re.sub(r"[\\/*?:\[\]\x00-\x1f]", "_", str(name))[:_MAX_TITLE].strip("' ") or "table"
    used = {each.casefold() for each in taken} | {"history"}  # Excel keeps that name for itself
    title, count = stem, 1
    while title.casefold() in used:
        count += 1
        title = f"{stem[: _MAX_TITLE - len(str(count)) - 1]}_{count}"
    return title


def _replace(target: Path, content: bytes, overwrite: bool) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            # Unlike a rename, a link fails if the name is taken. Some file systems have no links.
            with contextlib.suppress(OSError):
                return os.link(draft, target)
            if target.exists():
                raise FileExistsError
        return files.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
