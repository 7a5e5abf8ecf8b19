"""Weighted least squares on the fixed effects, with the largest factor absorbed and any rank."""

from collections.abc import Sequence

from jaxblock.core.linalg.arrays import (
    Array,
    Flag,
    SparseMatrix,
    by_row,
    namespace,
    positive_or_one,
    pytree,
    rank_tolerance,
    take,
)
from jaxblock.core.linalg.effects import Effect, cross, times, totals
from jaxblock.core.linalg.inverses import generalised_inverse


@pytree
class LeastSquares:
    """A generalised inverse of X'WX, where X = [F, D] and F, the first effect, is a factor's indicator matrix."""

    effects: tuple[Effect, ...]
    weights: Array  # (n,); zero for a row that is left out
    reciprocal_counts: Array  # the diagonal of (F'WF)⁻
    means: Array  # (F'WF)⁻ F'WD
    inverse: Array  # of D'WD, adjusted for F
    pivots: Array  # (p,); zero for a column that is aliased with earlier ones

    @classmethod
    def build(cls, effects: Sequence[Effect], weights: Array) -> "LeastSquares":
        xp = namespace(effects, weights)
        absorbed, *rest = effects
        counts = absorbed.totals(weights)
        reciprocal_counts = (counts > 0) / positive_or_one(counts)
        sums, gram = cross([absorbed], rest, weights), cross(rest, rest, weights)
        means = by_row(reciprocal_counts, sums)
        pivots, inverse = generalised_inverse(gram - sums.T @ means, rank_tolerance(gram) * gram.diagonal())
        return cls(tuple(effects), weights, reciprocal_counts, means, inverse, xp.concatenate([counts, pivots]))

    @property
    def active(self) -> Array:
        return self.pivots > 0

    @property
    def count(self) -> Array:
        return (self.weights > 0).sum().astype(self.weights.dtype)

    @property
    def df(self) -> Array:
        """n - t of Patterson and Thompson: the number of error contrasts."""
        return self.count - self.active.sum().astype(self.weights.dtype)

    @property
    def spans_constant(self) -> Flag:
        """Every coding of an intercept or a factor does."""
        return (self.effects[0].codes >= 0).any()

    @property
    def log_gram(self) -> Array:
        """log|X'WX| over the columns that are not aliased."""
        xp = namespace(self.pivots)
        return xp.log(xp.where(self.active, self.pivots, 1)).sum()

    def solve(self, right: Array) -> Array:
        """(X'WX)⁻ t, for t of shape (p, ...)."""
        absorbed, rest = right[: len(self.means)], right[len(self.means) :]
        slopes = self.inverse @ (rest - self.means.T @ absorbed)
        levels = by_row(self.reciprocal_counts, absorbed) - self.means @ slopes
        return namespace(levels).concatenate([levels, slopes])

    def variances(self, rows: SparseMatrix) -> Array:
        """The diagonal of L (X'WX)⁻ L', for a SciPy sparse matrix L."""
        absorbed, rest = rows[:, : len(self.means)], rows[:, len(self.means) :]
        centred = rest.toarray() - absorbed @ self.means
        return absorbed.power(2) @ self.reciprocal_counts + (centred @ self.inverse * centred).sum(1)

    def coefficients(self, y: Array) -> Array:
        return self.solve(totals(self.effects, by_row(self.weights, y)))

    def residuals(self, y: Array, passes: int = 2) -> Array:
        """S y of equation (8). The second pass removes the rounding left by a response far from zero."""
        y = by_row(self.weights > 0, y)
        for _ in range(passes):
            y = y - by_row(self.weights > 0, times(self.effects, self.coefficients(y)))
        return y

    def unweighted(self) -> "LeastSquares":
        return LeastSquares.build(self.effects, (self.weights > 0).astype(self.weights.dtype))

    def leverages(self) -> Array:
        xp = namespace(self)
        absorbed, *rest = self.effects
        centred = times(rest, xp.eye(len(self.inverse))) - take(self.means, absorbed.codes)
        within = ((centred @ self.inverse) * centred).sum(1)
        return self.weights * (take(self.reciprocal_counts, absorbed.codes) + within)
