"""What every covariance structure offers. Random terms and residuals are made of the same ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np

from jaxblock.core.covariance.relationships.protocol import KnownCovariance
from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, Vector
from jaxblock.errors import JaxblockError, unknown_name

# The power of the response's variance in whose units a parameter of each kind is measured.
POWERS = {"variance": 1.0, "deviation": 0.5, "loading": 0.5, "plain": 0.0}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a `Structure`.

    Parameters
    ----------
    start
        Where its search starts.
    lower
        The least value that it may take.
    upper
        The greatest.
    kind
        A "plain" parameter (a correlation, a range) starts at `start`. A "variance" is never negative, is listed in
        `Fit.variances`, and starts at `start` times its share of the variance of the response. A "loading" starts at
        `start` times the root of that share. So does a "deviation", whose square is reported as a variance.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.Parameter(0.5, lower=-1, upper=1).kind
    'plain'
    """

    start: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    kind: Literal["plain", "variance", "loading", "deviation"] = "plain"

    def __post_init__(self) -> None:
        if self.kind not in POWERS:
            raise unknown_name("kind of parameter", self.kind, POWERS)
        if self.kind == "variance":
            object.__setattr__(self, "lower", max(self.lower, 0.0))
        inside = self.kind != "plain" or self.lower <= self.start <= self.upper
        if not (math.isfinite(self.start) and self.lower < self.upper and inside):
            raise JaxblockError(
                f"A parameter needs a finite start between its bounds, but start={self.start}, lower={self.lower} and "
                f"upper={self.upper}. To keep a parameter at one value, use hold=."
            )


VARIANCE = Parameter(kind="variance")


class Reported(NamedTuple):
    """A quantity that users see."""

    name: str
    value: Scalar
    is_variance: bool


class TridiagonalPrecision(NamedTuple):
    """A sparse precision matrix."""

    diagonal: Annotated[Array, "size"]
    beside: Annotated[Array, "size - 1"]
    log_det: Scalar  # of the covariance, which is its inverse


class BaseStructure:
    """A covariance matrix as a function of a vector of `values`, one for each of its `parameters`.

    A subclass is a pytree. It defines `parameters` and `matrix`, and may add the quicker forms below them.
    """

    linear: ClassVar[bool] = False  # the matrix is linear in the parameters
    equivariant: ClassVar[bool] = True  # scaling the response scales each parameter by the power of its kind
    is_correlation: ClassVar[bool] = False  # it has no scale of its own, so a variance must multiply it
    can_be_singular: ClassVar[bool] = False  # it is made of a root whose columns can vanish. It gives `onto_boundary`
    has_precision: ClassVar[bool] = False  # it gives `precision`, `eigen` and `product`

    @property
    def parameters(self) -> dict[str, Parameter]:
        raise NotImplementedError

    def matrix(self, values: Vector) -> Matrix:
        raise NotImplementedError

    def entries(self, values: Vector, rows: Array, columns: Array) -> Array:
        """The entries of the matrix at these indices, which broadcast against each other."""
        return self.matrix(values)[rows, columns]

    @property
    def known(self) -> Matrix | None:
        """The matrix, if it depends on no parameter."""
        return None

    @property
    def relationship(self) -> KnownCovariance | None:
        """Itself, if it is a known covariance among individuals."""
        return None

    def relationship_at(self, values: Vector) -> KnownCovariance:
        """For a `relationship` that has parameters."""
        raise NotImplementedError

    @property
    def grid_shape(self) -> tuple[int, ...] | None:
        """Of the least grid that holds the levels, if its cells have a sparse precision."""
        return None

    def on_whole_grid(self, shape: tuple[int, ...]) -> tuple["BaseStructure", Vector]:
        """The covariance among all cells of that grid, and the cell of each level."""
        raise NotImplementedError

    @property
    def order(self) -> int | None:
        """Of the matrix, if that is quick to form whole."""
        return len(getattr(self, "labels", ())) or None

    @property
    def factors(self) -> tuple["BaseStructure", ...]:
        """The structures whose Kronecker product this is."""
        return (self,)

    def precision(self, values: Vector, used: Vector) -> TridiagonalPrecision:
        """The inverse of the matrix among its first rows, those that are `used`. It is the identity elsewhere."""
        raise NotImplementedError

    def eigen(self, values: Vector, used: Vector) -> tuple[Vector, Matrix]:
        """Eigenvalues and eigenvectors of the inverse of `precision`. Both can be differentiated at any values."""
        raise NotImplementedError

    def product(self, values: Vector, vectors: Array) -> Array:
        """The matrix among its first rows, times `vectors` of shape (rows, ...)."""
        raise NotImplementedError

    def loadings(self, values: Vector) -> tuple[Vector, Matrix] | None:
        """Ψ and Λ, if the matrix is diag(Ψ) + ΛΛ' with few columns in Λ."""
        return None

    def onto_boundary(self, values: Vector, negligible: Vector) -> tuple[Vector, Vector]:
        """With each `negligible` column of the root set to zero; and flags of the values that then do nothing."""
        return values, np.zeros(len(values), bool)

    @property
    def long_range(self) -> dict[str, float]:
        """Values at which its correlation reaches far. The likelihood often has a second maximum near them."""
        return {}

    def name(self, owner: str, parameter: str) -> str:
        """What users call a parameter. `owner` is a term, or "residual"."""
        return f"{owner}[{parameter}]"

    def report(self, owner: str, values: Vector) -> Iterator[Reported]:
        for (name, parameter), value in zip(self.parameters.items(), values, strict=True):
            if parameter.kind == "deviation":
                yield Reported(self.name(owner, name), value**2, True)
            else:
                yield Reported(self.name(owner, name), value, parameter.kind == "variance")

    def from_reported(self, quantities: np.ndarray) -> np.ndarray:
        """The values that `report` turns into these quantities."""
        powers = [0.5 if each.kind == "deviation" else 1 for each in self.parameters.values()]
        return quantities**powers

    def column_of(self, parameter: str) -> int | None:
        """The column of a term in whose units a parameter is measured, where that is known."""
        return None

    # A structure may hold a term's columns in another basis than the user's. See `Unstructured`.

    @property
    def to_user(self) -> Matrix | None:
        """The matrix that turns effects of the term's columns into effects of the user's columns."""
        return None

    def rebased(self, standardised: bool) -> Self:
        """The same structure, with parameters that describe the standardised columns, or the user's."""
        return self

    def converted(self, values: Vector, standardised: bool) -> Vector:
        """These values as parameters of `rebased(standardised)`."""
        return values
