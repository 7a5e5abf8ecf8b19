"""What a simulation takes to be the value of each predictor in each plot."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.families.predictors import Predictors
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.tables.frames import as_numbers
from jaxblock.tables.inputs import as_frame


def given_means(mean: Any, predictors: Predictors, table: Any, rows: int) -> np.ndarray:
    """(plots, predictors), from a column's name, values or a number; or a dict of those by predictor."""
    named = mean if isinstance(mean, Mapping) else {} if mean is None else {"mean": mean}
    for name in named.keys() - set(predictors.names):
        raise JaxblockError(f"⟦mean=⟧ needs a dict by predictor. {unknown_name('predictor', name, predictors.names)}")
    return np.column_stack([_of_one(named.get(name, 0), table, rows) for name in predictors.names])


def _of_one(given: Any, table: Any, rows: int) -> np.ndarray:
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        values = np.full(rows, float(given))
    elif isinstance(given, str):
        values = as_numbers(as_frame(table, [given], [], [given])[given])
    else:
        values = as_numbers(pd.Series(np.ravel(given), name="mean"))
    if len(values) != rows or not np.isfinite(values).all():
        raise JaxblockError(
            f"⟦mean=⟧ needs a number for every plot, of which there are {rows:,}. Name a column that has them."
        )
    return values
