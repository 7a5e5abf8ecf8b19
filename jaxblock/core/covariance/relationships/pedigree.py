"""The additive relationships of a pedigree, A = T⁻¹ Δ T⁻ᵀ, which is never formed.

T is the identity less ½ in the column of each known parent. So A⁻¹ = T'Δ⁻¹T is sparse (Henderson, 1976), and a product
with A is one pass up the pedigree and one down (Colleau, 2002).
"""

import functools
from dataclasses import field
from typing import Annotated

import numpy as np

from jaxblock.core.covariance.relationships.protocol import SparseInverse
from jaxblock.core.covariance.relationships.sparse import SparseRelationship
from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    SparseMatrix,
    Vector,
    by_row,
    namespace,
    pytree,
    segment_sum,
    take,
)
from jaxblock.core.linalg.loops import scan


@pytree
class Pedigree(SparseRelationship):
    parents: Annotated[Array, "individuals, 2"]  # -1 if unknown
    generations: Vector  # 0 for a founder, and otherwise one more than the later parent's
    inbreeding: Vector
    depth: int = field(metadata=STATIC)  # the last generation

    @property
    def mendelian_variances(self) -> Vector:
        """Δ: the variance of an individual's effect, given its parents'."""
        return 1 - take(1 + self.inbreeding, self.parents).sum(1) / 4

    @property
    def diagonal(self) -> Vector:
        return 1 + self.inbreeding

    @property
    def inverse(self) -> SparseInverse:
        """Each individual adds a block to A⁻¹, among itself and its two parents."""
        xp = namespace(self)
        row = np.array([1, -0.5, -0.5], self.inbreeding.dtype)
        families = xp.column_stack([xp.arange(self.size), self.parents])
        variances = self.mendelian_variances
        rows = xp.repeat(families, 3, 1).ravel()
        columns = xp.tile(families, (1, 3)).ravel()
        return SparseInverse(
            rows, columns, (np.outer(row, row) / variances[:, None, None]).ravel(), xp.log(variances).sum()
        )

    def times(self, vectors: Matrix) -> Matrix:
        """A v."""
        with_descendants = self._passed(vectors, upwards=True)
        return self._passed(by_row(self.mendelian_variances, with_descendants), upwards=False)

    def root_times(self, vectors: Matrix) -> Matrix:
        """Effects with covariance A, given independent ones."""
        return self._passed(by_row(self.mendelian_variances**0.5, vectors), upwards=False)

    def inherited(self, vectors: Matrix) -> Matrix:
        """Each individual's own part, plus the mean of its parents' totals."""
        return self._passed(vectors, upwards=False)

    def _passed(self, vectors: Matrix, upwards: bool) -> Matrix:
        """T⁻ᵀv, which adds half of each individual's total to its parents; or T⁻¹v, which adds the parents' mean."""
        if namespace(self, vectors) is np:
            totals = np.array(vectors, float)
            for rows, from_parents, from_offspring in self._by_generation[:: -1 if upwards else 1]:
                totals[rows] += (from_offspring if upwards else from_parents) @ totals
            return totals

        # Every pass has one shape, so the program does not grow. Each settles one more generation.
        def one_pass(totals: Matrix, _: None) -> tuple[Matrix, None]:
            if upwards:
                return vectors + sum(segment_sum(totals, each, len(totals)) for each in self.parents.T) / 2, None
            return vectors + sum(take(totals, each) for each in self.parents.T) / 2, None

        return scan(one_pass, vectors, length=self.depth)[0]

    @functools.cached_property
    def _by_generation(self) -> list[tuple[np.ndarray, SparseMatrix, SparseMatrix]]:
        """For each generation, its rows, and those rows of I - T and of its transpose."""
        from scipy import sparse

        offspring, side = np.nonzero(self.parents >= 0)
        shape = (len(self.parents),) * 2
        halves = sparse.csr_array((np.full(len(side), 0.5), (offspring, self.parents[offspring, side])), shape)
        transposed = halves.T.tocsr()
        members = (np.flatnonzero(self.generations == each) for each in range(self.depth + 1))
        return [(rows, halves[rows], transposed[rows]) for rows in members]
