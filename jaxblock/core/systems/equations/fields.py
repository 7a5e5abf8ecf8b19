"""The residual covariance of complete rectangular fields, through the small factor of each axis.

Without a nugget, R⁻¹ is a Kronecker product of tridiagonal matrices. With one, the eigenvectors of the factors make R
diagonal. Fields of different sizes are padded to one shape, in which the padding is independent of the rest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp

from jaxblock.core.covariance.residuals import ResidualModel
from jaxblock.core.covariance.structure import TridiagonalPrecision
from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, Vector, by_row, pytree

Cells = Annotated[Array, "*axes, columns"]


@pytree
class Fields:
    """The plan of the independent fields that follow one residual model."""

    plots: Annotated[Array, "fields, *axes"]  # the row of the table in each cell, or one past the last row
    used: tuple[Annotated[Array, "fields, positions"], ...]  # on each axis: false for padding
    sections: Annotated[Array, "fields"]

    @property
    def inside(self) -> Annotated[Array, "fields, *axes"]:
        def of_one_field(used: tuple[Array, ...], plots: Array) -> Array:
            return _outer(used) * jnp.ones_like(plots) > 0

        return jax.vmap(of_one_field)(self.used, self.plots)

    @functools.partial(jax.jit, static_argnums=1)  # so that each method is traced once, however often it is applied
    def map(self, method: Callable[..., Any], model: ResidualModel, params: Vector, *arguments: Any) -> Any:
        """A method of `FieldCovariance`, for every field. `params` are those of the model."""

        def of_one(own: Vector, used: tuple[Vector, ...], *arguments: Any) -> Any:
            return method(FieldCovariance(model, own, used), *arguments)

        return jax.vmap(of_one)(self.own(model, params), self.used, *arguments)

    def own(self, model: ResidualModel, params: Vector) -> Annotated[Array, "fields, parameters of one"]:
        return jnp.asarray(model.by_section(params))[self.sections]


class FieldCovariance:
    """R of one field. It acts on arrays with an axis for each factor, and one more."""

    def __init__(self, model: ResidualModel, own: Vector, used: tuple[Vector, ...]) -> None:
        shape, self.variance, self.nugget = model.unpack(own)
        self.model, self.used = model, used
        self.axes = model.structure.by_factor(shape)

    def times(self, cells: Cells) -> Cells:
        products = [functools.partial(axis.product, values) for axis, values in self.axes]
        return _outer(self.used)[..., None] * (self.variance * _along_axes(products, cells) + self.nugget * cells)

    def _precisions(self) -> list[TridiagonalPrecision]:
        return [axis.precision(values, used) for (axis, values), used in zip(self.axes, self.used, strict=True)]

    def eigen(self) -> tuple[Array, list[Matrix]]:
        """The eigenvalues of R, in the shape of the field; and the eigenvectors of each factor."""
        parts = [axis.eigen(values, used) for (axis, values), used in zip(self.axes, self.used, strict=True)]
        eigenvalues = self.variance * _outer([each[0] for each in parts]) + self.nugget
        return jnp.where(_outer(self.used), eigenvalues, 1), [each[1] for each in parts]

    def inverse(self) -> Any:
        """What `divide` needs."""
        return self.eigen() if self.model.nugget else self._precisions()

    def divide(self, inverse: Any, cells: Cells) -> Cells:
        """R⁻¹ times the cells."""
        if not self.model.nugget:
            return _along_axes([functools.partial(_tridiagonal_times, each) for each in inverse], cells) / self.variance
        eigenvalues, vectors = inverse
        return _scaled(1 / eigenvalues, vectors, cells)

    def root_times(self, cells: Cells) -> Cells:
        """The symmetric square root of R, times the cells."""
        eigenvalues, vectors = self.eigen()
        return _scaled(jnp.sqrt(eigenvalues), vectors, cells)

    def log_det(self) -> Scalar:
        if self.model.nugget:
            return jnp.log(self.eigen()[0]).sum()
        count = _outer(self.used).sum()
        factors = sum(
            count / used.sum() * each.log_det for used, each in zip(self.used, self._precisions(), strict=True)
        )
        return count * jnp.log(self.variance) + factors

    def diagonal(self) -> Array:
        return (self.variance + self.nugget) * _outer(self.used)

    def precision_diagonal(self) -> Array:
        if not self.model.nugget:
            return _outer([each.diagonal for each in self._precisions()]) / self.variance
        eigenvalues, vectors = self.eigen()
        return _along_axes([functools.partial(_matrix_times, each**2) for each in vectors], 1 / eigenvalues)

    def trace_with(self, own: Vector) -> Scalar:
        """tr(R⁻¹ R̃), where R̃ has the parameters `own`."""
        other = FieldCovariance(self.model, own, self.used)
        if self.model.nugget:
            eigenvalues, vectors = self.eigen()
            rotated = [
                (each * axis.product(values, each)).sum(0)
                for (axis, values), each in zip(other.axes, vectors, strict=True)
            ]
            return (_outer(self.used) * (other.variance * _outer(rotated) + other.nugget) / eigenvalues).sum()
        trace = jnp.asarray(other.variance / self.variance)
        for (axis, values), used, precision in zip(other.axes, self.used, self._precisions(), strict=True):
            positions = jnp.arange(len(used))
            beside = axis.entries(values, positions[1:], positions[:-1])
            trace *= (used * precision.diagonal).sum() + 2 * precision.beside @ beside
        return trace


def _outer(vectors: Any) -> Array:
    return functools.reduce(lambda product, vector: product[..., None] * vector, vectors, jnp.ones((), bool))


def _along_axes(functions: Sequence[Callable[[Array], Array]], cells: Array) -> Array:
    """Each function acts on the first axis of its argument."""
    for axis, function in enumerate(functions):
        cells = jnp.moveaxis(function(jnp.moveaxis(cells, axis, 0)), 0, axis)
    return cells


def _matrix_times(matrix: Matrix, cells: Array) -> Array:
    return jnp.tensordot(matrix, cells, 1)


def _tridiagonal_times(matrix: TridiagonalPrecision, cells: Array) -> Array:
    others = [(0, 0)] * (cells.ndim - 1)
    before = jnp.pad(by_row(matrix.beside, cells[:-1]), [(1, 0), *others])
    after = jnp.pad(by_row(matrix.beside, cells[1:]), [(0, 1), *others])
    return by_row(matrix.diagonal, cells) + before + after


def _scaled(factors: Array, vectors: list[Matrix], cells: Cells) -> Cells:
    """U diag(factors) U' times the cells, with U the Kronecker product of the `vectors`."""
    rotated = _along_axes([functools.partial(_matrix_times, each.T) for each in vectors], cells)
    return _along_axes([functools.partial(_matrix_times, each) for each in vectors], factors[..., None] * rotated)
