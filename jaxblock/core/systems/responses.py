"""What the systems share in reading a response: its scale, and the faults that rule out a fit."""

import jax
import numpy as np

from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import Flag, PerPlot, Scalar, namespace, positive_or_one
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.protocol import Response
from jaxblock.status import Status


def rounding_floor(y_squares: Scalar) -> Scalar:
    """A sum of squares of residuals that the rounding of y alone could explain."""
    return float(np.finfo(y_squares.dtype).eps) ** 1.75 * y_squares


def fault(count: Scalar, identifiable: Flag, y_squares: Scalar, exact: Flag) -> Scalar:
    xp = namespace(count, y_squares)
    status = xp.where(exact, Status.EXACT_FIT.value, 0)
    status = xp.where(xp.isfinite(y_squares), status, Status.NOT_FINITE.value)
    status = xp.where(identifiable, status, Status.NOT_IDENTIFIABLE.value)
    return xp.where(count > 0, status, Status.NO_DATA.value).astype(xp.int32)


def response_scale(squares: Scalar, df: Scalar) -> Scalar:
    """The residual mean square. No result depends on the scale, so it is a constant to autodiff."""
    xp = namespace(squares, df)
    scale = xp.where((squares > 0) & xp.isfinite(squares), squares / xp.maximum(df, 1), 1)
    return scale if xp is np else jax.lax.stop_gradient(scale)


def as_residuals(least_squares: LeastSquares, identifiable: Flag, y: PerPlot) -> Response:
    """The least-squares residuals, at unit variance."""
    xp = namespace(least_squares, y)
    weights = least_squares.weights
    y = xp.where(weights > 0, y, 0)
    residuals = least_squares.residuals(y)
    squares = (weights * residuals**2).sum()
    y_squares = (weights * y**2).sum()
    status = fault(least_squares.count, identifiable, y_squares, squares <= rounding_floor(y_squares))
    scale = response_scale(squares, least_squares.df)
    return Response(residuals / xp.sqrt(scale), scale, status)


def weight_offsets(least_squares: LeastSquares, weighted: bool) -> tuple[Scalar, Scalar]:
    """log|X'X| without the weights, and the sum of the log-weights."""
    xp = namespace(least_squares)
    weights = least_squares.weights
    if not weighted:
        return least_squares.log_gram, xp.zeros((), weights.dtype)
    return least_squares.unweighted().log_gram, xp.log(positive_or_one(weights)).sum()


def approximate_eigenvalue(covariance: Covariance, weights: PerPlot) -> Scalar:
    """The mean eigenvalue of Z'WZ of the first term, with its levels taken as unrelated and no fixed effects."""
    term = covariance.terms[0]
    counts = term.effect.squared().totals(weights)
    variance = term.relationship.diagonal.mean()
    return (variance * (counts**2).sum() / counts.sum()).astype(weights.dtype)
