"""A column that holds numbers in some rows and words in others, such as the one `value` of a long export."""

import numbers

import numpy as np
import pandas as pd

from jaxblock.tables.frames import is_numeric
from jaxblock.tables.numerals import means_missing, numeral, proven_marks


def with_numbers_read(column: pd.Series, decimal: str | None = None) -> pd.Series:
    """Text that spells a number beyond doubt becomes that number, and a missing mark NaN. The rest stays."""
    if is_numeric(column):
        return column
    cells = column.astype(object)
    texts = [cell for cell in cells.dropna().unique() if isinstance(cell, str)]
    numerals = filter(numeral, map(str.strip, texts))
    marks = {decimal} if decimal else proven_marks(numerals)
    values: dict[str, float] = {}
    for text in texts:
        found = numeral(text.strip())
        if means_missing(text.strip()):
            values[text] = np.nan
        elif found is not None:
            possible = {value for mark in marks or ".," if (value := found.value(mark)) is not None}
            if len(possible) == 1:
                values[text] = possible.pop()
    read = cells.map(lambda cell: values.get(cell, cell) if isinstance(cell, str) else cell)
    are_numbers = all(isinstance(cell, numbers.Real) for cell in read.dropna())
    return read.astype(float) if are_numbers else read
