"""Small compositions of JAX's derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, Vector, map_in_batches
from jaxblock.core.linalg.loops import varying_like


def first_order(function: Callable[[Vector], Any], point: Vector, other: Vector) -> Any:
    """The tangent of `function` at `point`, evaluated at `other`."""
    value, change = jax.jvp(function, (point,), (other - point,))
    return jax.tree.map(jnp.add, value, change)


def second_order(
    function: Callable[[Vector], tuple[Scalar, Any]], point: Vector, size: int
) -> tuple[tuple[Scalar, Any], Vector, Matrix]:
    """((value, extra), gradient, Hessian) of a function that returns (value, extra). One direction holds `size`."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(function, has_aux=True), point)
    units = varying_like(point)(jnp.eye(len(point), dtype=point.dtype))
    return value, gradient, map_in_batches(lambda unit: along(unit)[1], units, size)


def is_perturbed(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def partial_jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """`jax.jvp` in those leaves whose tangents are not symbolic zeros. The others stay constants."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [index for index, change in enumerate(changes) if is_perturbed(change)]

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        return function(
            *jax.tree.unflatten(structure, [replaced.get(index, leaf) for index, leaf in enumerate(leaves)])
        )

    return jax.jvp(of_moving, [leaves[index] for index in moving], [changes[index] for index in moving])
