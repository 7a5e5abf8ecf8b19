"""A relationship that is given by its sparse inverse. A product with it is a solution by that inverse's factor."""

import functools
from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.relationships.protocol import SparseInverse
from jaxblock.core.covariance.relationships.sparse import SparseRelationship
from jaxblock.core.linalg import sparse_lu
from jaxblock.core.linalg.arrays import Array, Matrix, SparseMatrix, Vector, namespace, pytree
from jaxblock.core.linalg.sparse_lu import SparseFactor
from jaxblock.core.linalg.sparse_pattern import Schedule


@pytree
class GivenInverse(SparseRelationship):
    """In the order of elimination A⁻¹ = L D L', where D is diagonal but for one dense block at its end."""

    inverse: SparseInverse
    variances: Vector  # the diagonal of A
    numbers: Vector  # of each individual in the order of elimination
    schedule: Schedule
    factor: SparseFactor
    dense_root: Annotated[Array, "dense, dense"]  # R, with RR' the inverse of that block

    @property
    def diagonal(self) -> Vector:
        return self.variances

    def times(self, vectors: Matrix) -> Matrix:
        """A v."""
        ordered = vectors[self.numbers.argsort()]
        if namespace(self, vectors) is np:
            return self._times_on_host(ordered)[self.numbers]

        def of_one(vector: Vector) -> Vector:
            sparse, dense = sparse_lu.forward(self.schedule, self.factor, jnp.pad(vector, (0, 1))[:, None])
            return self._backward(sparse, self.dense_root @ (self.dense_root.T @ dense))

        return jax.vmap(of_one, 1, 1)(jnp.asarray(ordered))

    def root_times(self, vectors: Matrix) -> Matrix:
        """Effects with covariance A, given independent ones."""

        def of_one(vector: Vector) -> Vector:
            sparse, dense = jnp.split(vector[:, None], [self.schedule.pivots])
            return self._backward(sparse * jnp.sqrt(self.factor.inverses[:-1, 0]), self.dense_root @ dense)

        return jax.vmap(of_one, 1, 1)(jnp.asarray(vectors))

    def _backward(self, sparse: Matrix, dense: Matrix) -> Vector:
        return sparse_lu.backward(self.schedule, self.factor, sparse, dense)[self.numbers, 0]

    def _times_on_host(self, ordered: Matrix) -> Matrix:
        from scipy.sparse.linalg import spsolve_triangular

        solved = spsolve_triangular(self._lower, np.array(ordered, float), unit_diagonal=True)
        pivots = self.schedule.pivots
        solved[:pivots] *= self.factor.inverses[:-1, 0]
        solved[pivots:] = self.dense_root @ (self.dense_root.T @ solved[pivots:])
        return spsolve_triangular(self._lower.T.tocsr(), solved, lower=False, unit_diagonal=True)

    @functools.cached_property
    def _lower(self) -> SparseMatrix:
        from scipy import sparse

        rows, columns = (
            np.ravel(each).astype(np.int32) for each in (self.schedule.entry_rows, self.schedule.entry_pivots)
        )
        used = rows < self.size
        shape = (self.size, self.size)
        below = sparse.csr_array((np.ravel(self.factor.lower)[used], (rows[used], columns[used])), shape)
        return below + sparse.eye_array(self.size, format="csr")


def for_solving(schedule: Schedule) -> Schedule:
    """Without the tiles, which only the factorisation reads."""
    none = np.zeros(0, np.uint32)
    return replace(schedule, tile_pivots=none, tile_rows=none, tile_columns=none, tile_targets=none)
