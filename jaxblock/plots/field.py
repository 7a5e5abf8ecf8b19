"""A table's plots, and a value for each, placed on the grid of the field."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.errors import JaxblockError
from jaxblock.plots.canvas import response_name
from jaxblock.plots.selection import Where, conditions, selected
from jaxblock.tables.frames import as_codes, as_numbers, is_numeric, row_name
from jaxblock.tables.inputs import as_frame

MOST_CELLS = 4_000_000
OFF_GRID = 0.05  # of a step: coordinates are often rounded


@dataclass(frozen=True, eq=False)
class Direction:
    """The rows of the field, or its columns."""

    name: str
    index: np.ndarray  # of each plot, from 0
    labels: dict[int, str]  # for each index that has a plot

    @property
    def size(self) -> int:
        return max(self.labels) + 1


@dataclass(frozen=True, eq=False)
class PlacedPlots:
    plots: pd.DataFrame
    rows: Direction
    columns: Direction
    values: np.ndarray  # NaN for a missing plot
    name: str
    are_residuals: bool
    labels: list[str] | None = None  # if the values are the codes of these

    def spread(self, values: np.ndarray, hole: float = np.nan) -> np.ndarray:
        """One value for each plot, as an array (rows, columns)."""
        grid = np.full((self.rows.size, self.columns.size), hole)
        grid[self.rows.index, self.columns.index] = values
        return grid


def read_field(
    data: Any, values: Any, row: str, col: str | None, where: Where, labels: Sequence[str] = ()
) -> PlacedPlots:
    if isinstance(data, Fit):
        raise JaxblockError("The table comes first, since it holds the rows and columns. Give the fit second.")
    if row == col:
        raise JaxblockError(f"The column {row!r} is given as both row and col. Name two columns, or give ⟦col=None⟧.")
    position = [row] if col is None else [row, col]
    numbers = [values] if isinstance(values, str) else _response_column(data, values)
    labels = [*labels, *conditions(where)]
    texts = [name for name in labels if name not in position + numbers]
    frame = as_frame(data, [*position, *labels, *numbers], texts, [] if isinstance(values, str) else numbers)
    series = _values(frame, values)
    keep = selected(frame, where)
    levels = None
    if isinstance(values, str) and _are_labels(series):
        codes, levels = as_codes(series, keep)
        series = pd.Series(np.where(codes < 0, np.nan, codes), series.index, name=series.name)
    measured = as_numbers(series)
    lost = keep & frame[position].isna().any(axis=1).to_numpy()
    if (unplaced := lost & (~np.isnan(measured) | (values is None))).any():
        first = row_name(frame, int(unplaced.argmax()))
        raise JaxblockError(f"The plot in {first} has no {' or '.join(position)}. Fill that in, or drop the row.")
    keep &= ~lost
    if not keep.any() or (values is not None and np.isnan(measured[keep]).all()):
        raise JaxblockError(f"Every value of {series.name!r} is missing, so there is nothing to draw. Check the table.")
    plots = frame[keep]
    rows = _direction(plots[row])
    if col is None:
        place_in_row = plots.groupby(rows.index).cumcount() + 1
        columns = _direction(place_in_row.rename("plot"))
    else:
        columns = _direction(plots[col])
    if rows.size * columns.size > MOST_CELLS:
        raise JaxblockError(
            f"The plots span {rows.size:,} rows and {columns.size:,} columns, and the limit is {MOST_CELLS:,} cells. "
            "Look for a mistyped position, or give row and column numbers."
        )
    cells = rows.index * columns.size + columns.index
    if (repeated := pd.Index(cells).duplicated()).any():
        clash = np.flatnonzero(cells == cells[repeated.argmax()])[:2]
        first, second = (row_name(frame, int(each)) for each in np.flatnonzero(keep)[clash])
        raise JaxblockError(
            f"Two plots lie at {row} {plots[row].iloc[clash[0]]}, {col} {plots[col].iloc[clash[0]]}: {first} and "
            f"{second}. If positions begin again in each site or replicate, choose one, as in ⟦where={{'site': 'A'}}⟧."
        )
    are_residuals = not isinstance(values, str) and series.name in ("residual", "studentized")
    name = f"{response_name(values)} residual" if isinstance(values, Fit) else str(series.name)
    return PlacedPlots(
        plots, rows, columns, measured[keep], name, are_residuals, None if levels is None else list(map(str, levels))
    )


def _are_labels(column: pd.Series) -> bool:
    """Numbers with a word among them are a column of numbers with a slip, which is refused."""
    if is_numeric(column) or column.isna().all():
        return False
    are_numbers = pd.to_numeric(column.dropna().astype(object), errors="coerce").notna()
    return isinstance(column.dtype, pd.CategoricalDtype) or are_numbers.mean() < 0.5


def _response_column(data: Any, values: Any) -> list[str]:
    """The response of a fit, where the table has it: it shows whether the rows are those that were fitted."""
    response = values._analysis.specification.formula.response if isinstance(values, Fit) else None
    if response is None:
        return []
    if isinstance(data, str | os.PathLike):
        return list(response.columns)
    known = data.keys() if hasattr(data, "keys") else getattr(data, "columns", ())
    return [name for name in response.columns if name in known]


def _values(frame: pd.DataFrame, values: Any) -> pd.Series:
    if values is None:
        return pd.Series(np.nan, frame.index, name="value")
    if isinstance(values, str):
        return frame[values]
    if isinstance(values, Fit):
        fitted = _on_rows(values._analysis.specification.frame, frame.index)
        for name in _response_column(frame, values):
            if not np.array_equal(as_numbers(frame[name]), as_numbers(fitted[name]), equal_nan=True):
                raise JaxblockError(
                    f"Column {name!r} is not as it was fitted, so the residuals would go to the wrong plots. Give the "
                    "table that was fitted."
                )
        return _on_rows(values.residuals, frame.index)
    if isinstance(values, pd.Series):
        return _on_rows(values, frame.index).rename("value" if values.name is None else values.name)
    if np.shape(values) != (len(frame),):
        raise JaxblockError(
            f"values must be a column's name, a Fit, or one number for each of the {len(frame)} rows, not a "
            f"{type(values).__name__} of shape {np.shape(values)}."
        )
    return pd.Series(np.asarray(values), frame.index, name="value")


def _on_rows(values: Any, index: pd.Index) -> Any:
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.isin(values.index).all()):
        raise JaxblockError("The values have another index than the table. Give the table that they came from.")
    return values.loc[index]


def _direction(column: pd.Series) -> Direction:
    """Numbers keep their gaps. Labels lie side by side, in their natural order."""
    codes, levels = as_codes(column)
    steps = np.arange(len(levels))
    if len(levels) > 1 and is_numeric(column):
        offsets = np.unique(as_numbers(column)) - float(levels[0])
        gaps = np.diff(offsets)
        are_whole = (gaps % 1 == 0).all() and gaps.max() < 2**53
        step = np.gcd.reduce(gaps.astype(np.int64)) if are_whole else gaps.min()
        counts = np.append(0, np.cumsum(np.round(gaps / step)))
        misfits = offsets * counts[-1] / offsets[-1] - counts
        if np.abs(misfits).max() > OFF_GRID or counts[-1] > 2**53:
            raise JaxblockError(
                f"The positions in {column.name!r} are not on an even grid. Give row and column numbers, such as "
                f"data[{column.name!r}].rank(method='dense')."
            )
        steps = counts.astype(np.int64)
    names = [f"{each:.10g}" if isinstance(each, float) else str(each) for each in levels]
    return Direction(str(column.name), steps[codes], dict(zip(steps.tolist(), names, strict=True)))
