"""The values of flags, from text. An ArgumentTypeError becomes a usage error that names the flag."""

import re
from argparse import ArgumentTypeError

_MOST_ROWS = 20_000_000


def rows(text: str) -> range:
    found = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", text)
    if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= _MOST_ROWS:
        raise ArgumentTypeError(f"{text!r} is not a row, counted from 1, or a run of rows such as 74-80")
    return range(int(found[1]), int(found[2] or found[1]) + 1)


def named_text(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name or not value:
        raise ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def named_formula(text: str) -> tuple[str, str]:
    """A name alone has an intercept."""
    name, _, formula = text.partition("=")
    return name.strip(), formula or "~ 1"


def named_number(text: str) -> tuple[str, float]:
    name, value = named_text(text)
    try:
        return name, float(value)
    except ValueError:
        raise ArgumentTypeError(f"{value!r} in {text!r} is not a number such as 1.5") from None


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def named_values(text: str) -> tuple[str, float | str | list[float | str]]:
    """Numbers or levels, joined by commas. A decimal comma is refused, since it would be read as two values."""
    name, value = named_text(text)
    if re.fullmatch(r"-?[0-9]+,[0-9]+", value):
        raise ArgumentTypeError(
            f"{value!r} in {text!r} is not a number such as 1.5. For two values, end it with a comma"
        )
    listed = [number_or_text(each) for each in value.rstrip(",").split(",")]
    return name, listed if len(listed) > 1 else listed[0]


def column_name(text: str) -> tuple[int, str]:
    if not (found := re.fullmatch(r"([1-9][0-9]*)=(.+)", text)):
        raise ArgumentTypeError(f"{text!r} is not a column's number and its new name, such as 5=height")
    return int(found[1]), found[2]


def whole_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"[0-9]+(,[0-9]+)*,?", text):
        raise ArgumentTypeError(f"{text!r} is not whole numbers joined by commas, such as 0,1,4")
    return [int(each) for each in text.rstrip(",").split(",")]


def separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def sheet(text: str) -> str | int:
    return int(text) if is_count(text) else text


def is_count(text: str) -> bool:
    """007 is a name."""
    return re.fullmatch(r"0|[1-9][0-9]*", text) is not None
