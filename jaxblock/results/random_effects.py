"""Best linear unbiased predictions of one random term, with their prediction error variances."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.linalg.effects import spans
from jaxblock.memory import require_memory
from jaxblock.model.random_terms import RandomTerm
from jaxblock.results.analysis import Analysis
from jaxblock.tables.frames import positions_among


class RandomEffects:
    """Levels that a kinship or a structure relates to those in the trial are included, though they have no plots."""

    def __init__(self, analysis: Analysis, random: RandomTerm) -> None:
        self.analysis, self.random = analysis, random
        self.index = analysis.specification.random.index(random)
        term, own = random.term, analysis.model.covariance.split(analysis.params)[self.index]
        if term.structure._linear:
            matrix = np.diag(own)
        else:
            with analysis.setting.placement.scope():
                matrix = np.asarray(term.structure._matrix(jnp.asarray(own)), float)
        self.within, self.between, self.levels = matrix, None, random.levels
        if random.kinship is not None:
            self.between, self.levels = random.kinship.to_numpy(), random.kinship.index
        elif term.level_rows is not None:
            self.within, self.between = np.ones((1, 1)), matrix
            self.levels = random.levels if term.structure.labels is None else pd.Index(term.structure.labels)
        self.observed = (
            np.arange(len(self.levels)) if self.between is None else positions_among(self.levels, random.levels)
        )

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of all effects with those in the trial, times `vectors` (effects in the trial, m)."""
        product = (self.within @ vectors.reshape(len(self.observed), len(self.within), -1)).reshape(
            len(self.observed), -1
        )
        return (product if self.between is None else self.between[:, self.observed] @ product).reshape(
            -1, vectors.shape[1]
        )

    @functools.cached_property
    def predictions(self) -> np.ndarray:
        """(levels, width): equation (27) of Patterson and Thompson."""
        projected = self.analysis.effects[1][spans(self.analysis.model.covariance.effects)[self.index]]
        return self._times(projected[:, None]).reshape(len(self.levels), -1) + 0.0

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
        grouping, width = list(self.random.grouping), len(self.within)
        labels = pd.DataFrame(
            self.levels.tolist() if len(grouping) > 1 else {grouping[0]: self.levels}, columns=grouping
        )
        if width == 1:
            return labels
        repeated = labels.iloc[np.repeat(np.arange(len(labels)), width)].reset_index(drop=True)
        return pd.concat([repeated, pd.DataFrame({"effect": list(self.random.columns) * len(labels)})], axis=1)

    def table(self) -> pd.DataFrame:
        if self.between is None:
            prior = np.tile(self.within.diagonal(), len(self.levels))
            errors = prior - np.linalg.diagonal(self.within @ self._precision(False) @ self.within).ravel()
        else:
            prior, errors = (
                np.outer(self.between.diagonal(), self.within.diagonal()).ravel(),
                self.error_covariance.diagonal(),
            )
        errors = np.where(prior < 0, np.nan, np.maximum(errors, 0))  # a negative component is no variance of effects
        reliability = np.where(prior == 0, 0, 1 - errors / np.where(prior == 0, 1, prior))
        figures = {
            "estimate": self.predictions.ravel(),
            "std_error": np.sqrt(errors),
            "pev": errors,
            "reliability": reliability,
        }
        for name in set(self.random.grouping) & {*figures, *["effect"] * (len(self.within) > 1)}:
            raise JaxblockError(f"The factor {name!r} has the name of a column of the results. Rename it.")
        return self.labels().assign(**figures)

    def error_matrix(self) -> pd.DataFrame:
        labels = self.labels()
        index = pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
        return pd.DataFrame(self.error_covariance, index, index, copy=True)
