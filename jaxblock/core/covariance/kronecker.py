"""A separable covariance: the Kronecker product of one structure for each axis."""

import functools
from collections.abc import Iterator, Sequence

import jax.numpy as jnp

from jaxblock.core.covariance.structure import BaseStructure, Parameter, Reported
from jaxblock.core.linalg.arrays import Array, Matrix, Vector, pieces, pytree


@pytree
class Kronecker(BaseStructure):
    axes: tuple[BaseStructure, ...]

    @property
    def factors(self) -> tuple[BaseStructure, ...]:
        return self.axes

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: each for axis in self.axes for name, each in axis.parameters.items()}

    def by_factor(self, values: Vector) -> list[tuple[BaseStructure, Vector]]:
        """Each factor with its own values."""
        counts = [len(axis.parameters) for axis in self.axes]
        return list(zip(self.axes, pieces(values, counts), strict=True))

    def matrix(self, values: Vector) -> Matrix:
        matrices = [axis.matrix(own) for axis, own in self.by_factor(values)]
        return functools.reduce(jnp.kron, matrices, jnp.ones((1, 1), values.dtype))

    def entries_at(self, values: Vector, positions: Sequence[Array], rows: Array, columns: Array) -> Array:
        """Among cells that have these `positions` on each axis. `rows` and `columns` number the cells."""
        product = jnp.ones((), values.dtype)
        for (axis, own), index in zip(self.by_factor(values), map(jnp.asarray, positions), strict=True):
            product = product * axis.entries(own, index[rows], index[columns])
        return product

    @property
    def long_range(self) -> dict[str, float]:
        return {name: value for axis in self.axes for name, value in axis.long_range.items()}

    def name(self, owner: str, parameter: str) -> str:
        return next(axis.name(owner, parameter) for axis in self.axes if parameter in axis.parameters)

    def report(self, owner: str, values: Vector) -> Iterator[Reported]:
        for axis, own in self.by_factor(values):
            yield from axis.report(owner, own)
