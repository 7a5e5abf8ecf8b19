"""A relationship that is given as a dense matrix."""

from jaxblock.core.covariance.relationships.protocol import Prediction, Predictor
from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import Matrix, Vector, namespace, pytree
from jaxblock.core.linalg.inverses import symmetric_root


@pytree
class Kinship(BaseStructure):
    relationships: Matrix

    linear = True
    is_correlation = True
    inverse = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {}

    @property
    def known(self) -> Matrix:
        return self.relationships

    @property
    def relationship(self) -> "Kinship":
        return self

    def matrix(self, values: Vector) -> Matrix:
        return self.relationships

    def for_levels(self, rows: Vector) -> tuple["Kinship", None]:
        """As a term holds it: among its own levels alone."""
        is_whole = len(rows) == self.size and (rows == namespace(rows).arange(self.size)).all()
        return self if is_whole else Kinship(self.entries_between(rows, rows)), None

    @property
    def size(self) -> int:
        return len(self.relationships)

    @property
    def diagonal(self) -> Vector:
        return self.relationships.diagonal()

    def times(self, vectors: Matrix) -> Matrix:
        return self.relationships @ vectors

    def root_times(self, vectors: Matrix) -> Matrix:
        return symmetric_root(self.relationships) @ vectors

    def entries_between(self, rows: Vector, columns: Vector) -> Matrix:
        return namespace(self, rows).asarray(self.relationships).take(rows, 0).take(columns, 1)

    def prediction_errors(self, factored: Predictor, wanted: Prediction) -> Matrix:
        explained = [factored.explained_variances(wanted.term, None, wanted.with_own)]
        if len(wanted.others):
            with_levels = wanted.relationship.entries_between(wanted.others, wanted.observed)
            explained.append(factored.explained_variances(wanted.term, with_levels, wanted.with_own))
        xp = namespace(explained, wanted.observed)
        return wanted.prior - xp.concatenate(explained)[xp.concatenate([wanted.observed, wanted.others]).argsort()]
