"""`where=`: the part of a table that is to be drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.argument_types import Label
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.tables.frames import as_codes, positions_among

Where = Mapping[str, Label] | None


def conditions(where: Where) -> Mapping[str, Any]:
    if where is not None and not isinstance(where, Mapping):
        raise JaxblockError(f"where must be a dict from column to level or levels, not a {type(where).__name__}.")
    return where or {}


def selected(table: pd.DataFrame, where: Where) -> np.ndarray:
    """Whether each row has one of the wanted levels in every column of `where`."""
    keep = np.ones(len(table), bool)
    for name, given in conditions(where).items():
        if name not in table:
            raise unknown_name("column", name, table.columns)
        codes, levels = as_codes(table[name])
        wanted = list(given) if pd.api.types.is_list_like(given) else [given]
        positions = positions_among(levels, wanted)
        if (positions < 0).any():
            raise unknown_name(name, wanted[positions.argmin()], levels)
        keep &= np.isin(codes, positions)
    if not keep.any():
        raise JaxblockError(f"There are no rows to draw with ⟦where={where!r}⟧. Check the table, or drop a condition.")
    return keep
