"""A column of cells, whether it is meant as numbers, and its numbers."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.decoding import GARBLED_REMEDY, is_garbled
from jaxblock.tables.grid import Cell, Row, Sheet, Stored, cell_at, shown, text_of
from jaxblock.tables.numerals import Numeral, means_missing, numeral, rough_value

_SPREADSHEET_ERROR = re.compile(
    r"#(N/[AD]|NV|DIV/0!|¡DIV/0!|NAME\?|NOM\?|NULL!|NUM!|ZAHL!|¡?REF!|BEZUG!|VALUE!|WERT!|VALEUR!|¡?VALOR!"
    r"|SPILL!|CALC!|##+)|Err:\d{3}"
)
# Spellings that would not survive as numbers: 007, 1E5, a bar code, and G07 made by a number format.
_CODE = re.compile(r"0\d+(\.\d+)?|\d+[eE]\d+|\d{16,}|(?!(?i:inf))[^\W\d].*")
# A negative number to an accountant; to a breeder, an estimate or a score.
_MARKED_NUMBER = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*[-−]")


@dataclass
class Column:
    """One column of the body, in which the user's own markers of missing values have been emptied."""

    grid: Sheet
    rows: Sequence[Row]
    position: int
    name: str
    cells: list[Cell] = field(init=False)
    filled_down: bool = False
    blanked: dict[str, list[int]] = field(default_factory=dict)  # the rows that held each marker

    def __post_init__(self) -> None:
        self.cells = [cell_at(row, self.position) for row in self.rows]

    def blank_out(self, markers: Collection[str], as_labels: bool, decimal: str | None) -> None:
        """Empty the cells that hold a marker. Among numbers, -9999 also stands for -9999.0 and -9,999."""
        if not markers:
            return
        values = {rough_value(marker) for marker in markers if not as_labels}
        values.discard(None)

        def is_marked(cell: Cell) -> bool:
            found = numeral(cell) if values else None
            readings = [found.value(mark) for mark in decimal or ".,"] if found else []
            return text_of(cell) in markers or not values.isdisjoint(readings)

        marked = set(filter(is_marked, set(self.cells)))
        for row, cell in zip(self.rows, self.cells, strict=True):
            if cell and cell in marked:
                self.blanked.setdefault(text_of(cell), []).append(row.number)
        self.cells = ["" if cell in marked else cell for cell in self.cells]

    def fill_down(self) -> None:
        self.filled_down = True
        for index in range(1, len(self.cells)):
            if not cell_at(self.rows[index], self.position):
                self.cells[index] = self.cells[index - 1]

    @cached_property
    def counts(self) -> Counter[Cell]:
        """The distinct cells that are not empty, in order of appearance."""
        return Counter(filter(None, self.cells))

    @cached_property
    def numerals(self) -> dict[Cell, Numeral]:
        return {cell: found for cell in self.counts if (found := numeral(cell))}

    @cached_property
    def words(self) -> list[Cell]:
        return [cell for cell in self.counts if cell not in self.numerals and not means_missing(cell)]

    def row_of(self, cell: Cell) -> int:
        return self.rows[self.cells.index(cell)].number

    def place(self, cell: Cell) -> str:
        return f"column {self.name!r} has {shown(cell)} in row {self.row_of(cell)}"

    def error(self, cell: Cell, rest: str) -> JaxblockError:
        return self.grid.error(self.place(cell) + rest)


def refuse_unreadable(column: Column) -> None:
    """Cells that are neither a number nor a label."""
    for cell in column.words:
        if isinstance(cell, Stored) and cell.uncalculated:
            raise column.grid.error(
                f"column {column.name!r} has a formula in row {column.row_of(cell)} whose result was never stored. "
                "Open the workbook in a spreadsheet, recalculate it and save it, or do not use the column."
            )
        if _SPREADSHEET_ERROR.fullmatch(text := text_of(cell)):
            raise column.error(cell, f", a spreadsheet error. Correct it, or give ⟦missing=[{text!r}]⟧.")
        if column.grid.guessed_encoding and is_garbled(text):
            raise column.error(cell, f". {GARBLED_REMEDY}")


def holds_numbers(column: Column) -> bool:
    """Whether a column of no stated kind is meant as numbers. If so, a stray word in it is an error."""
    counts, numerals = column.counts, column.numerals
    if not numerals:
        return not column.words
    values = {}
    for cell, found in numerals.items():
        readings = [value for value in found if value is not None]
        values[cell] = min(readings, key=abs)
    whole = all(value.is_integer() for value in values.values())
    codes = sum(counts[cell] for cell in numerals if _CODE.fullmatch(text_of(cell)))
    size = sum(counts[cell] for cell in numerals)
    if codes and (whole or 2 * codes > size):
        return False
    if not column.words:
        _refuse_lost_zeros(column, values)
        return True
    if all(_MARKED_NUMBER.fullmatch(text_of(cell)) for cell in column.words):
        return True
    share = size / (size + sum(counts[cell] for cell in column.words))
    if not whole or all(isinstance(cell, Stored) for cell in column.words):
        return share > 0.5
    # Several different words are more likely names than remarks.
    return share > (0.8 if len(column.words) > 2 else 0.5) and not _are_entries(column, values)


def _are_entries(column: Column, values: dict[Cell, float]) -> bool:
    """Numbered entries beside named checks, rather than counts or scores beside "dead"."""
    counts = [column.counts[cell] for cell in values]
    replication = statistics.mode(counts)
    even = counts.count(replication) >= 0.7 * len(counts)
    span = max(values.values()) - min(values.values()) + 1
    consecutive = len(values) >= 0.8 * span
    checks_replicated = all(column.counts[cell] >= replication for cell in column.words)
    return even and (replication > 1 or consecutive) and checks_replicated


