"""A long table of means, as a matrix of treatments by environments."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.tables.frames import as_numbers, group_levels, row_name
from jaxblock.tables.inputs import as_frame


def two_way(
    data: Any, response: str, treatment: str, environment: str | Sequence[str], trait: str | None
) -> tuple[pd.DataFrame, str]:
    """With a note, if plots were averaged. An empty cell is NaN, and a row or column without a value is left out."""
    places = [environment] if isinstance(environment, str) else list(environment)
    labels = [treatment, *places, *["trait"] * (trait is not None)]
    frame = as_frame(data, [*labels, response], labels, [response])
    if trait is None and "trait" not in labels and len(traits := _traits(data)) > 1:
        raise JaxblockError(
            f"The table has several values in a cell, for the traits {listing(traits)}. Choose one ⟦trait=⟧."
        )
    if trait is not None:
        if trait not in set(frame["trait"]):
            raise unknown_name("trait", trait, frame["trait"].unique())
        frame = frame[frame["trait"] == trait]
    values = as_numbers(frame[response])
    known = ~np.isnan(values)
    (rows, treatments), (columns, environments) = (group_levels(frame, each, known) for each in ([treatment], places))
    lacks_label = (rows < 0) | (columns < 0)
    faulty = known & (lacks_label | np.isinf(values))
    if faulty.any():
        where = row_name(frame, int(faulty.argmax()))
        raise JaxblockError(f"The value in {where} is infinite, or lacks its {listing(labels)}. Correct the row.")
    if min(len(treatments), len(environments)) < 3:
        raise JaxblockError(
            f"There are {len(treatments)} treatments in {len(environments)} environments. Give at least 3 of each."
        )
    shape = len(treatments), len(environments)
    cells = np.ravel_multi_index((rows[known], columns[known]), shape)
    counts, totals = (np.bincount(cells, each, math.prod(shape)).reshape(shape) for each in (None, values[known]))
    means = totals / np.where(counts > 0, counts, np.nan)
    note = f"each cell is the plain mean of its plots, up to {counts.max()}" if counts.max() > 1 else ""
    return pd.DataFrame(means, treatments.set_names([treatment]), environments.set_names(places)), note


def _traits(data: Any) -> list[Any]:
    try:
        return list(as_frame(data, ["trait"], ["trait"])["trait"].dropna().unique())
    except JaxblockError:
        return []


def empty_cells(table: pd.DataFrame) -> str:
    rows, columns = np.nonzero(table.isna().to_numpy())
    return listing(
        [f"{table.index[row]} in {table.columns[column]}" for row, column in zip(rows, columns, strict=True)]
    )
