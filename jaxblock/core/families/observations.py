"""What a generalised model knows of its plots beside their effects, and its place in the covariance model."""

from collections.abc import Iterator
from dataclasses import field

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.residuals import ResidualModel
from jaxblock.core.covariance.structure import Parameter, Reported
from jaxblock.core.families.family import Family
from jaxblock.core.linalg.arrays import STATIC, Array, PerPlot, Vector, namespace, pytree


@pytree
class Observations:
    family: Family = field(metadata=STATIC)
    trials: PerPlot  # 1 unless the family has them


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
