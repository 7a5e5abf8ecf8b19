"""Plots that are left out by their own columns, and the record of all that a reading has left out."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.frames import rows_at

Plots = Mapping[str, Any] | Iterable[Mapping[str, Any]]


def named_plots(given: Plots) -> list[Mapping[str, Any]]:
    plots = [given] if isinstance(given, Mapping) else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Mapping) and each and all(isinstance(name, str) for name in each) for each in plots):
        raise JaxblockError('⟦leave_out=⟧ names plots by their columns, as in [{"site": "A", "plot": 12}].')
    return plots


def flags_of(frame: pd.DataFrame, plots: list[Mapping[str, Any]]) -> tuple[np.ndarray, list[str]]:
    """Of the rows that are named; and for the record, each name with its number of rows."""
    flags, said = np.zeros(len(frame), bool), []
    for plot in plots:
        values = {name: list(each) if pd.api.types.is_list_like(each) else [each] for name, each in plot.items()}
        own = np.all([rows_at(frame[name], each) for name, each in values.items()], 0)
        name = ", ".join(f"{column} {listing(each, 20)}" for column, each in values.items())
        if not own.any():
            raise JaxblockError(f"No plot has {name}, so ⟦leave_out=⟧ would leave out nothing. Check it.")
        flags |= own
        said.append(f"{name} ({_rows(int(own.sum()))})")
    if flags.all():
        raise JaxblockError("⟦leave_out=⟧ leaves no plot. Name fewer.")
    return flags, said


def described(marked: Mapping[tuple[str, str], list[int]], skipped: Any, plots: list[str]) -> str:
    """`marked` has the rows that were taken as missing, by column and marker. `skipped` is a range or a set of rows."""
    parts = [f"{column} {marker} in {_rows(len(rows))} ({listing(rows)})" for (column, marker), rows in marked.items()]
    if isinstance(skipped, range):
        runs = [(skipped[0], skipped[-1])] if skipped else []
    else:
        numbers = np.array(sorted(skipped), int)
        runs = [
            (each[0], each[-1]) for each in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(each)
        ]
    if runs:
        texts = [f"{first}-{last}" if first < last else str(first) for first, last in runs]
        parts.append(f"the file's row{'s' * int(runs[0][0] < runs[-1][1])} {listing(texts, 20)}")
    return "; ".join([*parts, *plots])


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count > 1)}"
