"""A Parquet file to a data frame. Its columns have types, so nothing in it is guessed."""

import io
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.tables.frames import as_codes, as_numbers, from_arrow, is_numeric
from jaxblock.tables.grid import MAX_CELLS, folded, too_large
from jaxblock.tables.numerals import rough_value

SIGNATURE = b"PAR1"


def is_parquet(content: bytes) -> bool:
    return content.startswith(SIGNATURE) and (content.endswith(SIGNATURE) or content[4:5] == b"\x15")


def read_parquet(
    content: bytes,
    source: str,
    asked: Sequence[str],
    everything: bool,
    labels: Collection[str],
    numbers: Collection[str],
    markers: Mapping[str | None, Collection[str]],
) -> pd.DataFrame:
    """`markers` of a missing value are by column, or under None for all."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise JaxblockError(f"{source} is a Parquet file, which needs pyarrow. Run: pip install pyarrow") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        known = file.schema_arrow.names
        selected = {name: _locate(name, known) for name in asked}
        if everything:
            spelt = {own: name for name, own in selected.items()}
            selected = {spelt.get(own, own): own for own in known}
        if file.metadata.num_rows * len(selected) > MAX_CELLS:
            raise too_large(source, "the table has too many cells")
        stored = from_arrow(file.read(list(dict.fromkeys(selected.values()))))
    except (pyarrow.ArrowException, OSError) as error:
        raise JaxblockError(f"{source} is a Parquet file that is damaged ({error}). Write it again.") from None
    by_column = {_locate(name, known): marks for name, marks in markers.items() if name is not None}
    table = {}
    for name, own in selected.items():
        column = _without(stored[own].rename(name), {*markers.get(None, ()), *by_column.get(own, ())})
        if name in numbers:
            as_numbers(column)  # refuses text
        table[name] = _as_text(column) if name in labels and is_numeric(column) else column
    return pd.DataFrame(table)


def _locate(name: str, known: Sequence[str]) -> str:
    exact = [each for each in known if each == name]
    matches = exact or [each for each in known if folded(each) == folded(name)]
    if len(matches) > 1:
        raise JaxblockError(f"Two columns are called {name!r}. Rename or drop one.")
    if not matches:
        raise unknown_name("column", name, known)
    return matches[0]


def _without(column: pd.Series, markers: Collection[str]) -> pd.Series:
    values = list(map(rough_value, markers) if is_numeric(column) else markers)
    return column.mask(column.isin(values)) if markers else column


def _as_text(column: pd.Series) -> pd.Series:
    codes, levels = as_codes(column)
    return pd.Series(levels.astype(str)).reindex(codes).reset_index(drop=True)
