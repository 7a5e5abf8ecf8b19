"""Best linear unbiased predictions of one random term, with their prediction error variances."""

import functools

import numpy as np
import pandas as pd

from jaxblock.linalg.effects import spans
from jaxblock.memory import require_memory
from jaxblock.model.random_terms import RandomTerm
from jaxblock.results.analysis import Analysis
from jaxblock.results.notes import label_names
from jaxblock.tables.frames import positions_among

_FIGURES = ("estimate", "std_error", "pev", "reliability")


def semivariance(covariance: np.ndarray) -> float:
    """Half the mean variance of a difference."""
    return float(covariance.trace() - covariance.sum() / len(covariance)) / (len(covariance) - 1)


class RandomEffects:
    """Levels that a kinship or a structure relates to those in the trial are included, though they have no plots."""

    def __init__(self, analysis: Analysis, random: RandomTerm) -> None:
        self.analysis, self.random = analysis, random
        self.index = analysis.specification.random.index(random)
        term = analysis.model.covariance.terms[self.index]
        own = analysis.model.covariance.split(analysis.params)[self.index]
        self.levels, self.between = random.levels, None
        with analysis.setting.placement.scope():
            working = np.asarray(term.within_matrix(own), float)
            if random.kinship is not None:
                self.between, self.levels = random.kinship.to_numpy(), random.kinship.index
            elif term.between is not None:
                self.between = np.asarray(term.between.matrix(term.split(own)[1]), float)
                self.levels = random.all_levels
        to_user = np.eye(len(working)) if term.to_user is None else term.to_user
        self._working = working  # among the term's own columns
        self._with_working = to_user @ working  # of the user's effects with those
        self.within = self._with_working @ to_user.T
        self.observed = (
            np.arange(len(self.levels)) if self.between is None else positions_among(self.levels, random.levels)
        )

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of all effects with those in the trial, times `vectors` (effects in the trial, m)."""
        product = self._with_working @ vectors.reshape(len(self.observed), len(self.within), -1)
        if self.between is not None:
            product = self.between[:, self.observed] @ product.reshape(len(self.observed), -1)
        return product.reshape(-1, vectors.shape[1])

    @property
    def _projected(self) -> np.ndarray:
        """Z'Py."""
        return self.analysis.effects[1][spans(self.analysis.model.covariance.effects)[self.index]]

    @property
    def working_predictions(self) -> np.ndarray:
        """Of the levels in the trial, for the columns of the term's design matrix."""
        product = self._projected.reshape(len(self.observed), -1) @ self._working
        return product if self.between is None else self.between[np.ix_(self.observed, self.observed)] @ product

    @functools.cached_property
    def predictions(self) -> np.ndarray:
        """(levels, width): equation (27) of Patterson and Thompson."""
        return self._times(self._projected[:, None]).reshape(len(self.levels), -1) + 0.0

    def _precision(self, full: bool) -> np.ndarray:
        with self.analysis.setting.placement.scope():
            return np.asarray(self.analysis.backend.term_precision(self.analysis.params, self.index, full), float)

    @property
    def prior(self) -> np.ndarray:
        size = self.predictions.size
        require_memory(48 * size**2, f"The covariance of {size:,} predictions", "Use blups() for its diagonal.")
        return np.kron(np.eye(len(self.levels)) if self.between is None else self.between, self.within)

    @functools.cached_property
    def error_covariance(self) -> np.ndarray:
        """G - G Z'PZ G, which allows for the estimation of the fixed effects."""
        return self.prior - self._times(self._times(self._precision(True)).T)

    def labels(self) -> pd.DataFrame:
        width = len(self.within)
        grouping = label_names(self.random.grouping, [*_FIGURES, *["effect"] * (width > 1)])
        labels = pd.DataFrame(index=range(len(self.levels)))  # a spline over all plots has no factor
        if grouping:
            levels = self.levels.tolist() if len(grouping) > 1 else {grouping[0]: self.levels}
            labels = pd.DataFrame(levels, columns=grouping)
        if width == 1:
            return labels
        repeated = labels.iloc[np.repeat(np.arange(len(labels)), width)].reset_index(drop=True)
        return pd.concat([repeated, pd.DataFrame({"effect": list(self.random.columns) * len(labels)})], axis=1)

    def table(self) -> pd.DataFrame:
        if self.between is None:
            prior = np.tile(self.within.diagonal(), len(self.levels))
            explained = self._with_working @ self._precision(False) @ self._with_working.T
            errors = prior - np.linalg.diagonal(explained).ravel()
        else:
            prior, errors = (
                np.outer(self.between.diagonal(), self.within.diagonal()).ravel(),
                self.error_covariance.diagonal(),
            )
        errors = np.where(prior < 0, np.nan, np.maximum(errors, 0))  # a negative component is no variance of effects
        reliability = np.where(prior == 0, 0, 1 - errors / np.where(prior == 0, 1, prior))
        figures = (self.predictions.ravel(), np.sqrt(errors), errors, reliability)
        return self.labels().assign(**dict(zip(_FIGURES, figures, strict=True)))

    @property
    def effective_dimension(self) -> float:
        """tr(G Z'PZ), the trace of the term's part of the hat matrix."""
        if self.between is None:
            return float((self._precision(False) * self._working).sum())
        among = self.between[np.ix_(self.observed, self.observed)]
        return float((self._precision(True) * np.kron(among, self._working)).sum())

    def error_semivariance(self, chosen: np.ndarray) -> float:
        """Half the mean prediction error variance of a difference, among these levels of a term with one column."""
        if self.between is not None:
            return semivariance(self.error_covariance[np.ix_(self.observed[chosen], self.observed[chosen])])
        # The trace and the sum of G - G Z'PZ G need only the diagonal of Z'PZ and one product with it.
        analysis, variance, count = self.analysis, self.within[0, 0], chosen.sum()
        with analysis.setting.placement.scope():
            projected = analysis.backend.effects(analysis.params, self.random.term.effect.times(chosen.astype(float)))[
                1
            ]
        total = np.asarray(projected, float)[spans(analysis.model.covariance.effects)[self.index]][chosen].sum()
        trace = self._precision(False)[chosen, 0, 0].sum()
        return float(variance - variance**2 * (trace - total / count) / (count - 1))

    def error_matrix(self) -> pd.DataFrame:
        labels = self.labels()
        index = pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
        return pd.DataFrame(self.error_covariance, index, index, copy=True)
