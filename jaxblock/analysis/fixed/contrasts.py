"""Contrasts among adjusted means, from the weights that a user gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.means import Names, adjusted_means
from jaxblock.core.inference.estimability import is_estimable, undetermined_part
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import doses_of, positions_among

DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


def level_positions(levels: pd.Index, labels: Any) -> np.ndarray:
    positions = positions_among(levels, labels)
    if (positions < 0).any():
        raise unknown_name("level", list(labels)[positions.argmin()], levels)
    return positions


def _by_name(given: Any) -> dict[Any, Any]:
    """One contrast or several, each a list or a dict by level. Those without a name are numbered from 1."""
    if isinstance(given, pd.DataFrame):
        return dict(given.iterrows())
    if isinstance(given, Mapping | pd.Series):
        are_several = all(isinstance(each, Mapping) or np.ndim(each) for _, each in given.items())
        return dict(given) if are_several else {1: given}
    are_several = np.ndim(given) > 0 and len(given) > 0 and (np.ndim(given[0]) > 0 or isinstance(given[0], Mapping))
    return dict(enumerate(given if are_several else [given], 1))


def spacing_of(levels: pd.Index) -> np.ndarray | None:
    """The levels as numbers, if they are such."""
    return doses_of("", levels, most=np.inf)


def _polynomials(name: str, levels: pd.Index) -> dict[str, np.ndarray]:
    """Orthonormal, in the levels' own values; or in their order, if they are no numbers."""
    if name != "poly":
        raise unknown_name("set of contrasts called", name, ["poly"])
    if len(levels) < 2 or isinstance(levels[0], tuple):
        raise JaxblockError("A trend is over the levels of one factor. Put any other in ⟦by=⟧.")
    values = spacing_of(levels)
    values = np.arange(len(levels), dtype=float) if values is None else values
    powers = np.vander((values - values.mean()) / np.ptp(values), min(len(levels), len(DEGREES) + 1), increasing=True)
    basis, triangle = np.linalg.qr(powers)
    return dict(zip(DEGREES, (basis * np.sign(triangle.diagonal())).T[1:], strict=False))


def contrast_weights(given: Any, levels: pd.Index) -> tuple[list[Any], np.ndarray]:
    """The names of the contrasts, and their weights (contrasts, levels)."""
    named = _polynomials(given, levels) if isinstance(given, str) else _by_name(given)
    matrix = np.zeros((len(named), len(levels)))
    for row, weights in zip(matrix, named.values(), strict=True):
        by_level = list(weights.items()) if isinstance(weights, Mapping | pd.Series) else None
        values = np.asarray(weights if by_level is None else [weight for _, weight in by_level])
        are_numbers = values.dtype.kind in "biuf" and np.isfinite(values).all()
        if not (are_numbers and (by_level or values.shape == row.shape)):
            raise JaxblockError(
                f"A contrast needs a dict of finite weights by level, or {len(levels)} of them in the order "
                f"{listing(levels)}."
            )
        places = np.arange(len(row)) if by_level is None else level_positions(levels, [level for level, _ in by_level])
        np.add.at(row, places, values)
    if not len(matrix) or not matrix.any(1).all():
        raise JaxblockError("A contrast has no weights but zeros. Give at least one level a weight.")
    return list(named), matrix


def independent_rows(functions: Functions, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Linearly independent functions that are zero if these contrasts are, and their offsets."""
    scales = np.abs(weights).max(1)
    left, sizes, basis = np.linalg.svd(functions.rows.toarray() / scales[:, None], full_matrices=False)
    kept = (sizes > 1e-10 * sizes[0]) & functions.estimable.all()
    return basis[kept], (functions.offset / scales) @ left[:, kept] / sizes[kept]


def by_level(specification: Specification, factor: Names, weights: Any) -> list[dict[Any, float]]:
    """Each contrast as its weights that are not zero, which keep their meaning when other levels are lost."""
    means = adjusted_means(specification, factor, None, None)
    levels = means.levels(np.arange(len(means.labels)))
    return [dict(zip(levels[row != 0], row[row != 0], strict=True)) for row in contrast_weights(weights, levels)[1]]


def contrast_rows(specification: Specification, least_squares: LeastSquares, factor: Names, weights: Any) -> np.ndarray:
    """The hypothesis that these contrasts are all zero, for a batch."""
    means = adjusted_means(specification, factor, None, None)
    matrix = contrast_weights(weights, means.levels(np.arange(len(means.labels))))[1]
    rows, offsets = independent_rows(means.functions.combined(matrix), matrix)
    if not len(rows) or not is_estimable(undetermined_part(least_squares, rows)).all():
        raise JaxblockError(f"This design cannot estimate the contrast of {factor}. Change it, or add plots.")
    if np.abs(offsets).max() > 1e-9 * np.abs(means.functions.offset).max():
        raise JaxblockError(f"The weights of {factor} do not add up to 0, so the offset would be tested too.")
    return rows
