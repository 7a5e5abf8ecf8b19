"""Times and positions, as people record them, to numbers."""

import re

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.frames import as_codes, as_numbers, is_numeric

_NUMBERED = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?")


def as_positions(column: pd.Series) -> np.ndarray:
    """Numbers whose differences are lags, with NaN where missing.

    Labels may be numbers, numbered (T1 to T10), dates, single letters, or the categories of an ordered Categorical.
    """
    if is_numeric(column):
        return as_numbers(column)
    codes, levels = as_codes(column)
    values = _numbered(levels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        # pandas sorts categories alphabetically unless it is given an order, and that says nothing about time.
        stated = column.cat.ordered or not categories.astype(str).is_monotonic_increasing
        contradicted = values is not None and column.cat.ordered and len(set(np.sign(np.diff(values)))) > 1
        if (values is None and stated) or contradicted:
            values = categories.get_indexer(levels)
    if values is None:
        raise JaxblockError(
            f"The order of {column.name!r} is unknown: it holds {listing(levels, 4)}. Give numbers, numbered labels "
            "such as T1, dates, or an ordered Categorical."
        )
    return np.append(values, np.nan)[codes]


def _numbered(levels: pd.Index) -> np.ndarray | None:
    if isinstance(levels, pd.PeriodIndex):
        return levels.asi8
    if isinstance(levels, pd.TimedeltaIndex):
        return levels.total_seconds().to_numpy()
    texts = [str(level) for level in levels]
    if isinstance(levels, pd.DatetimeIndex):
        return _lags_of_dates(levels.tz_localize(None))
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _lags_of_dates(dates)
    are_capitals = all(re.fullmatch("[A-Z]", text) for text in texts)
    if are_capitals or all(re.fullmatch("[a-z]", text) for text in texts):
        return np.array([ord(text) for text in texts], float)
    parts = [found for text in texts if (found := _NUMBERED.fullmatch(text))]
    affixes = {(each[1], each[3]) for each in parts}
    if len(parts) < len(texts) or len(affixes) > 1:
        return None
    return np.array([float(each[2]) for each in parts])


def _lags_of_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    """Months differ in length, so monthly dates are counted in months. Others are counted in seconds."""
    months = (12 * dates.year + dates.month).to_numpy(float)
    on_same_day = dates.day.nunique() == 1 or dates.is_month_end.all()
    if on_same_day and len(set(months)) == len(dates):
        return months
    return (dates - dates.min()).total_seconds().to_numpy()
