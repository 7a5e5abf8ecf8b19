"""Autoregressions along each axis, among all cells of a grid. Like a pedigree, they have a sparse inverse."""

from dataclasses import field, replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.relationships.protocol import SparseInverse
from jaxblock.core.covariance.relationships.sparse import SparseRelationship
from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, pytree


@pytree
class WholeGrid(SparseRelationship):
    """Cells are numbered by field, and then along each axis in turn."""

    structure: Kronecker
    shape: tuple[int, ...] = field(metadata=STATIC)  # the independent fields, and then the length of each axis
    values: Vector | None = None  # of the parameters. The pattern of the inverse needs none

    linear = False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.structure.parameters

    def name(self, owner: str, parameter: str) -> str:
        return self.structure.name(owner, parameter)

    def relationship_at(self, values: Vector) -> Self:  # type: ignore[override]
        return replace(self, values=values)

    @property
    def diagonal(self) -> Vector:
        return np.ones(np.prod(self.shape), np.float32)

    @property
    def inverse(self) -> SparseInverse:
        """The Kronecker product of each axis's tridiagonal precision."""
        rows = columns = np.arange(self.shape[0])
        for length in self.shape[1:]:
            on, beside = np.arange(length), np.arange(length - 1)
            rows = np.add.outer(rows * length, np.concatenate([on, beside, beside + 1])).ravel()
            columns = np.add.outer(columns * length, np.concatenate([on, beside + 1, beside])).ravel()
        if self.values is None:
            return SparseInverse(rows, columns, np.ones(len(rows)), np.zeros(()))
        entries, log_det = jnp.ones(self.shape[0], self.values.dtype), jnp.zeros((), self.values.dtype)
        for (axis, own), length in zip(self.structure.by_factor(self.values), self.shape[1:], strict=True):
            precision = axis.precision(own, np.ones(length, bool))
            of_axis = jnp.concatenate([precision.diagonal, precision.beside, precision.beside])
            entries = jnp.outer(entries, of_axis).ravel()
            log_det += self.size // length * precision.log_det
        return SparseInverse(rows, columns, entries, log_det)

    def times(self, vectors: Matrix) -> Matrix:
        assert self.values is not None
        product = jnp.reshape(vectors, (*self.shape, -1))
        for index, (axis, own) in enumerate(self.structure.by_factor(self.values), 1):
            product = jnp.moveaxis(axis.product(own, jnp.moveaxis(product, index, 0)), 0, index)
        return product.reshape(vectors.shape)
