"""Matching labelled responses to the rows of a design. Labels outrank position."""

from typing import Any

import numpy as np

from jaxblock.errors import JaxblockError, listing, warn


def in_order_of_rows(values: Any, rows: Any) -> Any:
    """A Series by its index, or a frame by its columns, in the order of the index `rows`. Anything else stays as it is.

    It is taken by position if its labels only count from 0, or none of them is a row's.
    """
    labels = values.columns if hasattr(values, "columns") else getattr(values, "index", None)
    if rows is None or labels is None or callable(labels) or len(labels) != len(rows) or not rows.is_unique:
        return values
    import pandas as pd

    from jaxblock.tables.frames import positions_among

    labels = pd.Index(labels)
    if labels.equals(rows):
        return values
    places = positions_among(rows, labels)
    is_permutation = np.array_equal(np.sort(places), np.arange(len(rows)))
    if labels.equals(pd.RangeIndex(len(labels))):
        if is_permutation and (places != np.arange(len(rows))).any():
            warn(
                "The responses are numbered from 0, and the design's rows have those numbers in another order. They "
                "are matched by position. To match them by label, put them in the order of the table's index first."
            )
        return values
    if is_permutation:
        order = places.argsort()
        return values.take(order, axis=values.ndim - 1) if hasattr(values, "iloc") else values[:, order.tolist()]
    if (places >= 0).any() and not rows.equals(pd.RangeIndex(len(rows))):
        lacking = rows[np.setdiff1d(np.arange(len(rows)), places)]
        raise JaxblockError(
            f"The responses are labelled as the design's rows are, and lack {listing(lacking)}. Correct the labels, or "
            "pass .to_numpy() to match them by position."
        )
    return values
