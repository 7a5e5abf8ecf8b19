"""Yates' estimates, as Allen gives them: mean squares for blocks eliminating treatments, and for error.

With several random terms, each is adjusted for all others but those nested in it. Rows are then adjusted for columns
and columns for rows, as in section 9 of Corsten (1999), and the order of the terms does not matter.
"""

import numpy as np

from jaxblock.classical.squares import (
    as_reduced,
    require_error,
    require_free_components,
    squares_of,
    term_covariances,
    term_loadings,
)
from jaxblock.errors import JaxblockError
from jaxblock.likelihood.arrays import Array, namespace, rank_tolerance
from jaxblock.likelihood.interface import Algebra
from jaxblock.likelihood.model import MixedModel
from jaxblock.likelihood.reduced import Reduced


def _projector(matrix: Array) -> Array:
    roots, vectors = namespace(matrix).linalg.eigh(matrix)
    return (vectors * (roots > rank_tolerance(roots))) @ vectors.T


def _adjusted_projectors(reduced: Reduced) -> list[Array]:
    """For each term, the projection of the contrasts whose squared length is its adjusted sum of squares."""
    xp, loadings = namespace(reduced), term_loadings(reduced)
    if len(loadings) <= 1:
        return [xp.diag((each != 0).any(1).astype(each.dtype)) for each in loadings]
    products = [each @ each.T for each in loadings]
    own = [_projector(each / xp.where(each.any(), each.diagonal().max(), 1)) for each in products]
    adjusted = []
    for term in own:
        # A term that contains this one, such as itself, would leave it nothing.
        others = sum(each * (xp.trace(term) - (term * each).sum() > rank_tolerance(term) ** 0.5) for each in own)
        adjusted.append(_projector(others + term) - _projector(others))
    return adjusted


def _expectations(reduced: Reduced, projectors: list[Array]) -> tuple[Array, Array]:
    """The multiples of each variance in each expected sum of squares, and the degrees of freedom."""
    xp, covariances = namespace(reduced), term_covariances(reduced)
    df = xp.round(xp.asarray([*(xp.trace(each) for each in projectors), reduced.density.restricted.error_df]))
    rows = [[(projector * each).sum() for each in covariances] for projector in projectors]
    multiples = xp.asarray([*rows, [0] * len(rows)], df.dtype)
    return xp.concatenate([multiples, df[:, None]], 1), df


def yates(model: MixedModel, algebra: Algebra, y: Array) -> Array:
    """Unbiased variances in term order, not truncated. NaN if a mean square has no degrees of freedom."""
    reduced = as_reduced(model, algebra)
    xp, squares, projectors = namespace(reduced, y), squares_of(reduced, y), _adjusted_projectors(reduced)
    expectations, df = _expectations(reduced, projectors)
    sums = xp.stack([*(squares.contrasts @ each @ squares.contrasts for each in projectors), squares.error])
    applies = (df > 0).all()
    inverse = xp.linalg.inv(xp.where(applies, expectations, xp.eye(len(df))))
    return xp.where(applies, inverse @ sums * squares.scale, xp.nan)


def check_yates(model: MixedModel) -> None:
    require_free_components(model, "yates")
    reduced = as_reduced(model, model.prepare())
    require_error(reduced, "yates")
    df = _expectations(reduced, _adjusted_projectors(reduced))[1]
    if not df.all():
        raise JaxblockError(
            f"The term {reduced.terms[int(np.argmin(df))].name!r} has no degrees of freedom once the other terms are "
            'eliminated, so it has no adjusted mean square. Use method="henderson3" or "reml".'
        )
