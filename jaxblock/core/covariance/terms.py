"""A random term: its design matrix Z, and the covariance G(θ) of its effects."""

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.independent import Independent
from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.core.covariance.relationships.protocol import KnownCovariance
from jaxblock.core.covariance.relationships.unrelated import Unrelated
from jaxblock.core.covariance.structure import BaseStructure, Parameter, Reported
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Vector, namespace, pytree, segment_sum
from jaxblock.core.linalg.effects import Effect
from jaxblock.memory import require_memory


class TermValues(NamedTuple):
    """G of one term at given parameters: `between` ⊗ `within`."""

    # A copy for each level, so that a gradient yields each level's Z'PZ.
    within: Annotated[Array, "levels, width, width"]
    between: Annotated[Array, "levels, levels"] | None  # None for independent levels, and beside a sparse inverse
    # Where both factors move, the tangent to G is their product less the product of their changes.
    changes: "TermValues | None" = None
    of_relationship: Vector | None = None  # the parameters of a sparse inverse, if it has any

    def times(self, vectors: Array) -> Array:
        """G v, for v of shape (levels · width, ...)."""
        levels, width, _ = self.within.shape
        product = vectors.reshape(levels, width, -1)
        product = self.within * product if width == 1 else self.within @ product
        if self.between is not None:
            product = self.between @ product.reshape(levels, -1)
        product = product.reshape(vectors.shape)
        return product if self.changes is None else product - self.changes.times(vectors)


@pytree
class Term:
    effect: Effect
    name: str = field(metadata=STATIC)
    prefix: str = field(metadata=STATIC)  # of its parameters' names
    # Among the columns of one level. None if `between` has a scale of its own.
    within: BaseStructure | None = field(default_factory=Independent)
    between: BaseStructure | None = None  # among the levels
    level_rows: Annotated[Array, "levels"] | None = None  # each level's row in `between`, if it is not its own number

    @property
    def structures(self) -> list[BaseStructure]:
        """In the order of their parameters."""
        return [each for each in (self.within, self.between) if each is not None]

    @property
    def kinship(self) -> Matrix | None:
        return None if self.between is None else self.between.known

    @property
    def relationship(self) -> KnownCovariance:
        """The known covariance among the levels, or among the individuals that `level_rows` picks them from."""
        given = None if self.between is None else self.between.relationship
        return Unrelated(self.effect.levels) if given is None else given

    @property
    def has_estimated_relationship(self) -> bool:
        """The covariance among the levels has parameters."""
        return self.between is not None and self.between.relationship is None

    @property
    def has_sparse_inverse(self) -> bool:
        """The levels are related, by a matrix that is never formed."""
        return self.between is not None and self.between.relationship is not None and self.between.known is None

    def relationship_at(self, values: TermValues | None) -> KnownCovariance:
        if self.between is None or values is None or values.of_relationship is None:
            return self.relationship
        return self.between.relationship_at(values.of_relationship)

    def related_times(self, vectors: Array, values: TermValues | None = None) -> Array:
        """(A ⊗ I) v among the term's levels, for its relationship A."""
        by_level = vectors.reshape(self.effect.levels, -1)
        relationship = self.relationship_at(values)
        if not self.has_sparse_inverse or self.level_rows is None:
            return relationship.times(by_level).reshape(vectors.shape)
        by_individual = segment_sum(by_level, self.level_rows, relationship.size)
        return relationship.times(by_individual)[self.level_rows].reshape(vectors.shape)

    def times(self, values: TermValues, vectors: Array) -> Array:
        """G v."""
        product = values.times(vectors)
        return product if values.between is not None else self.related_times(product, values)

    def on_whole_grid(self, shape: tuple[int, ...] | None) -> "Term":
        """With its levels as cells of a grid of this shape, if one is given. See `BaseStructure.grid_shape`."""
        if self.between is None or shape is None:
            return self
        between, cells = self.between.on_whole_grid(shape)
        return replace(self, between=between, level_rows=cells)

    def with_dense_kinship(self) -> "Term":
        """With the relationships among its own levels as a matrix, for what cannot use their sparse inverse."""
        if not self.has_sparse_inverse:
            return self
        rows = np.asarray(self.level_rows)
        remedy = "Fit by REML, with plots that are independent or correlated only in small groups."
        require_memory(16 * len(rows) ** 2, f"The relationships among {len(rows):,} levels of {self.name!r}", remedy)
        return replace(self, between=Kinship(self.relationship.entries_between(rows, rows)), level_rows=None)

    @property
    def is_product(self) -> bool:
        """Both factors of G have parameters."""
        return sum(bool(each.parameters) for each in self.structures) > 1

    @property
    def is_plain_factor(self) -> bool:
        """Each plot has one of its effects, and they are independent with one variance."""
        return self.is_component and self.between is None and self.effect.values is None and self.effect.also is None

    @property
    def is_component(self) -> bool:
        """G is one variance times the identity, or times the relationships of effects that are one for each level."""
        is_plain = isinstance(self.within, Independent) and not self.within.labels and len(self.parameters) == 1
        return is_plain and (self.between is None or self.effect.width == 1)

    @property
    def to_user(self) -> Matrix | None:
        """See `BaseStructure.to_user`."""
        return None if self.within is None else self.within.to_user

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            structure.name(self.prefix, name): parameter
            for structure in self.structures
            for name, parameter in structure.parameters.items()
        }

    def split(self, values: Vector) -> tuple[Vector, Vector]:
        """The values of `within`, and those of `between`."""
        count = 0 if self.within is None else len(self.within.parameters)
        return values[:count], values[count:]

    def within_matrix(self, values: Vector) -> Matrix:
        if self.within is None:
            return namespace(values).ones((1, 1), values.dtype)
        return self.within.matrix(self.split(values)[0])

    def values(self, values: Vector) -> TermValues:
        within = self.within_matrix(values)
        copies = jnp.broadcast_to(within, (self.effect.levels, *within.shape))
        own = self.split(values)[1]
        if self.between is None or self.has_sparse_inverse:
            return TermValues(copies, None, of_relationship=own if len(own) else None)
        if self.level_rows is None:
            return TermValues(copies, self.between.matrix(own))
        return TermValues(copies, self.between.entries(own, self.level_rows[:, None], self.level_rows))

    def linearised(self, point: Vector, values: Vector) -> TermValues:
        """The tangent to G at `point`, evaluated at `values`."""
        value, change = jax.jvp(self.values, (point,), (values - point,))
        return jax.tree.map(jnp.add, value, change)._replace(changes=change if self.is_product else None)

    def report(self, values: Vector) -> Iterator[Reported]:
        for structure, own in zip((self.within, self.between), self.split(values), strict=True):
            if structure is not None:
                yield from structure.report(self.prefix, own)
