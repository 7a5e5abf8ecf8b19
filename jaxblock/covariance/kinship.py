"""A known covariance among the levels of a term."""

from jaxblock.covariance.structure import BaseStructure, Parameter
from jaxblock.linalg.arrays import Matrix, Vector, pytree


@pytree
class Kinship(BaseStructure):
    relationships: Matrix

    linear = True
    is_correlation = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {}

    @property
    def known(self) -> Matrix:
        return self.relationships

    def matrix(self, values: Vector) -> Matrix:
        return self.relationships
