"""A long table of means, as a matrix of treatments by environments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.tables.frames import as_numbers, group_levels, row_name
from jaxblock.tables.inputs import as_frame


def two_way(
    data: Any, response: str, treatment: str, environment: str | Sequence[str], trait: str | None
) -> pd.DataFrame:
    """NaN for an empty cell. A treatment or environment without any value is left out."""
    places = [environment] if isinstance(environment, str) else list(environment)
    labels = [treatment, *places, *["trait"] * (trait is not None)]
    frame = as_frame(data, [*labels, response], labels, [response])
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
        where = row_name(frame.index, int(faulty.argmax()))
        raise JaxblockError(f"The value in {where} is infinite, or lacks its {listing(labels)}. Correct the row.")
    if min(len(treatments), len(environments)) < 3:
        raise JaxblockError(
            f"There are {len(treatments)} treatments in {len(environments)} environments. Give at least 3 of each."
        )
    rows, columns = rows[known], columns[known]
    cells = pd.Index(rows * len(environments) + columns)
    repeated = cells.duplicated()
    if repeated.any():
        first = int(repeated.argmax())
        raise JaxblockError(
            f"{treatments[rows[first]]} has several values in {environments[columns[first]]}. Give one mean for each "
            "cell: choose one ⟦trait=⟧, name every column of the environment, or take the means of the plots first."
        )
    table = np.full((len(treatments), len(environments)), np.nan)
    table[rows, columns] = values[known]
    return pd.DataFrame(table, treatments.set_names([treatment]), environments.set_names(places))


def empty_cells(table: pd.DataFrame) -> str:
    rows, columns = np.nonzero(table.isna().to_numpy())
    return listing(
        [f"{table.index[row]} in {table.columns[column]}" for row, column in zip(rows, columns, strict=True)]
    )
