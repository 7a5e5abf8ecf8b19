"""The covariance of the residuals, R(θ), before any weights."""

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.structure import VARIANCE, BaseStructure, Parameter, Reported
from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    PerPlot,
    Scalar,
    Vector,
    namespace,
    pieces,
    pytree,
    summed,
    take,
)

NUGGET = Parameter(0.3, kind="variance")


@pytree
class ResidualModel:
    """A variance times a separable structure, plus a nugget. Each section, such as a site, has its own parameters."""

    structure: Kronecker = field(default_factory=lambda: Kronecker(()))
    positions: tuple[PerPlot, ...] = ()  # each plot's row in each factor of the structure
    sections: PerPlot | None = None  # -1 for a plot that follows another model
    blocks: PerPlot | None = None  # plots in different blocks are independent; a block lies within a section
    section_names: tuple[str, ...] = field(default=(), metadata=STATIC)
    nugget: bool = field(default=False, metadata=STATIC)

    @property
    def has_variance(self) -> bool:
        """False if the structure has a scale of its own."""
        return all(factor.is_correlation for factor in self.structure.factors)

    @property
    def _suffixes(self) -> list[str]:
        return [f"[{name}]" for name in self.section_names] or [""]

    @property
    def _scales(self) -> dict[str, Parameter]:
        return ({"nugget": NUGGET} if self.nugget else {}) | ({"residual": VARIANCE} if self.has_variance else {})

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Each parameter of a section, for every section in turn."""
        own = {self.structure.name("residual", name): each for name, each in self.structure.parameters.items()}
        return {name + suffix: each for name, each in (own | self._scales).items() for suffix in self._suffixes}

    @property
    def is_error_variance(self) -> np.ndarray:
        """For each parameter, whether it is the variance that multiplies the structure."""
        flags = np.zeros(len(self.parameters), bool)
        flags[-len(self._suffixes) :] = self.has_variance
        return flags

    def by_section(self, values: Vector) -> Annotated[Array, "sections, parameters of one"]:
        return values.reshape(-1, len(self._suffixes)).T

    def section_of(self, plots: Array) -> Array:
        return (
            namespace(plots).zeros_like(plots)
            if self.sections is None
            else namespace(self.sections, plots).asarray(self.sections)[plots]
        )

    def variances(self, values: Vector, plots: int) -> PerPlot:
        """If plots are independent."""
        return take(values, self.section_of(np.arange(plots)))

    def unpack(self, own: Vector) -> tuple[Vector, Scalar | float, Scalar | float]:
        """One section's values as those of the structure, the variance and the nugget."""
        count = len(self.structure.parameters)
        return own[:count], own[-1] if self.has_variance else 1.0, own[count] if self.nugget else 0.0

    def at_plots(self, plots: Array) -> "ResidualModel":
        """With its arrays for these plots alone, in their shape."""

        def picked(array: PerPlot | None) -> Any:
            return None if array is None else namespace(array, plots).asarray(array)[plots]

        positions = tuple(map(picked, self.positions))
        return replace(self, positions=positions, sections=picked(self.sections), blocks=picked(self.blocks))

    def among_own_plots(self, values: Vector, count: int) -> Array:
        """The covariance within each run of `count` plots. It is zero for a plot that follows another model."""
        table = self.by_section(values)
        identity = jnp.eye(count, dtype=values.dtype)
        in_section = None if self.sections is None else jax.nn.one_hot(self.sections, len(table), dtype=values.dtype)

        def of_each_row(column: int) -> Array:
            return table[0, column] if in_section is None else in_section @ table[:, column, None]

        if not self.structure.factors:
            return of_each_row(-1) * identity
        shape = len(self.structure.parameters)
        matrix = of_each_row(-1) if self.has_variance else jnp.ones((), values.dtype)
        for (axis, own), positions in zip(self.structure.by_factor(table[:, :shape].T), self.positions, strict=True):
            matrix = matrix * _along_axis(axis, own.T, self.sections, positions)
        if self.blocks is not None:
            matrix = matrix * (self.blocks[..., None] == self.blocks[..., None, :])
        return matrix + of_each_row(shape) * identity if self.nugget else matrix

    def singular_flags(self, values: Vector, negligible: Vector) -> Vector:
        """See `BaseStructure.onto_boundary`. The values stay off the edge, since a system may need R⁻¹."""
        xp = namespace(values, negligible)
        count = len(self.structure.parameters)
        flags = []
        for own, small in zip(self.by_section(values), self.by_section(negligible), strict=True):
            factors = zip(self.structure.by_factor(own[:count]), self.structure.by_factor(small[:count]), strict=True)
            found = [factor.onto_boundary(part, limits)[1] for (factor, part), (_, limits) in factors]
            flags.append(xp.concatenate([*found, np.zeros(len(own) - count, bool)]))
        return xp.stack(flags, 1).ravel()

    def report(self, values: Vector) -> Iterator[Reported]:
        def of_section(own: Vector) -> list[Reported]:
            count = len(self.structure.parameters)
            scales = [Reported(name, value, True) for name, value in zip(self._scales, own[count:], strict=True)]
            return [*self.structure.report("residual", own[:count]), *scales]

        for alike in zip(*map(of_section, self.by_section(values)), strict=True):
            for quantity, suffix in zip(alike, self._suffixes, strict=True):
                yield quantity._replace(name=quantity.name + suffix)


