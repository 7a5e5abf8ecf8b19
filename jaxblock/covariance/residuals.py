"""The covariance of the residuals: independent, by group, autoregressive on a grid, or a user's own."""

from dataclasses import field

import jax.numpy as jnp

from jaxblock.covariance.structure import VARIANCE, Parameter, Structure
from jaxblock.linalg.arrays import STATIC, Array, pytree

CORRELATION = Parameter(0.3, -0.9999, 0.9999)


@pytree
class Residual:
    """Within each section: variance × a product of first-order autoregressions along the axes, plus a nugget."""

    sections: Array | None = None  # (n,): which set of parameters each row has
    blocks: Array | None = None  # (n,): rows in different blocks are independent
    positions: tuple[Array, ...] = ()  # (n,) whole numbers from 0, for each axis
    axes: tuple[tuple[str, int], ...] = field(default=(), metadata=STATIC)  # name and extent
    section_names: tuple[str, ...] = field(default=(), metadata=STATIC)
    nugget: bool = field(default=False, metadata=STATIC)
    own: Structure | None = field(default=None, metadata=STATIC)

    @property
    def correlated(self) -> bool:
        return bool(self.axes) or self.own is not None

    @property
    def parameters(self) -> dict[str, Parameter]:
        if self.own is not None:
            return {self.own._name("residual", name): each for name, each in self.own.parameters.items()}
        kinds = {f"ar1({name})": CORRELATION for name, _ in self.axes}
        kinds |= {"nugget": Parameter(0.3, kind="variance")} if self.nugget else {}
        kinds["residual"] = VARIANCE
        suffixes = [f"[{name}]" for name in self.section_names] or [""]
        return {name + suffix: each for name, each in kinds.items() for suffix in suffixes}

    def variances(self, values: Array, rows: int) -> Array:
        """The variance of each row, when rows are independent."""
        return jnp.broadcast_to(values[0], (rows,)) if self.sections is None else values[self.sections]

    def covariances(self, values: Array, rows: Array) -> Array:
        """The covariance matrices (g, m, m) of groups of rows (g, m)."""
        first, second = rows[:, :, None], rows[:, None, :]
        if self.own is not None:
            return self.own._matrix(values)[first, second]
        table = values.reshape(-1, max(len(self.section_names), 1))
        section = jnp.zeros_like(first) if self.sections is None else self.sections[first]
        same_row = jnp.eye(rows.shape[1], dtype=values.dtype)
        matrix = table[-1][section] * (1 if self.axes else same_row)
        for correlations, position, (_, extent) in zip(table, self.positions, self.axes, strict=False):
            matrix = matrix * _powers(correlations, extent)[section, jnp.abs(position[first] - position[second])]
        if self.blocks is not None:
            matrix = matrix * (self.blocks[first] == self.blocks[second])
        return matrix + table[-2][section] * same_row if self.nugget else matrix


def _powers(bases: Array, count: int) -> Array:
    """bases ** (0, 1, ..., count - 1) as plain products, whose derivatives are finite at zero too."""
    powers = jnp.ones((len(bases), 1), bases.dtype)
    while powers.shape[1] < count:
        powers = jnp.concatenate([powers, powers * bases[:, None]], 1)
        bases = bases**2
    return powers
