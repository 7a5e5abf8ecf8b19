"""Independent levels."""

from dataclasses import field

import numpy as np

from jaxblock.core.covariance.relationships.protocol import Prediction, Predictor, SparseInverse
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, namespace, pytree


@pytree
class Unrelated:
    size: int = field(metadata=STATIC)

    @property
    def diagonal(self) -> Vector:
        return np.ones(self.size, np.float32)  # which raises the precision of no product

    @property
    def inverse(self) -> SparseInverse:
        return SparseInverse(np.arange(self.size), np.arange(self.size), self.diagonal, np.zeros((), np.float32))

    def times(self, vectors: Matrix) -> Matrix:
        return vectors

    def root_times(self, vectors: Matrix) -> Matrix:
        return vectors

    def entries_between(self, rows: Vector, columns: Vector) -> Matrix:
        return 1.0 * (rows[:, None] == columns)

    def prediction_errors(self, factored: Predictor, wanted: Prediction) -> Matrix:
        explained = wanted.with_own @ factored.term_precision(wanted.term, full=False) @ wanted.with_own.T
        return wanted.prior - namespace(explained).linalg.diagonal(explained)
