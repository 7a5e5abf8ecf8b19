"""One correlation between all columns, each with a variance of its own."""

from dataclasses import field

import numpy as np

from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, pytree


@pytree
class UniformCorrelation(BaseStructure):
    labels: tuple[str, ...] = field(metadata=STATIC)

    can_be_singular = True  # at the bounds of its parameters, so it needs no `onto_boundary`

    @property
    def parameters(self) -> dict[str, Parameter]:
        # A deviation below zero would turn the sign of its column's correlations.
        deviations = dict.fromkeys(self.labels, Parameter(lower=0, kind="deviation"))
        return deviations | {"cor()": Parameter(0.3, -1 / (len(self.labels) - 1), 1)}

    def matrix(self, values: Vector) -> Matrix:
        deviations, correlation = values[:-1], values[-1]
        identity = np.eye(len(self.labels), dtype=values.dtype)
        return deviations[:, None] * (identity + correlation * (1 - identity)) * deviations

    def name(self, owner: str, parameter: str) -> str:
        return f"cor({owner})" if parameter == "cor()" else super().name(owner, parameter)

    def column_of(self, parameter: str) -> int | None:
        return self.labels.index(parameter) if parameter in self.labels else None
