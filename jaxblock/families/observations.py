"""What a generalised model knows of its plots beside their effects, and its place in the covariance model."""

from collections.abc import Iterator
from dataclasses import field

import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.residuals import ResidualModel
from jaxblock.covariance.structure import Parameter, Reported
from jaxblock.families.family import Family
from jaxblock.linalg.arrays import STATIC, Array, PerPlot, Vector, namespace, pytree
from jaxblock.linalg.effects import Effect


@pytree
class Observations:
    family: Family = field(metadata=STATIC)
    trials: PerPlot  # 1 unless the family has them
    cells: tuple[Effect, ...] = ()  # of each fixed term that gives every one of its cells an effect

    def separated_cells(self, y: PerPlot, used: PerPlot) -> list[Vector]:
        """For each cell, -1 or 1 if all of its responses are at that end of their range; else 0.

        The likelihood is then highest with that cell's effect at infinity, where its plots say nothing of any other.
        """
        xp = namespace(self, y, used)
        ends = xp.where(used, self.family.extremes(y, self.trials), 0)
        totals = ((each.totals(ends), each.totals(used.astype(ends.dtype))) for each in self.cells)
        return [xp.where(xp.abs(total) == count, xp.sign(total), 0) for total, count in totals]

    def separation(self, y: PerPlot, used: PerPlot) -> PerPlot:
        """For each plot, the sum of those signs over its cells. The fixed effects span this vector."""
        signs = zip(self.cells, self.separated_cells(y, used), strict=True)
        return sum((cells.times(own) for cells, own in signs), namespace(y).zeros_like(y))


@pytree
class FamilyResidual(ResidualModel):
    """The family's parameters stand where a Gaussian model has its residual's. They are named, held and reported alike.

    The working response of Newton's method has independent residuals, whose weights say all of their variance.
    """

    own: tuple[tuple[str, Parameter], ...] = field(default=(), metadata=STATIC)

    @classmethod
    def of(cls, family: Family) -> "FamilyResidual":
        return cls(own=tuple(family.parameters.items()))

    @property
    def has_variance(self) -> bool:
        return False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict(self.own)

    @property
    def is_error_variance(self) -> np.ndarray:
        return np.zeros(len(self.own), bool)

    def variances(self, values: Vector, plots: int) -> PerPlot:
        return namespace(values).ones(plots, values.dtype)

    def among_own_plots(self, values: Vector, count: int) -> Array:
        return jnp.eye(count, dtype=values.dtype)

    def singular_flags(self, values: Vector, negligible: Vector) -> Vector:
        return self.is_error_variance

    def report(self, values: Vector) -> Iterator[Reported]:
        return (Reported(name, value, False) for (name, _), value in zip(self.own, values, strict=True))