def _refuse_lost_zeros(column: Column, values: dict[Cell, float]) -> None:
    """1.1 and 1.10 are one yield but two families."""
    texts = {text_of(cell) for cell in values}
    replicated = 2 * len(texts) <= column.counts.total()
    for cell, value in values.items():
        text = text_of(cell)
        if text.endswith("0") and not value.is_integer() and (short := text.rstrip("0")) in texts:
            counted_up = all(f"{short[:-1]}{digit}" in texts for digit in range(1, 10))
            if rough_value(short) == value and (replicated or counted_up):
                raise column.error(
                    cell,
                    f" and also {short!r}, which are one number but two labels. "
                    f"Give ⟦labels=[{column.name!r}]⟧ or ⟦numbers=[{column.name!r}]⟧.",
                )


def as_numbers(column: Column, decimal: str | None, marks_elsewhere: Callable[[], set[str]], stated: bool) -> pd.Series:
    """The column as int64 if it is whole and complete, and otherwise as float64."""
    if column.words:
        raise _stray_word(column, stated)
    mark = decimal or _decimal_mark(column, marks_elsewhere)
    values: dict[Cell, float] = {}
    for cell, found in column.numerals.items():
        if (value := found.value(mark)) is None:
            raise column.error(
                cell, f", which is not a number with ⟦decimal={mark!r}⟧. Correct the cell or the option."
            )
        if stated and math.isinf(value):
            raise column.error(cell, f", which is infinite. Correct it, or give ⟦missing=[{text_of(cell)!r}]⟧.")
        values[cell] = value
    if stated and column.grid.merged and not column.filled_down:
        for row, cell in zip(column.rows, column.cells, strict=True):
            if cell in values and (row.number, column.position) in column.grid.merged:
                raise column.grid.error(
                    f"column {column.name!r} has one number merged over row {row.number} and the row above. Unmerge "
                    f"the cells, or give ⟦fill_down=[{column.name!r}]⟧ if each of those rows does have that value."
                )
    array = np.array([values.get(cell, math.nan) for cell in column.cells], dtype=np.float64)
    whole = bool(np.all((np.abs(array) < 2**53) & (array == np.round(array))))
    return pd.Series(array.astype(np.int64) if whole else array)


def _stray_word(column: Column, stated: bool) -> JaxblockError:
    cell = column.words[0]
    others = sum(column.counts[word] for word in column.words) - 1
    more = f" ({others} more such {'cell follows' if others == 1 else 'cells follow'})" if others else ""
    if isinstance(cell, Stored) and cell.date:
        cause = f", a date among numbers{more}. The spreadsheet may have converted what was typed. Retype it"
    else:
        cause = f", which is not a number{more}. Correct it"
    row = column.row_of(cell)
    remedies = f", give ⟦missing=[{text_of(cell)!r}]⟧ if it marks a missing value, or ⟦skip_rows=[{row}]⟧"
    labels = "" if stated else f" If the column holds labels, give ⟦labels=[{column.name!r}]⟧."
    header = f" If the row holds the column names, give ⟦header={row}⟧." if column.cells[0] == cell else ""
    return column.error(cell, f"{cause}{remedies} if the row is not a plot.{labels}{header}")


def _decimal_mark(column: Column, marks_elsewhere: Callable[[], set[str]]) -> str:
    """The column's decimal mark. The mark in 1,234 is taken for thousands only beside the likes of 1,234.5."""
    proofs: dict[str, Cell] = {}
    for cell, found in column.numerals.items():
        if found.mark:
            proofs.setdefault(found.mark, cell)
    if len(proofs) == 2:
        first, second = proofs.values()
        raise column.error(
            second,
            f" but {shown(first)} in row {column.row_of(first)}: decimal points and decimal commas are mixed. "
            f"Correct the cells, or give ⟦labels=[{column.name!r}]⟧ if they are labels.",
        )
    mark = next(iter(proofs), None)
    unsure = [text_of(cell) for cell, found in column.numerals.items() if found.ambiguous]
    if not unsure:
        return mark or "."
    if mark:
        thousands = "," if mark == "." else "."
        doubtful = [text for text in unsure if thousands in text]
        with_decimals = (text_of(cell) for cell, found in column.numerals.items() if found.mark)
        if not doubtful or any(thousands in text for text in with_decimals):
            return mark
        unsure = doubtful
    else:
        used = {each for each in ".," if any(each in text for text in unsure)}
        if len(used) == 1 and _is_decimal(min(used), column, marks_elsewhere()):
            return min(used)
    found = column.numerals[unsure[0]]
    raise column.error(
        unsure[0], f", which is {found.point:g} with ⟦decimal='.'⟧ and {found.comma:g} with ⟦decimal=','⟧. Give one."
    )


def _is_decimal(mark: str, column: Column, marks_elsewhere: set[str]) -> bool:
    """For a column in which this mark is the only one, and always has three digits after it."""
    certain = (found for found in column.numerals.values() if not found.ambiguous)
    if any(abs(found.point or 0) >= 100 for found in certain):
        return False  # 987 beside 1.234
    if marks_elsewhere:
        return marks_elsewhere == {mark}
    # Semicolons come from the countries that write thousands with a point.
    return mark == "." and column.grid.sep != ";"
