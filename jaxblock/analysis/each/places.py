"""The columns that send someone to a plot, whether or not the model uses them."""

import contextlib
from typing import Any

import pandas as pd

from jaxblock.errors import JaxblockError, collecting
from jaxblock.tables.inputs import as_frame

_NAMES = ("plot", "row", "col", "column", "range")


def place_columns(data: Any, beside: list[str]) -> dict[str, pd.Series]:
    """Those that the table has, and that can be read. The columns `beside` them tell the sheet of a workbook."""
    found = {}
    for each in _NAMES:
        for name in (each, each.capitalize(), each.upper()):
            with contextlib.suppress(JaxblockError), collecting():
                found[name] = as_frame(data, [*beside, name], [each for each in beside if each != name])[name].copy()
                break  # a file answers to every spelling
    return found
