"""The covariance of GLS estimates from the mixed model equations."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    Params,
    SparseMatrix,
    Vector,
    by_row,
    pytree,
    segment_sum,
    take,
)
from jaxblock.core.systems.equations.base import Equations, EquationsFactor, FactoredCovariance, Values
from jaxblock.runtime.effort import Cost


@pytree
class SparseRows:
    """A sparse matrix, as the row, column and value of each entry."""

    rows: Vector
    columns: Vector
    values: Vector
    count: int = field(metadata=STATIC)

    @classmethod
    def of(cls, matrix: SparseMatrix) -> "SparseRows":
        matrix = matrix.tocoo()
        return cls(matrix.row.astype(np.int32), matrix.col.astype(np.int32), matrix.data, matrix.shape[0])

    def times(self, right: Array) -> Array:
        return segment_sum(by_row(self.values, right[self.columns]), self.rows, self.count)


def variances_of(rows: SparseMatrix, cells: tuple[Vector, Vector] | None) -> tuple[SparseRows, SparseRows | None]:
    """L; and the matrix that takes the entries of B, which stand in `cells`, to the diagonal of L B L'."""
    if cells is None:
        return SparseRows.of(rows), None
    padded = rows.tocsc(copy=True)
    padded.resize(rows.shape[0], rows.shape[1] + 1)  # padding points one past the fixed columns
    return SparseRows.of(rows), SparseRows.of(padded[:, cells[0]].multiply(padded[:, cells[1]]))


@pytree
class EquationsEstimator:
    equations: Equations
    rows: Matrix | None  # the functions; None for the working coefficients themselves
    sparse: tuple[SparseRows, SparseRows | None] | None = None  # from `variances_of`, if variances alone are wanted

    @property
    def cost(self) -> Cost:
        columns, dense = len(self.equations.least_squares.pivots), len(self.equations.dense_columns)
        if self.sparse is not None:
            own = (columns + len(self.sparse[0].values)) * dense
        else:
            own = columns * (dense + (columns if self.rows is None else len(self.rows)))
        size = self.equations.cost.size + own
        return Cost(size, size)

    def values(self, params: Params) -> Values:
        return self.equations.values(params)

    def linearised(self, point: Params, params: Params) -> Values:
        return self.equations.linearised(point, params)

    def covariance(self, values: Values) -> Array:
        return self.of_factor(self.equations.factorise_values(values, True, invert=True)[1])

    def of_factor(self, factor: EquationsFactor) -> Array:
        factored = self.equations.fixed_covariance(factor)
        if self.sparse is not None:
            return _variances(factored, *self.sparse)
        own, reach, matrix = factored
        if reach is None:
            return matrix if self.rows is None else self.rows @ matrix @ self.rows.T
        cells = self.equations.fixed_cells()
        assert cells is not None and own is not None
        if self.rows is None:
            return (reach @ matrix @ reach.T).at[cells].add(own, mode="drop")
        reached = self.rows @ reach
        left, right = (take(self.rows.T, each) for each in cells)
        return reached @ matrix @ reached.T + left.T @ by_row(own, right)

    def padded(self) -> Self:
        return self


def _variances(factored: FactoredCovariance, rows: SparseRows, products: SparseRows | None) -> Vector:
    own, reach, dense = factored
    reached = rows.times(jnp.eye(len(dense), dtype=dense.dtype) if reach is None else reach)
    variances = (reached @ dense * reached).sum(1)
    return variances if products is None or own is None else variances + products.times(own)
