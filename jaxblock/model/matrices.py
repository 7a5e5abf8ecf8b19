"""Checking a covariance matrix that a user gives."""

from typing import Any

import numpy as np

from jaxblock.errors import JaxblockError


def checked_covariance(what: str, matrix: Any, labels: Any) -> np.ndarray:
    try:
        values = np.asarray(matrix, float)
    except (TypeError, ValueError):
        raise JaxblockError(f"{what} holds something that is not a number. Give a numeric matrix.") from None
    if values.shape != (len(labels), len(labels)):
        raise JaxblockError(
            f"{what} has shape {values.shape}, but it needs a row and a column for each of {len(labels)}."
        )
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise JaxblockError(f"{what} is {values[i, j]} between {labels[i]} and {labels[j]}. Give every entry a value.")
    gaps = np.abs(values - values.T)
    if gaps.max(initial=0) > 1e-7 * np.abs(values).max(initial=0):
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise JaxblockError(
            f"{what} is not symmetric: it has {values[i, j]:g} from {labels[i]} to {labels[j]}, and {values[j, i]:g} "
            "back. Fill both triangles alike."
        )
    values = (values + values.T) / 2
    try:
        # The shift only lets a singular matrix through this test. It is no part of the model.
        np.linalg.cholesky(values + 1e-7 * np.abs(values).max(initial=0) * np.eye(len(values)))
    except np.linalg.LinAlgError:
        least, *_, greatest = np.linalg.eigvalsh(values)[[0, -1]]
        raise JaxblockError(
            f"{what} is not a covariance matrix: its eigenvalues run from {least:.3g} to {greatest:.3g}, "
            "and none may be negative. If it was rounded, save it with more digits."
        ) from None
    return values
