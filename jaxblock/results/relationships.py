"""The covariance among the levels of a random term: all those that it relates, and those in the trial."""

from dataclasses import dataclass

import numpy as np

from jaxblock.covariance.pedigree import Pedigree
from jaxblock.memory import require_memory


@dataclass(frozen=True, eq=False)
class Relationships:
    source: np.ndarray | Pedigree | None  # None for independent levels
    count: int
    observed: np.ndarray  # the place of each of the trial's levels among all

    @property
    def diagonal(self) -> np.ndarray:
        if isinstance(self.source, Pedigree):
            return 1 + self.source.inbreeding
        return np.ones(self.count) if self.source is None else self.source.diagonal()

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance of all levels with the trial's, times `vectors` (levels in the trial, m)."""
        if self.source is None:
            return vectors
        placed = np.zeros((self.count, vectors.shape[1]))
        placed[self.observed] = vectors
        return self.source.product(placed) if isinstance(self.source, Pedigree) else self.source @ placed

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        what = f"The relationships of {len(rows):,} levels with {len(columns):,}"
        require_memory(24 * len(rows) * len(columns), what, "Prune the pedigree or the kinship.")
        if isinstance(self.source, Pedigree):
            return self.source.entries_between(rows, columns)
        return 1.0 * (rows[:, None] == columns) if self.source is None else self.source[np.ix_(rows, columns)]

    def semivariance(self, chosen: np.ndarray) -> float:
        """Half the mean variance of a difference, among the trial's levels that are flagged."""
        rows = self.observed[chosen]
        total = self.times(1.0 * chosen[:, None])[rows].sum()
        return float(self.diagonal[rows].sum() - total / len(rows)) / (len(rows) - 1)
