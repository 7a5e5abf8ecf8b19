"""Repeated measures whose variance changes: a standard deviation for each time, and a Markov chain of correlations."""

from dataclasses import field

import numpy as np

from jaxblock.core.covariance.autoregressive import CORRELATION
from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, namespace, pytree


@pytree
class Antedependence(BaseStructure):
    """Of the first order. The correlation of two times is the product of those between the neighbours on the way."""

    labels: tuple[str, ...] = field(metadata=STATIC)

    can_be_singular = True  # at the bounds of its parameters, so it needs no `onto_boundary`

    @property
    def _correlations(self) -> list[str]:
        return [f"cor[{first},{second}]" for first, second in zip(self.labels, self.labels[1:], strict=False)]

    @property
    def parameters(self) -> dict[str, Parameter]:
        # A deviation below zero would turn the sign of its time's correlations.
        deviations = dict.fromkeys(self.labels, Parameter(lower=0, kind="deviation"))
        return deviations | dict.fromkeys(self._correlations, CORRELATION)

    def _of_neighbours(self, correlations: Vector) -> Vector:
        return correlations

    def matrix(self, values: Vector) -> Matrix:
        xp, size = namespace(values), len(self.labels)
        deviations, steps = values[:size], self._of_neighbours(values[size:])
        is_later = np.arange(size) > np.arange(size)[:, None]
        onwards = xp.cumprod(xp.where(is_later, xp.pad(steps, (1, 0)), 1), 1)
        return deviations[:, None] * onwards * onwards.T * deviations

    def name(self, owner: str, parameter: str) -> str:
        return super().name(owner, parameter) if parameter in self.labels else f"cor({owner}){parameter[3:]}"

    def column_of(self, parameter: str) -> int | None:
        return self.labels.index(parameter) if parameter in self.labels else None


@pytree
class HeterogeneousAutoregressive(Antedependence):
    """One correlation, to the power of the lag."""

    axis: str = field(default="", metadata=STATIC)
    lags: tuple[int, ...] | None = field(default=None, metadata=STATIC)  # between neighbours, unless each is 1

    @property
    def _correlations(self) -> list[str]:
        return [f"ar1({self.axis})"]

    def _of_neighbours(self, correlations: Vector) -> Vector:
        lags = self.lags or (1,) * (len(self.labels) - 1)
        return namespace(correlations).stack([correlations[0] ** lag for lag in lags])

    def name(self, owner: str, parameter: str) -> str:
        if parameter in self.labels:
            return super().name(owner, parameter)
        return parameter if owner == "residual" else f"ar1({owner})"
