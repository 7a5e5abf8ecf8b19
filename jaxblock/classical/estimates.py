"""Treatment estimates from one source of information: within blocks, between blocks, or both."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.analysis.fixed.comparisons import all_pairs
from jaxblock.analysis.fixed.errors_of_differences import Differences
from jaxblock.analysis.fixed.linear import estimate_table
from jaxblock.classical.trial import Trial, sizes
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.core.inference.small_sample import Uncertainty
from jaxblock.core.linalg.arrays import by_row, positive_or_one, rank_tolerance
from jaxblock.core.linalg.effects import Effect, cross, times, totals
from jaxblock.core.linalg.least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class Estimates:
    values: np.ndarray  # (v,)
    uncertainty: Uncertainty
    unknown: np.ndarray  # (v, any): a combination is estimable if these cancel

    @classmethod
    def on(cls, df: float, values: np.ndarray, covariance: np.ndarray, unknown: np.ndarray) -> "Estimates":
        """With one number of degrees of freedom for every variance."""
        return cls(values, Uncertainty(covariance, covariance, covariance[None] * np.sqrt(2 / df)), unknown)

    def combinations(self, weights: np.ndarray) -> pd.DataFrame:
        variances = self.uncertainty.map(lambda each: (weights @ each * weights).sum(-1))
        sizes = np.abs(weights).max(1, keepdims=True)
        estimable = is_estimable(weights @ self.unknown / positive_or_one(sizes))
        return estimate_table(weights @ self.values, variances, estimable)

    def pairs(self) -> pd.DataFrame:
        first, second = all_pairs(len(self.values))
        variances = self.uncertainty.map(
            lambda m: m[..., first, first] + m[..., second, second] - 2 * m[..., first, second]
        )
        estimable = np.ones(len(first), bool)
        for marks in self.unknown.T:
            estimable &= is_estimable((marks[first] - marks[second])[:, None])
        return estimate_table(self.values[first] - self.values[second], variances, estimable)

    def differences(self, levels: pd.Index, level: float) -> Differences:
        means = pd.DataFrame({"treatment": levels})
        return Differences.of(self.pairs(), np.triu_indices(len(levels), 1), means, ["treatment"], level, levels)


def regression(effects: Sequence[Effect]) -> LeastSquares:
    """With the largest factor absorbed."""
    ordered = sorted(effects, key=lambda each: (each.values is not None, -each.levels))
    return LeastSquares.build(ordered, np.ones(len(effects[0].codes)))


def _solved(fitted: LeastSquares, rows: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linear functions of the coefficients, their covariance over σ², and their parts along a few null vectors."""
    probes = np.random.default_rng(0).standard_normal((len(fitted.pivots), 3))
    null = probes - fitted.solve(totals(fitted.effects, times(fitted.effects, probes)))
    return rows @ fitted.coefficients(y), rows @ fitted.solve(rows.T), rows @ null


def _averaging(trial: Trial, effect: Effect) -> np.ndarray:
    """Weights (v, levels) for adjusted means: replicates count equally, and so do the blocks of each."""
    count = len(trial.levels)
    if effect is trial.treatments:
        return np.eye(count)
    if effect.values is not None:
        return np.zeros((count, effect.size))
    nests = np.zeros(effect.levels, int)
    nests[effect.codes] = trial.replicates.codes
    return np.tile(1 / np.bincount(nests)[nests] / trial.replicates.levels, (count, 1))


def least_squares_estimates(trial: Trial, nuisance: Sequence[Effect]) -> Estimates:
    """With these factors fixed, and errors from that analysis's own residual mean square."""
    fitted = regression([trial.treatments, *nuisance, *trial.slopes])
    origin = trial.y.mean()
    rows = np.concatenate([_averaging(trial, each) for each in fitted.effects], 1)
    values, covariance, unknown = _solved(fitted, rows, trial.y - origin)
    mean_square = (fitted.residuals(trial.y) ** 2).sum() / fitted.df
    return Estimates.on(float(fitted.df), values + origin, covariance * mean_square, unknown)


def inter_block_estimates(trial: Trial, variances: np.ndarray, df: float) -> Estimates:
    """GLS on the block totals alone, or on row and column totals together, at the estimated variances."""
    fixed = [trial.treatments, trial.replicates, *trial.slopes]
    origin = trial.y.mean()
    ones = np.ones(len(trial.y))
    sums = np.column_stack([cross(trial.blocks, fixed, ones), totals(trial.blocks, trial.y - origin)])
    # A covariate with the same mean in every block leaves only rounding.
    sums[:, :-1] *= np.abs(sums[:, :-1]) > rank_tolerance(sums) * len(ones)
    if len(trial.blocks) == 1:
        counts = sizes(trial.blocks[0])
        whitened = by_row(1 / np.sqrt(counts * (variances[1] + counts * variances[0])), sums)
    else:
        gram = cross(trial.blocks, trial.blocks, ones)
        eigenvalues, vectors = np.linalg.eigh(gram)
        basis = vectors[:, eigenvalues > rank_tolerance(eigenvalues) * eigenvalues[-1]].T
        loadings = basis @ gram
        effects = np.repeat(variances[:-1], [each.levels for each in trial.blocks])
        covariance = variances[-1] * loadings @ basis.T + loadings * effects @ loadings.T
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), basis @ sums)
    codes = np.zeros(len(whitened), np.int32)
    fitted = regression([Effect(codes - 1, None, 1), Effect(codes, whitened[:, :-1], 1)])  # no factor to absorb
    rows = np.column_stack([np.zeros(len(trial.levels)), *(_averaging(trial, each) for each in fixed)])
    values, covariance, unknown = _solved(fitted, rows, whitened[:, -1])
    return Estimates.on(df, values + origin, covariance, unknown)
