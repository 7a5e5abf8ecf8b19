"""Best linear unbiased predictions of one random term, with their prediction error variances."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.notes import label_names
from jaxblock.core.covariance.relationships.protocol import KnownCovariance
from jaxblock.core.covariance.relationships.unrelated import Unrelated
from jaxblock.core.inference.inference import Groups, Individuals, Predictions
from jaxblock.core.linalg.arrays import segment_sum
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.relatives.genetic_groups import group_coefficients
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import positions_among

_FIGURES = ("estimate", "std_error", "pev", "reliability")


def individuals_of(specification: Specification, random: RandomTerm) -> Individuals:
    """Levels that a kinship, pedigree or structure relates to those in the trial are included, without plots too."""
    term, labels = random.term, random.all_levels
    relationship: KnownCovariance | None
    if random.relatives is not None:
        relationship = random.relatives.structure
    else:
        relationship = None if term.has_estimated_relationship else Unrelated(len(labels))
    observed = np.arange(len(labels)) if labels is random.levels else positions_among(labels, random.levels)
    others = np.setdiff1d(np.arange(len(labels)), observed)
    return Individuals(
        specification.index_of(random), relationship, observed, others, random.span, _groups(specification, random)
    )


def _groups(specification: Specification, random: RandomTerm) -> Groups | None:
    places = [group_coefficients(specification.coding, each.part.name) for each in random.members or [random]]
    if not all(map(len, places)) or random.relatives is None or random.relatives.groups is None:
        return None
    shares, fixed = random.relatives.groups.shares, specification.model.fixed
    functions = fixed.working_weights(sparse.eye_array(len(fixed.order), format="csr")[np.concatenate(places)])
    return Groups(shares, functions.toarray().reshape(len(random.columns), shares.shape[1], -1))


class RandomEffects:
    def __init__(self, analysis: Analysis, random: RandomTerm) -> None:
        self.analysis, self.random, self.levels = analysis, random, random.all_levels
        self._inference = analysis.inference
        self._scale = float(analysis.inference.scale)
        self._individuals = individuals_of(analysis.specification, random)
        self._wanted = self._inference.prediction(self._individuals)
        self.index, self.relationship = self._wanted.term, self._wanted.relationship
        self.observed = np.asarray(self._wanted.observed)
        self.term = analysis.model.covariance.terms[self.index]
        self.within = self._scale * np.asarray(self._wanted.with_own @ self._wanted.to_user.T)

    def _related(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of all levels with the trial's, times `vectors` (levels in the trial, m)."""
        return np.asarray(self.relationship.times(segment_sum(vectors, self.observed, self.relationship.size)))

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of all effects with those in the trial, times `vectors` (effects in the trial, m)."""
        product = self._scale * self._wanted.with_own @ vectors.reshape(len(self.observed), self.term.effect.width, -1)
        return self._related(np.reshape(product, (len(product), -1))).reshape(-1, vectors.shape[1])

    @property
    def own_within(self) -> np.ndarray:
        """G₀ among the columns of the term's design matrix."""
        return self._scale * np.asarray(self._wanted.within)

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        """G v, among the effects of all individuals in those columns."""
        product = self.own_within @ vectors.reshape(len(self.levels), self.term.effect.width, -1)
        return np.asarray(self.relationship.times(product.reshape(len(product), -1))).reshape(vectors.shape)

    def in_trial(self, vectors: np.ndarray) -> np.ndarray:
        """Of vectors over those effects, the rows of the levels that have plots."""
        return vectors.reshape(len(self.levels), -1)[self.observed].reshape(-1, vectors.shape[1])

    def among_all(self, vectors: np.ndarray) -> np.ndarray:
        """The reverse, with zeros for the others."""
        by_level = segment_sum(vectors.reshape(len(self.observed), -1), self.observed, len(self.levels))
        return by_level.reshape(-1, vectors.shape[1])

    def weights_on(self, places: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        """For each row, these multipliers of the own columns of the individual in that place, if it is not -1."""
        rows, own = np.nonzero(columns * (places >= 0)[:, None])
        width = self.term.effect.width
        return sparse.csr_array(
            (columns[rows, own], (rows, places[rows] * width + own)), (len(places), len(self.levels) * width)
        )

    def in_own_columns(self, columns: np.ndarray) -> np.ndarray:
        """Multipliers of the user's effects, as those of the term's own."""
        return columns @ np.asarray(self._wanted.to_user)

    def predicted_with(self, covariances: np.ndarray) -> np.ndarray:
        """Predictions of other effects of each level, which have these covariances (width, others) with its own."""
        return np.asarray(self._inference.predicted(self._wanted._replace(within=covariances / self._scale)))

    def entries(self, rows: np.ndarray) -> np.ndarray:
        """The relationships among these levels."""
        require_memory(
            24 * len(rows) ** 2, f"The relationships of {len(rows):,} levels", "Prune the pedigree or kinship."
        )
        return np.asarray(self.relationship.entries_between(rows, rows))

    def semivariance(self, chosen: np.ndarray) -> float:
        """Half the mean variance of a difference between effects, among the trial's levels that are flagged."""
        rows = self.observed[chosen]
        total = self._related(1.0 * chosen[:, None])[rows].sum()
        centred_trace = float(self.relationship.diagonal[rows].sum()) - total / len(rows)
        return self.within[0, 0] * centred_trace / (len(rows) - 1)

    @functools.cached_property
    def own_predictions(self) -> np.ndarray:
        return np.asarray(self._inference.predicted(self._wanted))

    @property
    def working_predictions(self) -> np.ndarray:
        """Of the levels in the trial, for the columns of the term's design matrix. Another member's are zero."""
        found = np.zeros((len(self.observed), self.term.effect.width))
        own = self.random.own_columns
        found[:, own] = self.own_predictions[self.observed, own]
        return found

    @property
    def predictions(self) -> np.ndarray:
        """(levels, width), without any genetic groups."""
        return self.own_predictions @ np.asarray(self._wanted.to_user).T + 0.0

    @functools.cached_property
    def _with_errors(self) -> Predictions:
        with self.analysis.likelihood.blas_threads(len(self.observed) ** 2 * (self.term.between is not None)):
            return self._inference.predictions(self._individuals, self.analysis.estimates)

    def _precision(self, full: bool) -> np.ndarray:
        size = self.term.effect.size
        require_memory(32 * full * size**2, f"The covariance of {size:,} predictions", "Use blups() for its diagonal.")
        return np.asarray(self._inference.term_precision(self.index, full))

    def labels(self) -> pd.DataFrame:
        width = len(self.within)
        traits = self.analysis.specification.traits
        effect = traits.column if traits and self.random.columns == traits.names else "effect"
        grouping = label_names(
            ["level"] if self.random.part.overlaid or self.random.members else self.random.grouping,
            [*_FIGURES, *[effect] * (width > 1)],
        )
        labels = pd.DataFrame(index=range(len(self.levels)))  # a spline over all plots has no factor
        if grouping:
            levels = self.levels.tolist() if len(grouping) > 1 else {grouping[0]: self.levels}
            labels = pd.DataFrame(levels, columns=grouping)
        if width == 1:
            return labels
        repeated = labels.iloc[np.repeat(np.arange(len(labels)), width)].reset_index(drop=True)
        return pd.concat([repeated, pd.DataFrame({effect: list(self.random.columns) * len(labels)})], axis=1)

    def table(self) -> pd.DataFrame:
        estimates, errors, reliability = (np.ravel(each) for each in self._with_errors)
        figures = (estimates + 0.0, np.sqrt(errors), errors, reliability)
        return self.labels().assign(**dict(zip(_FIGURES, figures, strict=True)))

    @property
    def effective_dimension(self) -> float:
        """tr(G Z'PZ), the trace of the term's part of the hat matrix."""
        within = self._scale * self._wanted.within
        if self.term.between is None or self.term.has_sparse_inverse:  # the blocks then hold the product with A
            return float((self._precision(full=False) * within).sum())
        return float((self._precision(full=True) * np.kron(self.entries(self.observed), within)).sum())

    def error_semivariance(self, chosen: np.ndarray) -> float:
        """Half the mean prediction error variance of a difference, among these levels of a term with one column."""
        individuals = replace(self._individuals, compared=1.0 * chosen)
        return float(self._inference.semivariances(individuals, self._with_errors.error_variances)[1])

    def error_matrix(self) -> pd.DataFrame:
        if self._individuals.groups is not None:
            raise JaxblockError("With genetic groups, only the variances of the errors are offered. Use blups().")
        size = len(self.levels) * len(self.within)
        labels = self.labels()
        require_memory(48 * size**2, f"The covariance of {size:,} predictions", "Use blups() for its diagonal.")
        prior = np.kron(self.entries(np.arange(len(self.levels))), self.within)
        index = pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
        return pd.DataFrame(prior - self._times(self._times(self._precision(full=True)).T), index, index)
