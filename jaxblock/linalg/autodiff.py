"""Small compositions of JAX's derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxblock.linalg.arrays import Matrix, Scalar, Vector, map_in_batches


def first_order(function: Callable[[Vector], Any], point: Vector, other: Vector) -> Any:
    """The tangent of `function` at `point`, evaluated at `other`."""
    value, change = jax.jvp(function, (point,), (other - point,))
    return jax.tree.map(jnp.add, value, change)


def second_order(
    function: Callable[[Vector], tuple[Scalar, Any]], point: Vector, size: int
) -> tuple[tuple[Scalar, Any], Vector, Matrix]:
    """((value, extra), gradient, Hessian) of a function that returns (value, extra). One direction holds `size`."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(function, has_aux=True), point)
    units = jnp.eye(len(point), dtype=point.dtype)
    return value, gradient, map_in_batches(lambda unit: along(unit)[1], units, size)
