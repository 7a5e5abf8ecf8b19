"""Positions on a grid, in steps between neighbours. Each field may have its own origin and spacing."""

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.tables.frames import row_name
from jaxblock.tables.positions import as_positions

MOST_LINES = 1e5


def grid_lines(column: pd.Series, fields: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The line of each plot, so that a correlation is between neighbours in any unit. Gaps count.

    Plots with one code in `fields` share an origin, and those with one code in `scales` a spacing. -1 is no plot.
    """
    values = as_positions(column)
    present = fields >= 0
    origins = pd.Series(values).groupby(fields).transform("min").to_numpy()
    offsets = np.where(present, values - origins, 0)
    if not offsets.any():
        raise JaxblockError(f"Every plot has the same {column.name!r}, so ar1({column.name}) means nothing. Drop it.")
    lines = np.zeros(len(values), np.int32)
    for scale, rows in pd.Series(scales).groupby(scales).indices.items():
        if scale >= 0 and offsets[rows].any():
            lines[rows] = _in_steps(column, rows, offsets[rows])
    _warn_of_other_spacings(str(column.name), lines[present], fields[present])
    return lines


def _in_steps(column: pd.Series, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    # Subtracting origins leaves rounding, by which equal offsets would differ.
    gaps = np.diff(np.unique(offsets))
    gaps = gaps[gaps > 1e-9 * offsets.max()]
    is_whole = np.abs(gaps - np.round(gaps)).max() < 1e-7 and gaps.min() > 0.5
    step = np.gcd.reduce(np.round(gaps).astype(np.int64)) if is_whole else gaps.min()
    lines = offsets / step
    if np.abs(lines - np.round(lines)).max() <= 1e-3 and lines.max() <= MOST_LINES:
        return np.round(lines)
    # Name the value that fits the usual step worst.
    middle = np.sort(offsets)[len(offsets) // 2]
    usual_step = np.sort(gaps)[len(gaps) // 2]
    steps = (offsets - middle) / usual_step
    misfits = steps - np.round(steps) if lines.max() <= MOST_LINES else steps
    row = int(rows[np.abs(misfits).argmax()])
    raise JaxblockError(
        f"The values of {column.name!r} are not on an evenly spaced grid: {row_name(column, row)} has "
        f"{column.iloc[row]}. Number the plots' positions 1, 2, 3, or write exp({column.name}) for a correlation "
        "that decays with distance."
    )


def _warn_of_other_spacings(name: str, lines: np.ndarray, fields: np.ndarray) -> None:
    """Where fields share a spacing, many of them may still have plots only on every second or third line."""
    steps = np.zeros(fields.max() + 1, np.int64)
    last = np.zeros(fields.max() + 1, np.int64)
    np.gcd.at(steps, fields, lines)
    np.maximum.at(last, fields, lines)
    spread = (steps > 1) & (last >= 3 * steps)
    if spread[fields].mean() > 0.2:
        message = (
            f"In some fields the values of {name!r} are {listing(np.unique(steps[spread]))} steps apart, and ar1() "
            "counts those steps as gaps. If such plots are neighbours, number the positions 1, 2, 3 in each field."
        )
        warn(message)