def _along_axis(axis: BaseStructure, values: Matrix, sections: Array | None, positions: Array) -> Array:
    """One factor's entries among plots (..., m). Each section has its row of `values`, and no entries with another."""
    count = len(values)
    order = axis.order
    if order is not None and count * order <= 4 * positions.shape[-1] + 16:
        # Picked out by products, since the gradient of an index is slow to compile and to run.
        cells = positions if sections is None else jnp.where(sections < 0, -1, sections * order + positions)
        picks = jax.nn.one_hot(cells, count * order, dtype=values.dtype)
        if sections is None:
            return picks @ axis.matrix(values[0]) @ picks.mT
        apart = jax.vmap(axis.matrix)(values)[:, :, None] * jnp.eye(count, dtype=values.dtype)[:, None, :, None]
        return picks @ apart.reshape(count * order, -1) @ picks.mT
    if sections is None:
        return axis.entries(values[0], positions[..., None], positions[..., None, :])
    # Each row takes the parameters of its own section, so the work does not grow with the number of sections.
    by_row = jnp.vectorize(axis.entries, signature="(p),(),(m)->(m)")
    entries = by_row(jnp.asarray(values)[sections], positions, positions[..., None, :])
    return entries * ((sections[..., None] == sections[..., None, :]) & (sections >= 0)[..., None])


@pytree
class Residual:
    """The direct sum of models, each for some of the plots."""

    models: tuple[ResidualModel, ...] = field(default_factory=lambda: (ResidualModel(),))

    @property
    def correlated(self) -> bool:
        return any(model.structure.factors for model in self.models)

    @property
    def homogeneous(self) -> bool:
        """Independent plots with one variance."""
        return not self.correlated and all(model.sections is None and model.has_variance for model in self.models)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: each for model in self.models for name, each in model.parameters.items()}

    def split(self, values: Vector) -> list[Vector]:
        return pieces(values, [len(model.parameters) for model in self.models])

    def variances(self, values: Vector, plots: int) -> PerPlot:
        """The variance of each plot, when plots are independent. It is zero for a plot in no section."""
        if self.homogeneous:
            return namespace(values).broadcast_to(values[0], (plots,))
        parts = zip(self.models, self.split(values), strict=True)
        return summed(model.variances(own, plots) for model, own in parts)

    def at_plots(self, plots: Array) -> "Residual":
        return Residual(tuple(model.at_plots(plots) for model in self.models))

    def among_own_plots(self, values: Vector, count: int) -> Array:
        parts = zip(self.models, self.split(jnp.asarray(values)), strict=True)
        return summed(model.among_own_plots(own, count) for model, own in parts)

    def among(self, values: Vector, plots: Array) -> Array:
        """The covariance among these plots, or within each of their rows."""
        matrices = self.at_plots(plots).among_own_plots(values, plots.shape[-1])
        return jnp.broadcast_to(matrices, (*plots.shape, plots.shape[-1]))

    def report(self, values: Vector) -> Iterator[Reported]:
        for model, own in zip(self.models, self.split(values), strict=True):
            yield from model.report(own)
