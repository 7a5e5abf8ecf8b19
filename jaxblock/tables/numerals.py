"""Numbers as they are typed in different countries."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from jaxblock.tables.grid import Cell, text_of

_MISSING = frozenset({"", "na", "n/a", "nan", ".", "*", "-", "–", "—", "−"})
_INFINITE = re.compile(r"[-+]?(inf|infinity)", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?[0-9]+")
_FULL_WIDTH = re.compile("[\uff0b-\uff19\xa0\u2009\u202f]")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of three; or the Indian 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '’])\d{{3}}(?:(?P=mark)\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}" if thousands == "," else "(?!)"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{grouped}|{indian})(?:[{decimal}]\d+)?)", re.ASCII)


_WITH_POINT, _WITH_COMMA = _pattern(".", ","), _pattern(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ", '’"), str.maketrans(",", ".", ". '’")


class Numeral(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. None where it cannot be so."""

    point: float | None
    comma: float | None

    def value(self, decimal: str) -> float | None:
        return self.point if decimal == "." else self.comma

    @property
    def ambiguous(self) -> bool:
        return self.point is not None and self.comma is not None and self.point != self.comma

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves."""
        return "." if self.comma is None else "," if self.point is None else None


def numeral(cell: Cell) -> Numeral | None:
    """The readings of a cell, or None if it is no number."""
    if not isinstance(cell, str):
        return None if cell.number is None else Numeral(cell.number, cell.number)
    if not cell.isascii():
        # Only these: full normalisation would turn 10² into 102.
        cell = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), cell).replace("−", "-")
    if _WHOLE.fullmatch(cell) or _INFINITE.fullmatch(cell):
        return Numeral(float(cell), float(cell))
    point = float(cell.translate(_FROM_POINT)) if _WITH_POINT.fullmatch(cell) else None
    comma = float(cell.translate(_FROM_COMMA)) if _WITH_COMMA.fullmatch(cell) else None
    return None if point is None and comma is None else Numeral(point, comma)


def rough_value(cell: Cell) -> float | None:
    """A cell's value before the decimal mark is settled, for telling kinds of row and column apart."""
    found = numeral(cell)
    return None if found is None else min((value for value in found if value is not None), key=abs)


def means_missing(cell: Cell) -> bool:
    """Whether a cell among numbers stands for a missing value."""
    return text_of(cell).lower() in _MISSING


def is_word(cell: Cell) -> bool:
    return not means_missing(cell) and numeral(cell) is None


def proven_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that a column proves, if it holds nothing but numbers."""
    marks = set()
    for cell in set(cells):
        if found := numeral(cell):
            marks.add(found.mark)
        elif not means_missing(cell):
            return set()
    return {mark for mark in marks if mark}
