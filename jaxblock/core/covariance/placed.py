"""A separable correlation among the levels of a random term, each of which has a place in the field."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.relationships.whole_grid import WholeGrid
from jaxblock.core.covariance.structure import BaseStructure, Parameter, Reported
from jaxblock.core.linalg.arrays import Matrix, Vector, pytree


@pytree
class Placed(BaseStructure):
    structure: Kronecker
    positions: tuple[Vector, ...]  # of each level, on each axis
    blocks: Vector  # levels in different blocks are independent

    is_correlation = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.structure.parameters

    @property
    def long_range(self) -> dict[str, float]:
        return self.structure.long_range

    def matrix(self, values: Vector) -> Matrix:
        levels = np.arange(len(self.blocks))
        entries = self.structure.entries_at(jnp.asarray(values), self.positions, levels[:, None], levels)
        return entries * (self.blocks[:, None] == self.blocks)

    @property
    def grid_shape(self) -> tuple[int, ...] | None:
        """The blocks are its first axis."""
        if not all(axis.has_precision for axis in self.structure.axes):
            return None
        return tuple(int(np.max(each)) + 1 for each in (self.blocks, *self.positions))

    def on_whole_grid(self, shape: tuple[int, ...]) -> tuple[WholeGrid, Vector]:
        cells = self.blocks
        for index, length in zip(self.positions, shape[1:], strict=True):
            cells = cells * length + index
        return WholeGrid(self.structure, shape), cells

    def name(self, owner: str, parameter: str) -> str:
        return self.structure.name(owner, parameter)

    def report(self, owner: str, values: Vector) -> Iterator[Reported]:
        return self.structure.report(owner, values)
