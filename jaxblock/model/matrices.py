"""Checking a covariance matrix that a user gives."""

from typing import Any

import numpy as np

from jaxblock.errors import JaxblockError, warn
from jaxblock.memory import require_memory


def checked_covariance(what: str, matrix: Any, labels: Any) -> np.ndarray:
    return repaired_covariance(what, matrix, labels)[0]


def repaired_covariance(what: str, matrix: Any, labels: Any) -> tuple[np.ndarray, str]:
    """The matrix, and a note if it had negative eigenvalues that its rounding explains. Those are set to zero."""
    import scipy.linalg

    require_memory(
        40 * len(labels) ** 2, f"{what}, of order {len(labels):,},", "Leave out the rows that are not needed."
    )
    try:
        values = np.array(matrix, float)  # a copy, since the user may change the original
    except (TypeError, ValueError):
        raise JaxblockError(f"{what} holds something that is not a number. Give a numeric matrix.") from None
    if values.shape != (len(labels), len(labels)):
        raise JaxblockError(
            f"{what} has shape {values.shape}, but it needs a row and a column for each of {len(labels)}."
        )
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise JaxblockError(f"{what} is {values[i, j]} between {labels[i]} and {labels[j]}. Give every entry a value.")
    given = values
    largest = max(values.max(initial=0), -values.min(initial=0))
    values = values if scipy.linalg.issymmetric(values) else _symmetric_part(what, values, labels, largest)
    # The shift only lets a singular matrix through this test. It is no part of the model.
    shifted = np.array(values.T if values.flags.c_contiguous else values, order="F")
    np.fill_diagonal(shifted, values.diagonal() + 1e-7 * largest)
    try:
        scipy.linalg.cho_factor(shifted, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return _without_negative_eigenvalues(what, values, _rounding_unit(given))
    return values, ""


def _symmetric_part(what: str, values: np.ndarray, labels: Any, largest: float) -> np.ndarray:
    gaps = np.abs(values - values.T)
    # Two entries that differ in their last bit can be rounded to different sides.
    gap = gaps.max()
    if gap > 1e-7 * largest and gap > 1.01 * min(_rounding_unit(values), 1e-4):
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise JaxblockError(
            f"{what} is not symmetric: it has {values[i, j]:g} from {labels[i]} to {labels[j]}, and {values[j, i]:g} "
            "back. Fill both triangles alike."
        )
    return (values + values.T) / 2


def _without_negative_eigenvalues(what: str, values: np.ndarray, unit: float) -> tuple[np.ndarray, str]:
    eigenvalues, vectors = np.linalg.eigh(values)
    least, greatest = eigenvalues[0], eigenvalues[-1]
    # Errors of at most half a unit move an eigenvalue by about 0.6 √order units; by more if many entries are equal.
    explained = unit * min(len(values) / 2, 3 * np.sqrt(len(values)))
    if least < -explained:
        raise JaxblockError(
            f"{what} is not a covariance matrix: its eigenvalues run from {least:.3g} to {greatest:.3g}, and none may "
            "be negative. Rounding does not explain that. Check how it was made."
        )
    negative = eigenvalues < 0
    note = (
        f"{what} seems to have been rounded to the nearest {unit:g}, which left {negative.sum()} eigenvalues below "
        f"zero, the least {least:.2g}. They were set to zero."
    )
    warn(note)
    return values - (vectors[:, negative] * eigenvalues[negative]) @ vectors[:, negative].T, note


def _rounding_unit(values: np.ndarray) -> float:
    """The last decimal place of the largest entries, if all have few decimals or few significant digits; else zero."""
    sizes = np.abs(values[values != 0][:100_000])
    magnitudes = 10 ** np.floor(np.log10(sizes))
    for digits in range(10):
        for units in (np.full(len(sizes), 10.0**-digits), magnitudes * 10.0**-digits):
            multiples = sizes / units
            if (np.abs(multiples - np.round(multiples)) < 1e-5).all():
                # With fewer than three decimals the entries are more likely exact, and the matrix wrong.
                return float(units.max()) if digits >= 3 else 0.0
    return 0.0
