"""The covariance of the residuals, R(θ), before any weights."""

from collections.abc import Iterator
from dataclasses import field
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.kronecker import Kronecker
from jaxblock.covariance.structure import VARIANCE, Parameter, Reported
from jaxblock.linalg.arrays import STATIC, Array, Matrix, PerPlot, Scalar, Vector, namespace, pieces, pytree, take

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

    def unpack(self, own: Vector) -> tuple[Vector, Scalar | float, Scalar | float]:
        """One section's values as those of the structure, the variance and the nugget."""
        count = len(self.structure.parameters)
        return own[:count], own[-1] if self.has_variance else 1.0, own[count] if self.nugget else 0.0

    def among(self, own: Vector, plots: Vector, rows: Vector | None = None) -> Matrix:
        """The covariance of `rows`, or of the same plots, with `plots` of one section, whose values are `own`."""
        shape, variance, nugget = self.unpack(own)
        rows = (plots if rows is None else rows)[:, None]
        identity = (rows == plots).astype(own.dtype)
        if not self.structure.factors:
            return variance * identity
        matrix = variance * self.structure.entries_at(shape, self.positions, rows, plots)
        if self.blocks is not None:
            blocks = jnp.asarray(self.blocks)
            matrix = matrix * (blocks[rows] == blocks[plots])
        return matrix + nugget * identity if self.nugget else matrix

    def within_section(self, values: Vector, plots: Vector) -> Matrix:
        """The covariance among any plots. It is zero between sections, and for plots that follow another model."""
        sections = jnp.asarray(self.section_of(plots))
        table = self.by_section(values)
        if self.sections is None:
            return self.among(table[0], plots)

        # Each row takes the parameters of its own section, so the work does not grow with the number of sections.
        def row(plot: Scalar, section: Scalar) -> Vector:
            return self.among(table[section], plots, plot[None])[0] * ((sections == section) & (section >= 0))

        return jax.vmap(row)(plots, sections)

    def report(self, values: Vector) -> Iterator[Reported]:
        def of_section(own: Vector) -> list[Reported]:
            count = len(self.structure.parameters)
            scales = [Reported(name, value, True) for name, value in zip(self._scales, own[count:], strict=True)]
            return [*self.structure.report("residual", own[:count]), *scales]

        for alike in zip(*map(of_section, self.by_section(values)), strict=True):
            for quantity, suffix in zip(alike, self._suffixes, strict=True):
                yield quantity._replace(name=quantity.name + suffix)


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
        return not self.correlated and all(model.sections is None for model in self.models)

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
        return sum(take(own, model.section_of(np.arange(plots))) for model, own in parts)

    def among(self, values: Vector, plots: Vector) -> Matrix:
        parts = zip(self.models, self.split(values), strict=True)
        return sum(model.within_section(own, plots) for model, own in parts)

    def report(self, values: Vector) -> Iterator[Reported]:
        for model, own in zip(self.models, self.split(values), strict=True):
            yield from model.report(own)
