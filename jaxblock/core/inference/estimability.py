"""Which linear functions of the fixed effects the plots determine."""

from collections.abc import Callable
from typing import Annotated

from jaxblock.core.linalg.arrays import Array, Matrix, Vector, magnitudes, namespace, positive_or_one, rank_tolerance
from jaxblock.core.linalg.effects import cross
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.model import MixedModel


def is_estimable(undetermined: Annotated[Array, "functions, any"]) -> Vector:
    """Given each function's coordinates along the null space of X, on a scale where its weights are about 1."""
    return magnitudes(undetermined).max(1, initial=0) <= rank_tolerance(undetermined) ** 0.6


def undetermined_part(least_squares: LeastSquares, rows: Annotated[Array, "functions, working columns"]) -> Matrix:
    """Those coordinates for functions of the working coefficients: L - L (X'X)⁻ X'X."""
    gram = cross(least_squares.effects, least_squares.effects, least_squares.weights)
    sizes = magnitudes(rows).max(1, keepdims=True)
    return (rows - least_squares.solve(rows.T).T @ gram) / positive_or_one(sizes)


def estimable_coefficients(model: MixedModel, undetermined: Callable[[Matrix], Matrix]) -> Vector:
    recoding = model.fixed.recoding
    rows = model.fixed.coefficients(namespace(model).eye(len(recoding), dtype=recoding.dtype))
    return (model.fixed.order >= 0) & is_estimable(undetermined(rows))
