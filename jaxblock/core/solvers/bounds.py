"""Minimising a quadratic within bounds, by an active set."""

from typing import NamedTuple

from jaxblock.core.linalg.arrays import Array, Flag, Matrix, Vector, namespace
from jaxblock.core.linalg.inverses import positive_solve
from jaxblock.core.linalg.loops import while_loop


class Box(NamedTuple):
    point: Vector
    lower: Vector
    upper: Vector

    def blocked(self, gradient: Vector) -> Vector:
        """Parameters at a bound that the score on their own scale points beyond."""
        return ((self.point <= self.lower) & (gradient >= 0)) | ((self.point >= self.upper) & (gradient <= 0))


def restrict(matrix: Matrix, on_bound: Vector) -> Matrix:
    """The matrix among the free parameters, and the identity among the others."""
    xp = namespace(matrix, on_bound)
    return xp.where(on_bound[:, None] | on_bound, xp.eye(len(on_bound), dtype=matrix.dtype), matrix)


def bounded_minimum(gradient: Vector, matrix: Matrix, box: Box) -> Vector:
    """Steps towards the minimum, holds the first parameter that meets a bound there, and goes on with the rest.

    The quadratic falls all the way, so the result lies downhill.
    """
    xp = namespace(gradient, matrix, box)
    if len(gradient) == 1:
        return xp.where(
            box.blocked(gradient), box.point, xp.clip(box.point - gradient / matrix[0], box.lower, box.upper)
        )

    def to_next_bound(state: tuple[Vector, Vector, Flag]) -> tuple[Vector, Vector, Flag]:
        place, on_bound, _ = state
        slope = gradient + (matrix * (place - box.point)).sum(1)
        step = -positive_solve(restrict(matrix, on_bound), xp.where(on_bound, 0, slope))
        bound: Array = xp.where(step < 0, box.lower, box.upper)
        length_to_bound = xp.where(on_bound | (step == 0), xp.inf, (bound - place) / xp.where(step == 0, 1, step))
        hit = (length_to_bound < 1) & (xp.arange(len(length_to_bound)) == length_to_bound.argmin())
        moved = xp.clip(place + xp.minimum(length_to_bound.min(), 1) * step, box.lower, box.upper)
        return xp.where(hit, bound, moved), on_bound | hit, hit.any()

    # Each pass but the last holds one more parameter, which caps the loop.
    return while_loop(xp, lambda state: state[2], to_next_bound, (box.point, box.blocked(gradient), xp.array(True)))[0]
