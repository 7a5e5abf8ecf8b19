"""The covariance model V(θ) = Σ Zₚ Gₚ(θ) Zₚ' + R(θ), and the names and order of its parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp

from jaxblock.covariance.residuals import Residual
from jaxblock.covariance.structure import SINGLE_VARIANCE, Parameter, Structure
from jaxblock.linalg.arrays import STATIC, Array, pytree
from jaxblock.linalg.effects import Effect


class TermValues(NamedTuple):
    """G of one term at given parameters: `between` ⊗ `within`."""

    within: Array  # (levels, width, width); a copy for each level, so that a gradient yields each level's Z'PZ
    between: Array | None  # (levels, levels), if it depends on parameters


@pytree
class Term:
    """One random term."""

    effect: Effect
    kinship: Array | None  # (levels, levels)
    name: str = field(metadata=STATIC)
    prefix: str = field(metadata=STATIC)  # of its parameters' names
    structure: Structure = field(default=SINGLE_VARIANCE, metadata=STATIC)
    # If the structure spans levels, its row for each level. If not, it spans the columns of one level.
    level_rows: Array | None = None

    @property
    def independent_levels(self) -> bool:
        return self.kinship is None and self.level_rows is None

    def values(self, parameters: Array) -> TermValues:
        matrix, levels = self.structure._matrix(parameters), self.effect.levels
        if self.level_rows is None:
            return TermValues(jnp.broadcast_to(matrix, (levels, *matrix.shape)), None)
        return TermValues(jnp.ones((levels, 1, 1), matrix.dtype), matrix[self.level_rows[:, None], self.level_rows])

    def between(self, values: TermValues) -> Array | None:
        return self.kinship if values.between is None else values.between

    def times(self, values: TermValues, vectors: Array) -> Array:
        """G v, for v of shape (size, ...)."""
        levels, width, _ = values.within.shape
        product = vectors.reshape(levels, width, -1)
        product = values.within * product if width == 1 else values.within @ product
        between = self.between(values)
        return (product if between is None else between @ product.reshape(levels, -1)).reshape(vectors.shape)


@pytree
class Covariance:
    terms: tuple[Term, ...]
    residual: Residual

    @property
    def effects(self) -> tuple[Effect, ...]:
        return tuple(term.effect for term in self.terms)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each term's parameters in turn, then the residual's."""
        named = {
            term.structure._name(term.prefix, name): parameter
            for term in self.terms
            for name, parameter in term.structure.parameters.items()
        }
        return named | self.residual.parameters

    @property
    def components_only(self) -> bool:
        """One variance for each term and one for the residual: the model of Patterson and Thompson's section 10."""
        plain_residual = not self.residual.correlated and self.residual.sections is None
        return plain_residual and all(term.structure is SINGLE_VARIANCE for term in self.terms)

    @property
    def linear(self) -> bool:
        return not self.residual.correlated and all(term.structure._linear for term in self.terms)

    @property
    def scales(self) -> bool:
        """Whether scaling the response only scales the parameters. A user's own structure need not."""
        return self.residual.own is None and all(term.structure._scales for term in self.terms)

    def split(self, params: Array) -> list[Array]:
        """The parameters of each term, then those of the residual."""
        parts, start = [], 0
        for term in self.terms:
            parts.append(params[start : start + len(term.structure.parameters)])
            start += len(term.structure.parameters)
        return [*parts, params[start:]]

    def term_values(self, params: Array) -> tuple[TermValues, ...]:
        return tuple(term.values(part) for term, part in zip(self.terms, self.split(params), strict=False))

    def random_times(self, values: Sequence[TermValues], vector: Array) -> Array:
        """Σ Z G Z' v."""
        pairs = zip(self.terms, values, strict=True)
        return sum(term.effect.times(term.times(value, term.effect.totals(vector))) for term, value in pairs)

    def report(self, params: Array) -> Iterator[tuple[str, Array, bool]]:
        """The name and value of each quantity that users see, and whether it is a variance."""
        *parts, last = self.split(params)
        for term, part in zip(self.terms, parts, strict=True):
            structure = term.structure
            for (name, parameter), value in zip(structure.parameters.items(), part, strict=True):
                if not structure._hidden(name):
                    yield structure._name(term.prefix, name), *_reported(parameter, value)
            for name, value in structure._derived(part).items():
                yield structure._name(term.prefix, name), value, False
        for (name, parameter), value in zip(self.residual.parameters.items(), last, strict=True):
            yield name, *_reported(parameter, value)


def _reported(parameter: Parameter, value: Array) -> tuple[Array, bool]:
    return (value**2, True) if parameter.kind == "deviation" else (value, parameter.kind == "variance")
