"""A large text file in which nothing is doubtful, read at pandas' speed.

The careful reader looks at every cell in Python. Here it reads the first and last rows alone. The others are parsed by
pandas and checked in bulk for anything that it would treat otherwise, and at the first such sign it takes the whole
file. So both ways give the same table, and only the careful one gives messages.
"""

import io
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.tables.doubts import suspected_sentinels
from jaxblock.tables.grid import MAX_CELLS
from jaxblock.tables.rows import SUMMARY_WORDS

LARGE = 200_000  # bytes; a smaller file is quick either way
SAMPLE_ROWS = 220
_MISSING = ["", "NA", "N/A", "NaN", "nan", "na", "n/a", ".", "*", "-"]
# Before 3.1, pandas' own conversion of a number can differ from Python's in the last bit.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_QUOTE, _NEWLINE, _ZERO = b'"\n0'
# Each pattern is searched for in the distinct labels of a column, one to a line and in lower case.
_ODD_LABEL = re.compile(r"[^\w\n ./:,()+-]|\n\W| \n|  |\n\d+[.,]\d|\n(na|n/a|nan|inf|infinity)\n")
_NUMERAL = re.compile(r"\n[\d., ]+(e[-+]?\d+)?\n")
_SUMMARY = re.compile(rf"[\n ]({SUMMARY_WORDS})\W")


class TextFormat(NamedTuple):
    """What the careful reader found in the sample."""

    sep: str
    decimal: str
    titles: list[str]
    selected: Mapping[str, int]  # the position of each column to return
    numeric: Collection[int]
    stated: Collection[int]  # columns whose kind the user gave


class _CellBounds(NamedTuple):
    """Where the cells of the body lie, as (rows, columns), without their quotation marks."""

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


def normalised(content: bytes) -> bytes | None:
    """UTF-8 with plain line ends and one at its end, or None if the file is small or in another form."""
    content = content.removeprefix(b"\xef\xbb\xbf")
    if len(content) < LARGE or b"\x00" in content:
        return None
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n")
    try:
        content.isascii() or content.decode()
    except UnicodeError:
        return None
    return None if b"\r" in content else content.rstrip(b"\n") + b"\n"


def sample_of(content: bytes) -> bytes | None:
    *head, rest = content.split(b"\n", SAMPLE_ROWS)
    tail = rest.rsplit(b"\n", 11)[1:]
    return b"\n".join([*head, *tail]) if len(tail) == 11 else None


def read_clean(content: bytes, layout: TextFormat) -> pd.DataFrame | None:
    fields = _fields(content, layout.sep, len(layout.titles))
    if fields is None:
        return None
    # A summary row shows in its first cell, so that column is checked even if it is not wanted.
    used = sorted({0, *layout.selected.values()})
    try:
        table = pd.read_csv(
            io.BytesIO(content),
            sep=layout.sep,
            decimal=layout.decimal,
            header=0,
            names=range(len(layout.titles)),
            usecols=used,
            dtype={at: float if at in layout.numeric else object for at in used},
            keep_default_na=False,
            na_values={at: _MISSING if at in layout.numeric else [""] for at in used},
            **_EXACT,
        )
    except ValueError:
        return None
    if len(table) != len(fields.starts) or table[0].isna().any():
        return None
    columns = {}
    for at in used:
        filled = table[at].notna().to_numpy()
        if not (filled[1:] & filled[:-1]).any():  # it may be typed only where its value changes
            return None
        if at in layout.numeric:
            columns[at] = _numbers(table[at], fields.data, fields.starts[filled, at], fields.ends[filled, at], layout)
        else:
            columns[at] = _labels(table[at], layout.titles[at], at in layout.stated)
        if columns[at] is None:
            return None
    return pd.DataFrame({name: columns[at] for name, at in layout.selected.items()})


def _fields(content: bytes, sep: str, width: int) -> _CellBounds | None:
    """None unless every line has `width` cells, each quoted as a whole or not at all."""
    data = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero((data == ord(sep)) | (data == _NEWLINE))
    quotes = np.flatnonzero(data == _QUOTE)
    if len(quotes):
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    lines = content.count(b"\n")
    if len(ends) != lines * width or len(ends) > MAX_CELLS:
        return None
    starts = np.append(0, ends[:-1] + 1)
    if (data[ends[width - 1 :: width]] != _NEWLINE).any():
        return None
    if len(quotes):
        quoted = (data[starts] == _QUOTE) & (data[ends - 1] == _QUOTE)
        if 2 * quoted.sum() != len(quotes):
            return None
        starts, ends = starts + quoted, ends - quoted
    return _CellBounds(data, starts.reshape(-1, width)[1:], ends.reshape(-1, width)[1:])


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return characters - np.uint8(_ZERO) < 10


def _numbers(
    column: pd.Series, data: np.ndarray, starts: np.ndarray, ends: np.ndarray, layout: TextFormat
) -> pd.Series | None:
    """`starts` and `ends` are those of the cells that hold a number."""
    values = column.dropna().to_numpy()
    last = data[ends - 1]
    is_too_long = np.abs(values).max() >= 1e15
    if not _is_digit(last).all() or is_too_long or len(suspected_sentinels(column)):
        return None
    whole = values == np.round(values)
    three_decimals = (ends - starts > 4) & (data[ends - 4] == ord(layout.decimal))
    may_be_thousands = three_decimals & (np.abs(values) >= 1) & (np.abs(values) < 1000)
    if may_be_thousands.any() and not (~whole & ~may_be_thousands).any():
        plain_point = layout.sep == "," and _QUOTE not in data[ends]
        if not plain_point or (np.abs(values[~may_be_thousands]) >= 100).any():
            return None
    if column.name not in layout.stated:
        zero_led = (data[starts] == _ZERO) & _is_digit(data[starts + 1])
        near_ends = ends - np.array([[2], [3], [4]])
        lower_case = data[near_ends] | 32  # this bit tells a small letter from its capital
        exponent = ((lower_case == ord("e")) & (near_ends > starts)).any()
        ends_in_zero = ~whole & (last == _ZERO)
        if zero_led.any() or exponent or np.isin(values[last != _ZERO], values[ends_in_zero]).any():
            return None  # such as 007, 1E5, or 1.10 beside 1.1, which may be labels
    is_complete = len(values) == len(column)
    return column.astype(np.int64) if whole.all() and is_complete else column


def _labels(column: pd.Series, title: str, stated: bool) -> pd.Series | None:
    distinct = column.dropna().unique()
    text = "\n" + "\n".join(distinct) + "\n"
    lower = text.casefold()
    spellings = set(lower.split("\n"))
    if (
        len(spellings) != len(distinct) + 1
        or title.casefold() in spellings
        or not unicodedata.is_normalized("NFC", text)
    ):
        return None
    if _ODD_LABEL.search(lower) or _SUMMARY.search(lower):
        return None
    zero_padded = lower.replace("\n", "").isdecimal() and re.search(r"\n0\d", lower)
    if not (stated or zero_padded) and _NUMERAL.search(lower):
        return None
    return pd.Series(column.to_numpy())  # pandas chooses its own type for text
