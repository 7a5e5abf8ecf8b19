"""Any table that users hold, as a data frame."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.tables.frames import from_arrow


def as_frame(
    data: Any, columns: Iterable[str], labels: Iterable[str] = (), numeric: Iterable[str] = ()
) -> pd.DataFrame:
    """The named columns of a data frame, an Arrow table, a dict of columns or a file. Only a file needs the roles."""
    names = list(dict.fromkeys(columns))
    if isinstance(data, str | os.PathLike):
        from jaxblock.tables.reading import read_by_roles

        labels = list(dict.fromkeys(labels))
        return read_by_roles(data, names, labels, [name for name in numeric if name not in labels])
    known = column_names(data)
    for name in names:
        if name not in known:
            raise unknown_name("column", name, known)
        if known.count(name) > 1:
            raise JaxblockError(f"Two columns are called {name!r}. Rename or drop one.")
    if isinstance(data, pd.DataFrame):
        return data[names]
    if not isinstance(data, Mapping) and hasattr(data, "collect"):  # a polars LazyFrame
        data = data.select(names or known[:1]).collect()
    if hasattr(data, "column_names"):  # Arrow
        return from_arrow(data.select(names or known[:1]))[names]
    series = {name: _as_series(name, data[name]) for name in names}
    lengths = {name: len(column) for name, column in series.items()}
    if len(set(lengths.values())) > 1:
        raise JaxblockError(f"The columns differ in length: {lengths}. Give each one value for every plot.")
    indexes = [data[name].index for name in names if isinstance(data[name], pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise JaxblockError("The columns are Series with different indexes. Join them in one data frame first.")
    if not names:
        return pd.DataFrame(index=range(len(data[known[0]]) if known else 0))
    return pd.DataFrame(series).set_axis(indexes[0]) if indexes else pd.DataFrame(series)


def column_names(data: Any) -> list[Any]:
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, pd.DataFrame):  # first, since its columns are attributes too
        return list(data.columns)
    if hasattr(data, "collect_schema"):
        return list(data.collect_schema())
    if hasattr(data, "column_names") or hasattr(data, "columns"):
        return list(data.column_names if hasattr(data, "column_names") else data.columns)
    raise JaxblockError(
        f"The data is a {type(data).__name__}. Give a pandas or polars data frame, an Arrow table, a dict of columns, "
        "or a path."
    )


def as_names(given: str | Iterable[Any] | None) -> list[Any]:
    """From an option that takes one column's name, several, or none."""
    return [given] if isinstance(given, str) else list(given or ())


def _as_series(name: str, column: Any) -> pd.Series:
    if type(column).__module__.startswith("polars"):
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
        whole_with_gaps = column.dtype.is_integer() and column.null_count()
        return pd.Series(column.to_list(), dtype="Int64") if whole_with_gaps else pd.Series(column.to_numpy())
    if isinstance(column, pd.Series):
        return column.reset_index(drop=True)
    if isinstance(column, str) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
        raise JaxblockError(f"Column {name!r} is not a sequence of values. Give it one value for every plot.")
    if isinstance(column, list | tuple) and any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in column):
        return pd.Series(column, dtype=object)  # beside a None they would become floats
    plain = isinstance(column, list | tuple | range | np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(column if plain else np.asarray(column))
