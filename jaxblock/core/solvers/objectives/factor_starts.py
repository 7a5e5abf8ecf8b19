"""Starts for a factor-analytic covariance, whose likelihood has many maxima when the table of cells is sparse.

The EM algorithm fits the table of levels by environments from random loadings. It ignores the other random terms, and
a hundred of its steps cost about as much as one evaluation of the likelihood. The search goes on from the best.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxblock.core.covariance.factor_analytic import FactorAnalytic
from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.arrays import Array, PerPlot, Vector, positive_or_one
from jaxblock.core.solvers.objectives.gaussian_likelihood import GaussianLikelihood
from jaxblock.core.solvers.search import Starts
from jaxblock.core.systems.model import MixedModel

CANDIDATES, EM_STEPS, SEARCHES = 12, 120, 3
SETTLED, ALIKE = 2e-4, 0.02  # changes in a loading: by one step, and between candidates. The response has variance 1


class FilledCells(NamedTuple):
    levels: Vector
    environments: Vector
    means: Vector
    variances: Vector  # of their errors


def with_factor_starts(model: MixedModel, objective: GaussianLikelihood, residuals: PerPlot, usual: Starts) -> Starts:
    """`residuals` are from least squares, in working units."""
    problem, covariance = objective.problem, model.covariance
    if objective.options.started or problem.fault or covariance.residual.correlated:
        return usual
    parts = [np.tile(each, (CANDIDATES, 1)) for each in covariance.split(usual.points[0])]
    own_terms = [(own, term) for own, term in zip(parts, covariance.terms, strict=False) if _is_a_table(term)]
    if not own_terms:
        return usual
    errors = covariance.residual.variances(parts[-1][0], len(residuals))
    weights = np.asarray(model.row_weights) / positive_or_one(errors)
    is_estimated = (covariance.split(problem.lower)[-1] < covariance.split(problem.upper)[-1]).all()
    for own, term in own_terms:
        assert isinstance(term.within, FactorAnalytic)
        cells, error_scale = _cells(term, residuals, weights, bool(is_estimated))
        own[:] = _by_em(cells, term.effect.width, term.within.rank)
    parts[-1] *= error_scale
    points = np.clip(np.concatenate(parts, 1), problem.lower, problem.upper).astype(problem.start.dtype)
    points = points[_distinct(points)]
    best = points[np.argsort([objective.value(each, np.zeros(())) for each in points])[:SEARCHES]]
    # The usual start is far from any maximum, which only a small model can afford.
    points = best if objective.has_approximate_information else np.concatenate([usual.points, best])
    return Starts(points, np.ones(len(points), bool))


def _distinct(points: Annotated[Array, "candidates, parameters"]) -> Vector:
    """Flags of those that differ from all before them."""
    is_alike = np.abs(points[:, None] - points).max(2) < ALIKE
    return ~np.tril(is_alike, -1).any(1)


def _is_a_table(term: Term) -> bool:
    """Each plot is in one environment, and the levels are unrelated."""
    values = term.effect.values
    if not isinstance(term.within, FactorAnalytic) or term.between is not None or term.effect.also is not None:
        return False
    return values is not None and bool(np.isin(values, (0, 1)).all() and (values.sum(1) <= 1).all())


def _cells(term: Term, residuals: PerPlot, weights: PerPlot, is_estimated: bool) -> tuple[FilledCells, float]:
    """With the factor on the residual variances that the plots within the cells call for."""
    effect = term.effect
    precisions = effect.totals(weights)
    means = effect.totals(weights * residuals) / positive_or_one(precisions)
    filled = np.flatnonzero(precisions)
    weights = weights * effect.times(np.ones(effect.size))
    df = np.count_nonzero(weights) - len(filled)
    squares = weights @ (residuals - effect.times(means)) ** 2
    scale = float(squares / df) if is_estimated and df > 0 and squares > 0 else 1.0
    return FilledCells(*np.divmod(filled, effect.width), means[filled], scale / precisions[filled]), scale


def _by_em(cells: FilledCells, environments: int, rank: int) -> Annotated[Array, "candidates, parameters"]:
    """The parameter-expanded EM of Liu, Rubin and Wu (1998) for Λ, with scoring steps for Ψ.

    The last axis holds the candidates. They start from a main effect, and further factors that are small or large.
    """
    from scipy import sparse

    def totals_by(codes: Vector, count: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes)))

    def summed(matrix: sparse.csr_array, values: Array) -> Array:
        return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    levels, places = np.unique(cells.levels, return_inverse=True)[1], cells.environments
    by_level, by_place = totals_by(levels, levels.max() + 1), totals_by(places, environments)
    y, spread = cells.means[:, None], cells.means.std()
    sizes = np.resize([0.02, 0.02, 0.3], CANDIDATES)
    loadings = spread * sizes * np.random.default_rng(0).standard_normal((environments, rank, CANDIDATES))
    loadings[:, 0] += 0.6 * spread
    means, specific = np.zeros((environments, CANDIDATES)), np.full((environments, CANDIDATES), spread**2 / 3)
    for _ in range(EM_STEPS):
        # The scores of each level, given its cells.
        weights, own = 1 / (specific[places] + cells.variances[:, None]), loadings[places]
        weighted, deviations = weights[:, None] * own, y - means[places]
        doubt = _inverses(np.eye(rank)[..., None] + summed(by_level, weighted[:, :, None] * own[:, None]))
        scores = _times(doubt, summed(by_level, weighted * deviations[:, None]))

        # Ψ: the square of each cell's Py against its expectation, less the share that estimates the environment's mean.
        squares = (weights * (deviations - (own * scores[levels]).sum(1))) ** 2
        expected = weights - (weighted * _times(doubt[levels], weighted)).sum(1)
        expected -= expected**2 / (by_place @ expected)[places]
        step = by_place @ (squares - expected) / positive_or_one(by_place @ expected**2)
        specific = np.maximum(specific + step / 2, specific / 2)

        # Each environment's regression on a constant and the scores.
        x = np.pad(scores, ((0, 0), (1, 0), (0, 0)), constant_values=1)
        moments = x[:, :, None] * x[:, None]
        moments[:, 1:, 1:] += doubt
        gram = summed(by_place, weights[:, None, None] * moments[levels])
        gram[by_place.sum(1) == 0] = np.eye(rank + 1)[..., None]
        slopes = _times(_inverses(gram), summed(by_place, (weights * y)[:, None] * x[levels]))

        # The expansion: the scores' own mean and covariance pass into the parameters.
        root = np.linalg.cholesky(moments.mean(0).T)
        expanded = np.einsum("eac,cab->ebc", slopes, root)
        change = np.abs(expanded[:, 1:] - loadings).max()
        means, loadings = expanded[:, 0], expanded[:, 1:]
        if change < SETTLED:
            break
    triangles = np.asarray(np.linalg.qr(loadings.T, mode="r"))  # the rotation that has zeros above Λ's diagonal
    triangles *= np.where(triangles.sum(2, keepdims=True) < 0, -1, 1)
    rows, columns = np.triu_indices(rank, m=environments)
    return np.concatenate([specific.T, triangles[:, rows, columns]], 1)


def _times(matrices: Annotated[Array, "n, k, k, candidates"], vectors: Annotated[Array, "n, k, candidates"]) -> Array:
    return np.einsum("nabc,nbc->nac", matrices, vectors)


def _inverses(matrices: Annotated[Array, "n, k, k, candidates"]) -> Array:
    """By the sweep operator, since LAPACK is slow for so many tiny matrices."""
    found = matrices.copy()
    for index in range(found.shape[1]):
        pivot = found[:, index, index].copy()
        row = found[:, index] / pivot[:, None]
        found -= found[:, index, :, None] * row[:, None]
        found[:, index], found[:, :, index], found[:, index, index] = row, row, -1 / pivot
    return -found
