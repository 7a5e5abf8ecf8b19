"""Any covariance matrix, as standard deviations and the directions of the rows of a triangular root."""

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Self

import numpy as np

from jaxblock.core.covariance.structure import BaseStructure, Parameter, Reported
from jaxblock.core.linalg.arrays import STATIC, Matrix, Vector, magnitudes, namespace, positive_or_one, pytree, take
from jaxblock.errors import JaxblockError, listing


@pytree
class Unstructured(BaseStructure):
    """No parameter is bounded, so a singular matrix is an ordinary point of the search.

    An intercept and a covariate far from zero are nearly collinear, and their effects nearly perfectly correlated. A
    term then holds orthonormal columns, the user's times `basis`, and the search is over their covariance.
    """

    labels: tuple[str, ...] = field(metadata=STATIC)
    basis: Matrix | None = None  # lower triangular, so that it keeps a root triangular
    inverse_basis: Matrix | None = None
    standardised: bool = field(default=False, metadata=STATIC)  # the parameters are those of the orthonormal columns

    can_be_singular = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        parameters = dict.fromkeys(self.labels, Parameter(kind="deviation"))
        for row, column in zip(*np.tril_indices(len(self.labels), -1), strict=True):
            parameters[f"dir[{row},{column}]"] = Parameter(0.1 / (1 + int(column)))
        return parameters

    def _directions(self, values: Vector) -> Matrix:
        """Unit rows of a lower-triangular root of a correlation matrix, by stereographic projection."""
        size = len(self.labels)
        sources = np.full((size, size), -1)
        sources[np.tril_indices(size, -1)] = np.arange(size, len(values))
        free = take(values, sources)
        squares = (free**2).sum(1, keepdims=True)
        return (2 * free + (1 - squares) * np.eye(size, dtype=free.dtype)) / (1 + squares)

    def _root(self, values: Vector, standardised: bool) -> Matrix:
        """A lower-triangular root of the covariance, for the orthonormal columns or for the user's."""
        root = values[: len(self.labels), None] * self._directions(values)
        change = self.inverse_basis if standardised else self.basis
        return root if change is None or standardised == self.standardised else change @ root

    def matrix(self, values: Vector) -> Matrix:
        root = self._root(values, standardised=True)
        return root @ root.T

    def onto_boundary(self, values: Vector, negligible: Vector) -> tuple[Vector, Vector]:
        xp = namespace(values, negligible)
        size = len(self.labels)
        root = self._root(values, self.standardised)
        vanished = xp.all(magnitudes(root) <= negligible[:size, None], 0)
        root = xp.where(vanished, 0, root)
        is_zero = ~root.any(1)
        # A row that ends in zero has a direction on the unit sphere, so the others fix its largest coordinate.
        largest = magnitudes(root).argmax(1)[:, None] == np.arange(size)
        has_no_effect = vanished | is_zero[:, None] | (vanished[:, None] & largest)
        flags = xp.concatenate([is_zero, has_no_effect[np.tril_indices(size, -1)]])
        return xp.where(vanished.any(), parameters_of_root(root), values), flags

    def name(self, owner: str, parameter: str) -> str:
        if parameter in self.labels:
            return f"{owner}[{parameter}]"
        return f"dir({owner}){parameter.removeprefix('dir')}"

    def report(self, owner: str, values: Vector) -> Iterator[Reported]:
        xp = namespace(self, values)
        size = len(self.labels)
        root = self._root(values, standardised=False)
        variances = (root**2).sum(1)
        if self.standardised:
            rows = root / xp.sqrt(positive_or_one(variances))[:, None]
        else:
            rows = self._directions(values) * xp.where(values[:size] < 0, -1, 1)[:, None]
        for label, variance in zip(self.labels, variances, strict=True):
            yield Reported(self.name(owner, label), variance, True)
        for row, column in zip(*np.tril_indices(size, -1), strict=True):
            yield Reported(f"cor({owner})[{self.labels[column]},{self.labels[row]}]", rows[row] @ rows[column], False)

    def from_reported(self, quantities: np.ndarray) -> np.ndarray:
        size = len(self.labels)
        correlations = np.eye(size)
        correlations[np.tril_indices(size, -1)] = quantities[size:]
        eigenvalues, vectors = np.linalg.eigh(correlations)
        if eigenvalues[0] < -1e-8:
            raise JaxblockError(
                f"No covariance among {listing(self.labels)} has these correlations. Make them smaller."
            )
        triangle = np.linalg.qr((vectors * np.sqrt(np.maximum(eigenvalues, 0))).T, mode="r")
        directions = parameters_of_root(np.asarray(triangle).T)[size:]
        return np.concatenate([np.sqrt(quantities[:size]), directions])

    def column_of(self, parameter: str) -> int | None:
        return self.labels.index(parameter) if parameter in self.labels else None

    @property
    def to_user(self) -> Matrix | None:
        return self.basis

    def rebased(self, standardised: bool) -> Self:
        return self if self.basis is None else replace(self, standardised=standardised)

    def converted(self, values: Vector, standardised: bool) -> Vector:
        if self.basis is None or standardised == self.standardised:
            return values
        return parameters_of_root(self._root(values, standardised))


def parameters_of_root(root: Matrix) -> Vector:
    """The parameters of the covariance that has this lower-triangular root."""
    xp = namespace(root)
    root = root * xp.where(root.diagonal() < 0, -1, 1)
    variances = (root**2).sum(1)
    deviations = (variances > 0) * xp.sqrt(positive_or_one(variances))  # so that a derivative at 0 is finite
    divisors = xp.where(deviations > 0, deviations + root.diagonal(), 1)
    directions = (root / divisors[:, None])[np.tril_indices(len(root), -1)]
    return xp.concatenate([deviations, directions])
