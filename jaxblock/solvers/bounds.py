"""Minimising a quadratic within bounds, by an active set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxblock.linalg.arrays import Array
from jaxblock.linalg.inverses import UNROLLED, unrolled_inverse


class Box(NamedTuple):
    point: Array
    lower: Array
    upper: Array

    def blocked(self, gradient: Array) -> Array:
        """Parameters at a bound that the score on their own scale points beyond."""
        return ((self.point <= self.lower) & (gradient >= 0)) | ((self.point >= self.upper) & (gradient <= 0))


def restrict(matrix: Array, pinned: Array) -> Array:
    """The matrix among the free parameters, and the identity among the others."""
    return jnp.where(pinned[:, None] | pinned, jnp.eye(len(pinned), dtype=matrix.dtype), matrix)


def is_positive_definite(matrix: Array) -> Array:
    if len(matrix) <= UNROLLED:
        return jnp.stack(unrolled_inverse(matrix)[0]).min() > 0
    return jnp.isfinite(jnp.linalg.cholesky(matrix)).all()


def _solve(matrix: Array, right: Array) -> Array:
    if len(matrix) <= UNROLLED:
        return (unrolled_inverse(matrix)[1] * right).sum(1)
    return cho_solve((jnp.linalg.cholesky(matrix), True), right)


def bounded_minimum(gradient: Array, matrix: Array, box: Box) -> Array:
    """Walks towards the minimum, pins the first parameter that meets a bound exactly there, and goes on with the rest.

    The quadratic falls all the way, so the result lies downhill.
    """
    if len(gradient) == 1:
        return jnp.where(
            box.blocked(gradient), box.point, jnp.clip(box.point - gradient / matrix[0], box.lower, box.upper)
        )

    def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        place, pinned, _ = state
        slope = gradient + (matrix * (place - box.point)).sum(1)
        step = -_solve(restrict(matrix, pinned), jnp.where(pinned, 0, slope))
        bound: Array = jnp.where(step < 0, box.lower, box.upper)
        room = jnp.where(pinned | (step == 0), jnp.inf, (bound - place) / jnp.where(step == 0, 1, step))
        hit = (room < 1) & (jnp.arange(len(room)) == room.argmin())
        moved = jnp.clip(place + jnp.minimum(room.min(), 1) * step, box.lower, box.upper)
        return jnp.where(hit, bound, moved), pinned | hit, hit.any()

    # Each pass but the last pins one more parameter, which caps the loop.
    return jax.lax.while_loop(lambda state: state[2], walk, (box.point, box.blocked(gradient), jnp.array(True)))[0]
