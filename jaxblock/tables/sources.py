"""A file to its grids, whatever its format."""

import os
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxblock.errors import JaxblockError
from jaxblock.tables.grid import MAX_BYTES, Grid, too_large
from jaxblock.tables.text_files import read_text
from jaxblock.tables.workbooks import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF document",
    b"PAR1\x15": "a Parquet file",
}
_OPTION = re.compile(
    r" (labels|numbers|missing|decimal|\w+_labels|fill_down|header|names|\w+_rows|sheet|sep|encoding)="
)


@dataclass
class TableFile:
    """A path with options of `read_table`, to stand as the data of `fit` or `recover`.

    It is parsed once however many models use it, so it may be a pipe.
    """

    path: str | os.PathLike[str]
    options: Mapping[str, Any] = field(default_factory=dict)
    advice: str = ""  # on how to give an option, for messages that name one
    parsed: dict[str, Grid] | JaxblockError | None = None

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def advised(self, message: str) -> str:
        return f"{message} {self.advice}" if self.advice and _OPTION.search(message) else message

    def grids(self, *how: Any) -> dict[str, Grid]:
        """`how` is as for `read_grids`, and follows from `options`, so it is the same in every call."""
        if self.parsed is None:
            try:
                self.parsed = read_grids(self.path, *how)
            except JaxblockError as error:
                self.parsed = error
        if isinstance(self.parsed, JaxblockError):
            raise self.parsed
        return self.parsed


def read_grids(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    keep_rows: Container[int] = (),
) -> dict[str, Grid]:
    """The sheets that may hold the table. A text file counts as one."""
    if not isinstance(path, str | os.PathLike):
        raise JaxblockError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    source = os.fspath(path)
    try:
        with Path(os.path.expanduser(source)).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = file.read(MAX_BYTES + 1) if size <= MAX_BYTES else b""  # a pipe does not tell its size
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise JaxblockError(f"Cannot read {source[:300]!r}: {reason}. Give the path of a CSV or xlsx file.") from None
    if max(size, len(content)) > MAX_BYTES:
        raise too_large(source, "the file is too large")
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise JaxblockError(f"{source} is {kind}. Save the table as plain xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        if sep is not None or encoding is not None:
            raise JaxblockError(f"{source} is a workbook, to which sep= and encoding= do not apply. Leave them out.")
        return read_workbook(content, source, sheet)
    if sheet is not None:
        raise JaxblockError(f"{source} is a text file, which has no sheets. Leave sheet= out.")
    return {source: read_text(content, source, sep=sep, encoding=encoding, keep_rows=keep_rows)}
