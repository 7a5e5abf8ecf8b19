"""Best linear unbiased predictions of one random term, with their prediction error variances."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.linalg.effects import spans
from jaxblock.memory import require_memory
from jaxblock.model.random_terms import RandomTerm
from jaxblock.results.analysis import Analysis
from jaxblock.results.notes import label_names
from jaxblock.results.relationships import Relationships
from jaxblock.tables.frames import positions_among

_FIGURES = ("estimate", "std_error", "pev", "reliability")


class RandomEffects:
    """Levels that a kinship, pedigree or structure relates to those in the trial are included, without plots too."""

    def __init__(self, analysis: Analysis, random: RandomTerm) -> None:
        self.analysis, self.random, self.levels = analysis, random, random.all_levels
        self.index = analysis.specification.random.index(random)
        self.term = term = analysis.model.covariance.terms[self.index]
        own = analysis.model.covariance.split(analysis.params)[self.index]
        source: Any = getattr(random.relatives, "matrix", random.term.pedigree)
        with analysis.setting.placement.scope():
            working = np.asarray(term.within_matrix(own), float)
            if source is None and term.between is not None:
                source = np.asarray(term.between.matrix(term.split(own)[1]), float)
        to_user = np.eye(len(working)) if term.to_user is None else term.to_user
        self._working, self._to_user = working, to_user  # the first is among the term's own columns
        self._with_working = to_user @ working  # of the user's effects with those
        self.within = self._with_working @ to_user.T
        observed = np.arange(len(self.levels)) if source is None else random.term.level_rows
        observed = positions_among(self.levels, random.levels) if observed is None else observed
        self.between = Relationships(source, len(self.levels), observed)

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of all effects with those in the trial, times `vectors` (effects in the trial, m)."""
        product = self._with_working @ vectors.reshape(len(self.random.levels), len(self.within), -1)
        return self.between.times(product.reshape(len(product), -1)).reshape(-1, vectors.shape[1])

    @property
    def _span(self) -> slice:
        return spans(self.analysis.model.covariance.effects)[self.index]

    @property
    def working_predictions(self) -> np.ndarray:
        """Of the levels in the trial, for the columns of the term's design matrix."""
        product = self.analysis.effects[1][self._span].reshape(len(self.random.levels), -1) @ self._working
        return self.between.times(product)[self.between.observed]

    @functools.cached_property
    def predictions(self) -> np.ndarray:
        """(levels, width): G Z'Py, equation (27) of Patterson and Thompson."""
        return self._times(self.analysis.effects[1][self._span, None]).reshape(len(self.levels), -1) + 0.0

    def _precision(self, full: bool) -> np.ndarray:
        size = self.term.effect.size
        require_memory(32 * full * size**2, f"The covariance of {size:,} predictions", "Use blups() for its diagonal.")
        setting = self.analysis.setting
        with setting.placement.scope():
            found = np.asarray(setting.standard.backend.term_precision(self.analysis.params, self.index, full), float)
        return found[:size, :size] if full else found[: self.term.effect.levels]

    @functools.cached_property
    def error_variances(self) -> np.ndarray:
        """(levels, width): the diagonal of G - G Z'PZ G, which allows for the estimation of the fixed effects."""
        analysis, between = self.analysis, self.between
        prior = np.outer(between.diagonal, self.within.diagonal())
        if between.source is None:
            return prior - np.linalg.diagonal(self._with_working @ self._precision(False) @ self._with_working.T)
        with analysis.setting.placement.scope():
            blocks = analysis.backend.pedigree_errors(analysis.params, self.index)
        if blocks is not None:
            return np.linalg.diagonal(self._to_user @ np.asarray(blocks, float) @ self._to_user.T)
        own, others = self.term.kinship, np.setdiff1d(np.arange(between.count), between.observed)
        for rows, matrix in ((between.observed, own), (others, None)):
            if len(rows):
                matrix = between.entries(rows, between.observed) if matrix is None else matrix
                with analysis.setting.placement.scope():
                    explained = analysis.backend.explained_variances(
                        analysis.params, self.index, matrix, self._with_working
                    )
                prior[rows] -= np.asarray(explained, float)
        return prior

    def labels(self) -> pd.DataFrame:
        width, traits = len(self.within), self.analysis.specification.traits
        effect = traits.column if traits and self.random.columns == traits.names else "effect"
        grouping = ["level"] if self.random.part.overlaid else self.random.grouping
        grouping = label_names(grouping, [*_FIGURES, *[effect] * (width > 1)])
        labels = pd.DataFrame(index=range(len(self.levels)))  # a spline over all plots has no factor
        if grouping:
            levels = self.levels.tolist() if len(grouping) > 1 else {grouping[0]: self.levels}
            labels = pd.DataFrame(levels, columns=grouping)
        if width == 1:
            return labels
        repeated = labels.iloc[np.repeat(np.arange(len(labels)), width)].reset_index(drop=True)
        return pd.concat([repeated, pd.DataFrame({effect: list(self.random.columns) * len(labels)})], axis=1)

    def table(self) -> pd.DataFrame:
        prior, errors = np.outer(self.between.diagonal, self.within.diagonal()).ravel(), self.error_variances.ravel()
        errors = np.where(prior < 0, np.nan, np.maximum(errors, 0))  # a negative component is no variance of effects
        reliability = np.where(prior == 0, 0, 1 - errors / np.where(prior == 0, 1, prior))
        figures = (self.predictions.ravel(), np.sqrt(errors), errors, reliability)
        return self.labels().assign(**dict(zip(_FIGURES, figures, strict=True)))

    @property
    def effective_dimension(self) -> float:
        """tr(G Z'PZ), the trace of the term's part of the hat matrix."""
        if self.term.between is None or self.term.pedigree is not None:
            return float((self._precision(False) * self._working).sum())
        among = self.between.entries(self.between.observed, self.between.observed)
        return float((self._precision(True) * np.kron(among, self._working)).sum())

    def error_semivariance(self, chosen: np.ndarray) -> float:
        """Half the mean prediction error variance of a difference, among these levels of a term with one column."""
        # The trace and the sum of G - G Z'PZ G need only its diagonal and one product with Z'PZ.
        analysis, count = self.analysis, chosen.sum()
        with_total = self._times(1.0 * chosen[:, None])[self.between.observed, 0]
        with analysis.setting.placement.scope():
            projected = analysis.backend.effects(analysis.params, self.term.effect.times(with_total))[1]
        total = with_total @ (chosen - np.asarray(projected, float)[self._span])
        return float(self.error_variances[self.between.observed[chosen]].sum() - total / count) / (count - 1)

    def error_matrix(self) -> pd.DataFrame:
        size, labels, everyone = self.predictions.size, self.labels(), np.arange(len(self.levels))
        require_memory(48 * size**2, f"The covariance of {size:,} predictions", "Use blups() for its diagonal.")
        prior = np.kron(self.between.entries(everyone, everyone), self.within)
        index = pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
        return pd.DataFrame(prior - self._times(self._times(self._precision(True)).T), index, index)
