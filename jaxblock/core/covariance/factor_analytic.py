"""The factor-analytic structure."""

import math
from dataclasses import field

import numpy as np

from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, magnitudes, namespace, pytree, take
from jaxblock.errors import JaxblockError


@pytree
class FactorAnalytic(BaseStructure):
    """ΛΛ' + Ψ, with Λ zero above its diagonal so that it cannot rotate."""

    labels: tuple[str, ...] = field(metadata=STATIC)
    rank: int = field(metadata=STATIC)

    can_be_singular = True

    @classmethod
    def checked(cls, labels: tuple[str, ...], rank: int) -> "FactorAnalytic":
        size = len(labels)
        if rank >= size or (size - rank) ** 2 < size + rank:
            raise JaxblockError(
                f"fa({rank}) has more parameters than a full covariance matrix of order {size}. "
                'Use fewer factors, or "us".'
            )
        return cls(labels, rank)

    @property
    def _loading_cells(self) -> list[tuple[int, int]]:
        """The row and the factor of each free loading."""
        count = len(self.labels)
        return [(row, factor) for factor in range(self.rank) for row in range(factor, count)]

    @property
    def parameters(self) -> dict[str, Parameter]:
        parameters = {f"specific,{label}": Parameter(0.5, kind="variance") for label in self.labels}
        for row, factor in self._loading_cells:
            # Later factors start as distinct contrasts: equal columns would be a saddle point.
            start = 0.7 if factor == 0 else 0.3 * math.cos(1.7 * factor * (row - factor))
            parameters[f"loading{factor + 1},{self.labels[row]}"] = Parameter(start, kind="loading")
        return parameters

    def loadings(self, values: Vector) -> tuple[Vector, Matrix]:
        size = len(self.labels)
        sources = np.full((size, self.rank), -1)
        for position, cell in enumerate(self._loading_cells):
            sources[cell] = size + position
        return values[:size], take(values, sources)

    def matrix(self, values: Vector) -> Matrix:
        specific, loadings = self.loadings(values)
        return loadings @ loadings.T + namespace(values).diag(specific)

    def onto_boundary(self, values: Vector, negligible: Vector) -> tuple[Vector, Vector]:
        xp = namespace(values, negligible)
        vanished = xp.all(magnitudes(self.loadings(values)[1]) <= self.loadings(negligible)[1], 0)
        factors = np.array([factor for _, factor in self._loading_cells])
        flags = xp.concatenate([np.zeros(len(self.labels), bool), vanished[factors]])
        return xp.where(flags, 0, values), flags

    def column_of(self, parameter: str) -> int:
        return self.labels.index(parameter.partition(",")[2])
