"""Markers as dosages that are checked, and whose missing calls have the marker's mean."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.markers.opening import open_markers
from jaxblock.tables.markers.source import MarkerSource

ELEMENTS_AT_ONCE = 2**21
_HIGH_MARKS = (5, 9, 99, 255, 999, 9999)
MOST_PLOIDY = 12


class DosageChunk(NamedTuple):
    about: pd.DataFrame
    values: np.ndarray  # (lines, markers), from 0 to the ploidy
    means: np.ndarray  # NaN for a marker that has no call
    is_missing: np.ndarray | None  # of each call, if any is


@dataclass(frozen=True)
class MarkerDosages:
    source: MarkerSource
    ploidy: int
    marks: np.ndarray  # of a missing call
    centred: bool
    rows: np.ndarray | slice  # the source's lines that are wanted

    @classmethod
    def of(cls, given: Any, lines: Any, ploidy: int, missing: Any, centred: bool) -> "MarkerDosages":
        if isinstance(given, cls):
            return given
        if not (isinstance(ploidy, numbers.Real) and ploidy > 0):
            raise JaxblockError(f"⟦ploidy=⟧ is {ploidy!r}. Give the highest count of an allele, such as 2.")
        marks = np.atleast_1d(missing if np.isscalar(missing) else list(missing))
        if marks.dtype.kind not in "iuf":
            raise JaxblockError(f"missing is {missing!r}. Give the numbers that stand for a missing call, such as -9.")
        return cls(open_markers(given, lines, ploidy), ploidy, marks, bool(centred), slice(None))

    @property
    def lines(self) -> pd.Index:
        return self.source.lines[self.rows]

    @property
    def chunk_size(self) -> int:
        return int(np.clip(ELEMENTS_AT_ONCE // max(len(self.source.lines), 1), 128, 8192))

    def __iter__(self) -> Iterator[DosageChunk]:
        for about, given in self.source.chunks(self.chunk_size):
            counts = given[self.rows]
            if len(self.marks):
                counts = np.where(np.isin(counts, self.marks), np.nan, counts)
            _refuse_out_of_range(counts, self.lines, about.index, self.ploidy, self.centred)
            values = counts + np.float64(self.centred * self.ploidy / 2)
            means, is_missing = values.mean(0), None
            if np.isnan(means).any():
                is_missing = np.isnan(values)
                values[is_missing] = 0
                calls = len(values) - is_missing.sum(0)
                means = values.sum(0) / np.where(calls > 0, calls, np.nan)
                np.copyto(values, np.nan_to_num(means), where=is_missing)
            yield DosageChunk(about, values, means, is_missing)


def _refuse_out_of_range(counts: np.ndarray, lines: pd.Index, names: pd.Index, ploidy: int, centred: bool) -> None:
    lowest = -ploidy / 2 if centred else 0
    if not (np.fmin.reduce(counts, None) < lowest or np.fmax.reduce(counts, None) > lowest + ploidy):
        return
    outside = (counts < lowest) | (counts > lowest + ploidy)
    row, column = np.unravel_index(outside.argmax(), outside.shape)
    raise JaxblockError(
        f"Marker counts run from {np.nanmin(counts):g} to {np.nanmax(counts):g}, outside {lowest:g} to "
        f"{lowest + ploidy:g}: {lines[row]} has {counts[row, column]:g} for {names[column]!r}. "
        f"{_advice(np.unique(counts[~np.isnan(counts)]), ploidy, centred)}"
    )


def _advice(values: np.ndarray, ploidy: int, centred: bool) -> str:
    """From the distinct values."""
    # A mark for a missing call stands apart from the run of counts.
    is_mark = (values <= -5) | (np.isin(values, _HIGH_MARKS) & (values > ploidy) & ~np.isin(values - 1, values))
    marks = list(values[is_mark])
    counts = values[~is_mark]
    advice = []
    low = counts.min(initial=0)
    high = counts.max(initial=0)
    if len(marks) > 3 or high > MOST_PLOIDY:
        return "Keep only the labels and the counts of one allele, with a row for each individual."
    if low < 0 and high <= -low + 0.5:
        if -low > ploidy / 2:
            advice.append(f"For centred dosages pass ⟦ploidy={2 * math.ceil(-low)}⟧ and ⟦centred=True⟧.")
        elif not centred:
            advice.append(f"Add {ploidy / 2:g} to a coding of {low:g}, 0, {-low:g}, or pass ⟦centred=True⟧.")
    else:
        marks += [value for value in counts if value < 0 and value % 1 == 0]
        if centred and high > ploidy / 2:
            advice.append("They are not centred: leave out ⟦centred=True⟧.")
        if high > ploidy:
            advice.append(f"For dosages of a polyploid pass ⟦ploidy={2 * math.ceil(high / 2)}⟧.")
        if high == ploidy + 1:
            marks.append(high)
    if marks:
        listed = listing(f"{mark:g}" for mark in marks)
        given = listed if len(marks) == 1 else f"[{listed}]"
        advice.append(f"If {given} marks a missing call, pass ⟦missing={given}⟧.")
    return " ".join(advice) or "Clip imputed dosages to that range."
