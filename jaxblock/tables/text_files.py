"""Delimited text to a grid.

The csv module splits the fields, because pandas pads short rows and forgets row numbers, and both are needed here.
"""

import csv
import functools
import io
import re
from collections import Counter
from collections.abc import Container, Iterator
from itertools import islice

from jaxblock.errors import JaxblockError
from jaxblock.tables.comments import comment_lines, is_marked
from jaxblock.tables.decoding import decode
from jaxblock.tables.grid import MAX_CELLS, Cell, Row, Sheet, too_large, trimmed
from jaxblock.tables.numerals import numeral

# Text that a spreadsheet would run as a formula is written behind an apostrophe, which reading takes off again.
FORMULA_START = re.compile(r"'*\s*[=+\-@]")

# The rarer a character is inside a cell, the earlier it is tried.
_SEPARATORS = ("\t", ";", "|", ",")
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"\n])"?[,;\t]*\s*', re.IGNORECASE)
_NUMBER_FIELD = re.compile(r'(?:^|[\t;|,])[ "]*[-+]?\d[\d.]*[ "]*(?:$|[\t;|,])')
_MARKUP = re.compile(r"\s*(<(\?xml|!doctype|html|table)|\[\s*\{|\{\s*\")", re.IGNORECASE)


class _Cleaned(dict[str, Cell]):
    """Cleans each distinct field once, so that repeated labels also share their memory."""

    def __missing__(self, field: str) -> Cell:
        text = trimmed(field)
        self[field] = cell = text[1:] if text.startswith("'") and FORMULA_START.match(text) else text
        return cell


def read_text(
    content: bytes, source: str, *, sep: str | None, encoding: str | None, keep_rows: Container[int]
) -> Sheet:
    text, guessed = decode(content, encoding, source)
    if _MARKUP.match(text):
        raise JaxblockError(f"{source} holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    if max(text.count("\n"), text.count("\r")) > MAX_CELLS:
        raise too_large(source, "the file has too many rows")
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := _DECLARED_SEPARATOR.fullmatch(lines[0])):
        sep = sep or declared[1]
        lines[0] = "\n"
    sep = sep or _find_separator(_sample(lines))
    if sep != " " and text.count(sep) > MAX_CELLS:
        raise too_large(source, "the file has too many cells")

    grid = Sheet(source, [], sep, guessed)
    cleaned = _Cleaned()
    split = functools.partial(_fields, sep=sep)
    for index in comment_lines(lines, split, sep == " ", keep_rows) if "#" in text else ():
        grid.comments.append(Row(index + 1, [cleaned[field] for field in split(lines[index])]))
        lines[index] = "\n"
    number = size = 0
    try:
        for number, (fields, spanned) in enumerate(_records(lines, sep), start=1):
            if (size := size + len(fields)) > MAX_CELLS:
                raise too_large(source, "the file has too many cells")
            if len(spanned) > 1 and number not in keep_rows:
                _refuse_swallowed_rows(grid, number, len(fields), spanned, sep)
            cells = [cleaned[field] for field in fields]
            if any(cells):
                grid.rows.append(Row(number, cells, "".join(spanned)))
    except csv.Error:
        raise grid.error(
            f'row {number + 1} has a cell of enormous length. Look there for a quotation mark (") that is not closed.'
        ) from None
    return grid


def _sample(lines: list[str]) -> list[str]:
    """The first lines, without comments. A marked line that is cut like the table may be the header, and stays."""
    filled = (line for line in lines if line.strip())
    plain = list(islice((line for line in filled if not is_marked(line)), 200))
    first = lines.index(plain[0]) if plain else 0
    is_header = first and any(0 < lines[first - 1].count(sep) == plain[0].count(sep) for sep in _SEPARATORS)
    if is_header:
        return [lines[first - 1], *plain]
    return plain or [line for line in lines if line.strip()][:200]


def _fields(line: str, sep: str) -> list[str]:
    return next(_records([line[:50_000]], sep))[0]


def _records(lines: list[str], sep: str) -> Iterator[tuple[list[str], list[str]]]:
    """Each record's fields, with the lines that it spans."""
    spaced = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(spaced if sep == " " else lines, delimiter=sep, skipinitialspace=True)
    start = 0
    for fields in reader:
        yield fields, lines[start : reader.line_num]
        start = reader.line_num


def _refuse_swallowed_rows(grid: Sheet, number: int, width: int, spanned: list[str], sep: str) -> None:
    """A ditto or inch mark opens a quotation that takes in the rows below, which would vanish into one cell."""
    width = max(width, len(grid.rows[-1].cells) if grid.rows else 0)
    widths = (len(line.split(None if sep == " " else sep)) for line in spanned)
    if sum(each >= width for each in widths) > 1:
        raise grid.error(
            f'a quotation mark (") in row {number} makes one cell of {len(spanned)} lines that look like rows. '
            f"Remove the mark, or give ⟦keep_rows=[{number}]⟧ if the cell does hold several lines."
        )


def _find_separator(sample: list[str]) -> str:
    """The first separator that splits most rows and also a row of names.

    The names matter: a decimal comma splits every row of data, but not the header.
    """
    splits_data: list[str] = []
    for sep in (*_SEPARATORS, " "):
        rows = [_fields(line, sep) for line in sample]
        lower = rows[len(rows) // 2 :]  # clear of titles
        widths = Counter(len(row) for row in lower if len(row) > 1)
        if not widths or 2 * widths.total() < len(lower):
            continue
        before_last = lower[-1][:-1] or [""]
        if sep.isspace() and all(field.endswith(_SEPARATORS) for field in before_last):
            continue  # padding after the true separator
        fields = (field for row in lower for field in row)
        if sep == " " and len(rows[0]) == 1 and not any(map(numeral, fields)):
            continue  # one column of names such as Golden Rain
        least = max(2, min(widths) - 1)  # R leaves out the name above its row names
        for row, line in zip(rows, sample, strict=True):
            if len(row) >= least and not _NUMBER_FIELD.search(line):
                return sep
        if sep != " " and not (sep == "," and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in sample[1:])):
            splits_data.append(sep)
    if splits_data:
        return splits_data[0]
    # A header alone, names that are numbers, or a single column.
    return next((sep for sep in _SEPARATORS if sample and sep in sample[0]), "\t")
