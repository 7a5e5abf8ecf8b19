"""All that a solver knows of the function that it minimises, which is minus a log-likelihood."""

from typing import NamedTuple, Protocol

from jaxblock.core.linalg.arrays import Flag, Matrix, Scalar, Tree, Vector


class Bounds(NamedTuple):
    lower: Vector
    upper: Vector
    positive: Vector  # flags of the coordinates at whose zero the function is undefined


class LocalExpansion(NamedTuple):
    """The function at a point, with its gradient and up to three kinds of second derivative."""

    value: Scalar
    gradient: Vector
    average: Matrix  # positive definite, and always there
    expected: Matrix | None
    observed: Matrix | None
    curvature: Matrix | None  # the part of `observed` that is due to the model being nonlinear in the point
    excess: Vector  # far from the minimum, `average` is about so many times too large along each coordinate
    profiled: Scalar  # a parameter that the objective has maximised out, or 1
    profiled_slope: Vector  # the gradient of its logarithm
    guess: Tree = ()  # what makes the evaluation at a point nearby quicker


class Objective(Protocol):
    """`barrier` is the weight of a term that grows without limit towards the edge of a domain which is no box."""

    @property
    def bounds(self) -> Bounds: ...

    @property
    def has_barrier(self) -> bool: ...

    @property
    def cheap_hessian(self) -> bool:
        """Whether `expected` and `observed` cost little more than the gradient."""

    @property
    def has_approximate_information(self) -> bool:
        """Whether it gives approximations to them, when they need not be exact."""

    @property
    def is_costly(self) -> bool:
        """Whether an evaluation takes so long that the last one is worth saving."""

    @property
    def is_approximate(self) -> bool:
        """Whether it only approximates a likelihood, so that the last digits of its minimum mean nothing."""

    @property
    def first_guess(self) -> Tree: ...

    @property
    def observations(self) -> Scalar:
        """The value over this is a mean loss."""

    def local(self, point: Vector, exact: bool, barrier: Scalar, guess: Tree) -> LocalExpansion:
        """With `expected` and `observed` only if they must be `exact`."""

    def value(self, point: Vector, barrier: Scalar) -> Scalar: ...

    def is_unbounded(self, point: Vector, local: LocalExpansion) -> Flag:
        """Whether the function falls without limit from here."""
