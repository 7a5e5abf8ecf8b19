"""A file to its grids, whatever its format."""

import os
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxblock.errors import JaxblockError
from jaxblock.tables.compression import decompressed
from jaxblock.tables.grid import MAX_BYTES, Sheet, too_large
from jaxblock.tables.other_workbooks import is_other_workbook, read_other_workbook
from jaxblock.tables.text_files import read_text
from jaxblock.tables.workbooks import read_workbook


@dataclass
class TableFile:
    """A path with options of `read_table`, to stand as the data of `fit` or `recover`.

    It is parsed once however many models use it, so it may be a pipe.
    """

    path: str | os.PathLike[str]
    options: Mapping[str, Any] = field(default_factory=dict)
    advice: str = ""  # on how to give an option, for messages that name one
    content: bytes | None = None
    parsed: dict[str, Sheet] | JaxblockError | None = None
    row_numbers: Sequence[int] | None = None  # of the plots, once they have been read
    row_sheets: Sequence[str] | None = None  # the same, if sheets are stacked
    left_out: str = ""  # by the options, in all readings so far
    marked_missing: dict[tuple[str, str], list[int]] = field(default_factory=dict)  # rows, by column and marker

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def advised(self, message: str) -> str:
        return f"{message} {self.advice}" if self.advice and JaxblockError(message).options else message

    def read(self) -> bytes:
        if self.content is None:
            self.content = read_content(self.path)
        return self.content

    def grids(self, *how: Any) -> dict[str, Sheet]:
        """`how` is as for `read_grids`, and follows from `options`, so it is the same in every call."""
        if self.parsed is None:
            try:
                self.parsed = read_grids(self.read(), os.fspath(self.path), *how)
            except JaxblockError as error:
                self.parsed = error
        if isinstance(self.parsed, JaxblockError):
            raise self.parsed
        return self.parsed


def read_content(path: str | os.PathLike[str]) -> bytes:
    """The bytes of a file, decompressed if it is compressed."""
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
    if content.startswith(b"%PDF"):
        raise JaxblockError(f"{source} is a PDF document. Save the table as plain xlsx or CSV.")
    return decompressed(content, source)


def read_grids(
    content: bytes,
    source: str,
    sheet: str | int | Sequence[str | int] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    keep_rows: Container[int] = (),
) -> dict[str, Sheet]:
    """The sheets that may hold the table. A text file counts as one."""
    if is_other_workbook(content) or content.startswith(b"PK\x03\x04"):
        if sep is not None or encoding is not None:
            raise JaxblockError(
                f"{source} is a workbook, to which ⟦sep=⟧ and ⟦encoding=⟧ do not apply. Leave them out."
            )
        read = read_other_workbook if is_other_workbook(content) else read_workbook
        chosen = [sheet] if isinstance(sheet, str) or not isinstance(sheet, Sequence) else sheet
        return {name: grid for each in chosen for name, grid in read(content, source, each).items()}
    if sheet is not None:
        raise JaxblockError(f"{source} is a text file, which has no sheets. Leave ⟦sheet=⟧ out.")
    return {source: read_text(content, source, sep=sep, encoding=encoding, keep_rows=keep_rows)}
