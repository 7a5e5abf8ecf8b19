"""What the relationships with a sparse inverse share. The matrix itself is never formed."""

from typing import Self

import jax
import numpy as np

from jaxblock.core.covariance.relationships.protocol import Prediction, Predictor
from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import Matrix, Vector, namespace


class SparseRelationship(BaseStructure):
    """A subclass gives `diagonal`, `inverse`, `times` and `root_times`."""

    linear = True
    is_correlation = True

    @property
    def diagonal(self) -> Vector:
        raise NotImplementedError

    def times(self, vectors: Matrix) -> Matrix:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {}

    @property
    def relationship(self) -> Self:  # type: ignore[override]
        return self

    def for_levels(self, rows: Vector) -> tuple[Self, Vector]:
        """As a term holds it: whole, with the row of each level."""
        return self, rows

    def prediction_errors(self, factored: Predictor, wanted: Prediction) -> Matrix:
        blocks = wanted.to_user @ factored.error_blocks(wanted.term) @ wanted.to_user.T
        return namespace(blocks).linalg.diagonal(blocks)

    def entries_between(self, rows: Vector, columns: Vector) -> Matrix:
        """A part of A. On the host it is found a few columns at a time."""
        if namespace(self, rows, columns) is not np:
            return self.times(jax.nn.one_hot(columns, self.size, dtype=self.diagonal.dtype).T)[rows]
        result = np.empty((len(rows), len(columns)))
        width = max(2**20 // self.size, 16)
        for first in range(0, len(columns), width):
            chosen = columns[first : first + width]
            units = np.zeros((self.size, len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1
            result[:, first : first + width] = self.times(units)[rows]
        return result
