"""A known covariance A among individuals. The effects of a term have the covariance A ⊗ G₀."""

from typing import NamedTuple, Protocol

from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, Vector


class SparseInverse(NamedTuple):
    """The entries of A⁻¹ in both triangles. Those of one cell add up, and one whose row or column is -1 is none."""

    rows: Vector
    columns: Vector
    values: Vector
    log_det: Scalar  # of A


class Prediction(NamedTuple):
    """The effects of one term that are to be predicted."""

    term: int
    relationship: "KnownCovariance"  # among the levels in the trial and any relatives of theirs
    observed: Vector  # the place of each level among all individuals
    others: Vector  # the places of the rest
    within: Matrix  # G₀, among the term's own columns
    to_user: Matrix  # turns effects of those into those that are wanted, of the user's columns

    @property
    def with_own(self) -> Matrix:
        """The covariance of the user's effects with the term's own."""
        return self.to_user @ self.within

    @property
    def prior(self) -> Matrix:
        """The variance of each effect of each individual."""
        return self.relationship.diagonal[:, None] * (self.with_own @ self.to_user.T).diagonal()


class Predictor(Protocol):
    """What a factorised system can tell of prediction errors. Each relationship takes the way that suits it."""

    def term_precision(self, term: int, full: bool) -> Array:
        """Z'PZ of one term, the U of equation (28): all of it, or its blocks (levels, width, width)."""

    def explained_variances(self, term: int, between: Matrix | None, within: Matrix) -> Matrix:
        """The variances (len(between), len(within)) of the predictions of some effects.

        Their covariance with the term's own is `between` ⊗ `within`. None stands for the covariance of its levels.
        A square `within` is the term's own G₀, unless the user's columns are in another basis.
        """

    def error_blocks(self, term: int) -> Array:
        """Prediction error covariances (individuals, width, width), of a term whose sparse inverse is in the system."""


class KnownCovariance(Protocol):
    """One that a user can give also has `for_levels`, as `Kinship` and `SparseRelationship` do."""

    @property
    def size(self) -> int: ...

    @property
    def diagonal(self) -> Vector: ...

    @property
    def inverse(self) -> SparseInverse | None:
        """None unless it is sparse."""

    def times(self, vectors: Matrix) -> Matrix:
        """A v."""

    def root_times(self, vectors: Matrix) -> Matrix:
        """Effects with covariance A, given independent ones."""

    def entries_between(self, rows: Vector, columns: Vector) -> Matrix: ...

    def prediction_errors(self, factored: Predictor, wanted: Prediction) -> Matrix:
        """Their variances (individuals, width), where the system holds this relationship."""
