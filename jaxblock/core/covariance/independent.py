"""Uncorrelated effects: one variance, or one for each column."""

from dataclasses import field

from jaxblock.core.covariance.structure import VARIANCE, BaseStructure, Parameter
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, namespace, pytree


@pytree
class Independent(BaseStructure):
    """A variance for each of `labels`. With no labels, one variance for `size` columns, named after its term."""

    labels: tuple[str, ...] = field(default=(), metadata=STATIC)
    size: int = field(default=1, metadata=STATIC)

    linear = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict.fromkeys(self.labels or ("variance",), VARIANCE)

    def matrix(self, values: Vector) -> Matrix:
        xp = namespace(values)
        return xp.diag(values) if self.size == 1 else values[0] * xp.eye(self.size, dtype=values.dtype)

    def loadings(self, values: Vector) -> tuple[Vector, Matrix] | None:
        specific = self.matrix(values).diagonal()
        return (specific, specific[:, None][:, :0]) if len(specific) > 1 else None

    def name(self, owner: str, parameter: str) -> str:
        return super().name(owner, parameter) if self.labels else owner

    def column_of(self, parameter: str) -> int | None:
        return self.labels.index(parameter) if self.labels else None
