"""A sparse matrix as three columns, row, column and value; and the labels that its numbers stand for."""

import io
import os
import re
from typing import Any

import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.inputs import as_frame, column_names
from jaxblock.tables.matrices import read_triplets
from jaxblock.tables.sources import TableFile

_SHAPE = "An inverse needs three columns: the row, the column and the value of each entry."
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?"
_NUMBERED = re.compile(rf"\s*[1-9]\d*(\s*,\s*|\s+)[1-9]\d*(\s*,\s*|\s+){_NUMBER}\s*".encode())


def triplet_table(given: Any) -> pd.DataFrame:
    if hasattr(given, "tocoo"):  # one of SciPy's, whose entries are numbered from 1 as in a file
        entries = given.tocsr().tocoo()
        return pd.DataFrame({"row": entries.row + 1, "column": entries.col + 1, "value": entries.data})
    if isinstance(given, str | os.PathLike):
        table = _numbered(TableFile(given).read())
        table = read_triplets(given) if table is None else table
    else:
        table = pd.DataFrame(given) if isinstance(given, list | tuple) or hasattr(given, "dtype") else given
        table = as_frame(table, column_names(table))
    if table.shape[1] != 3 or table.empty:
        raise JaxblockError(f"The inverse has {len(table):,} rows and {table.shape[1]} columns. {_SHAPE}")
    # Clear names outrank position.
    values = [name for name in table if str(name).casefold() in ("value", "x", "ainverse", "ainv", "ginv")]
    return table[[*table.columns.drop(values), *values]] if len(values) == 1 else table


def _numbered(content: bytes) -> pd.DataFrame | None:
    """The files of ASReml and BLUPF90 hold millions of plain numbers, which pandas reads quickly. None for any other.

    Above them may stand one header, comments, and ASReml's qualifiers, such as !LDET.
    """
    lines = content[:10_000].removeprefix(b"\xef\xbb\xbf").splitlines()
    first = next((number for number, line in enumerate(lines) if _NUMBERED.fullmatch(line)), None)
    above = [line for line in lines[:first] if line.strip() and line.lstrip()[:1] not in b"#!"]
    ends_in_decimal = any(re.search(rb"\d\s*$", line) for line in above if b"." in line)
    if first is None or len(above) > 1 or ends_in_decimal:
        return None
    text = content if first == 0 else content[content.index(lines[first]) :]
    text = text.translate(bytes.maketrans(b"dD,", b"ee "))  # Fortran writes exponents with D
    try:
        return pd.read_csv(io.BytesIO(text), sep=r"\s+", header=None, dtype={0: int, 1: int, 2: float}, comment="#")
    except ValueError:
        return None


def label_list(given: Any) -> list[Any]:
    """From a sequence; or from a file with one label on each line, and no header."""
    if isinstance(given, str | os.PathLike):
        try:
            lines = TableFile(given).read().decode("utf-8-sig").splitlines()
        except UnicodeDecodeError:
            raise JaxblockError(f"{os.fspath(given)} must be UTF-8 text, with one label on each line.") from None
        return [line.strip().strip('"') for line in lines if line.strip()]
    if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) != 1:
        raise JaxblockError("labels must be a list with the label of each row of the inverse, or a file of them.")
    return list(given)
