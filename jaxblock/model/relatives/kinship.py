"""Reading and checking a known covariance among the levels of a random term."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.model.matrices import repaired_covariance
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.tables.inputs import as_frame, column_names
from jaxblock.tables.square_tables import as_square


def read_kinship(name: str, given: Any) -> Relatives:
    """From a table or a file, if that holds a covariance matrix."""
    if isinstance(given, Relatives):
        return given
    what, source = f"The kinship of {name!r}", ""
    if isinstance(given, str | os.PathLike):
        from jaxblock.tables.matrices import read_matrix

        given, source = read_matrix(given), os.path.basename(given)
    elif isinstance(given, np.ndarray | list | tuple) or (hasattr(given, "ndim") and not hasattr(given, "columns")):
        raise JaxblockError(
            f"{what} has no labels to match its levels by. Give pandas.DataFrame(K, index=labels, columns=labels)."
        )
    table = as_square(what, given if isinstance(given, pd.DataFrame) else as_frame(given, column_names(given)))
    matrix, note = repaired_covariance(what, table, table.index)
    certain = matrix.diagonal() <= 1e-12 * matrix.diagonal().max(initial=0)
    if certain.any():
        message = (
            f"{what} gives {listing(table.index[certain])} no variance, so its effect will be 0, with an error of 0. "
            "If nothing is known of its relatives, drop it, or give it a variance like the others."
        )
        warn(message)
    return Relatives(Kinship(matrix), table.index, "kinship", source, note)
