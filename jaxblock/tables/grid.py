"""A file's cells before any meaning is given to them: what the text and workbook readers both produce."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxblock.errors import JaxblockError

MAX_BYTES = 100_000_000
MAX_CELLS = 20_000_000

# Spaces of every width, control characters, and the invisible marks that come with pasted text.
_PADDING = "".join(map(chr, [*range(0x21), 0x7F, 0x85, 0xA0, *range(0x2000, 0x200C), 0x200E, 0x200F]))
_PADDING += "\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
# What autocorrection makes of quotation marks and hyphens, and marks that cannot be seen inside a word.
_TYPOGRAPHY = str.maketrans("‘’‚´′ʼ“”„″‐‑‒–—−", "''''''" + '""""' + "------", "\xad\u200b\u200e\u200f\u2060\ufeff")


class Stored(NamedTuple):
    """A workbook cell that is more than its text."""

    text: str
    number: float | None = None
    date: bool = False
    uncalculated: bool = False


Cell = str | Stored


class Row(NamedTuple):
    """A row that is not empty, with the number that a spreadsheet shows beside it."""

    number: int
    cells: list[Cell]
    line: str = ""  # as it stands in a text file


@dataclass
class Sheet:
    """The rows of a text file or of one sheet."""

    source: str  # how messages name it
    rows: list[Row]
    sep: str | None = None  # None for a sheet
    guessed_encoding: bool = False
    merged: set[tuple[int, int]] = field(default_factory=set)  # (row number, position) filled from the cell above
    comments: list[Row] = field(default_factory=list)  # lines that were taken out of `rows`

    def error(self, message: str) -> JaxblockError:
        return JaxblockError(f"{self.source}: {message}")

    def is_quoted(self, row: Row, position: int) -> bool | None:
        """Whether a field stands in quotation marks; None when the line is too intricate to tell."""
        if self.sep is None:
            return None
        fields = row.line.split(None if self.sep == " " else self.sep)
        if len(fields) != len(row.cells) or position >= len(fields):
            return None
        return fields[position].lstrip().startswith('"')


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else cell.text


def cell_at(row: Row, position: int) -> Cell:
    return row.cells[position] if position < len(row.cells) else ""


def trimmed(text: str) -> str:
    """Text without padding, and with accents composed, since macOS stores them as separate characters."""
    return unicodedata.normalize("NFC", text.strip(_PADDING))


def folded(text: str) -> str:
    """A name when letter case, the amount of space and the style of quotes and dashes are ignored."""
    return " ".join(trimmed(text).translate(_TYPOGRAPHY).casefold().split())


def shown(cell: Cell) -> str:
    """A cell for a message."""
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def rows_option(option: str, numbers: Iterable[int]) -> str:
    """An option as the user would type it, such as skip_rows=[4, 9]."""
    rows = [str(number) for number in numbers]
    return f"⟦{option}=[{', '.join(rows[:12])}{', ...' if len(rows) > 12 else ''}]⟧"


def too_large(source: str, what: str) -> JaxblockError:
    return JaxblockError(
        f"{source}: {what}. The limit is {MAX_BYTES // 10**6} MB and {MAX_CELLS // 10**6} million cells. "
        "Save only the rows and columns that you need⟦, or load it with pandas and pass the data frame‖⟧."
    )
