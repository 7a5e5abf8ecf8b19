"""Sending each derivative to a backend that can give it.

The quickest backend rests on eigenvectors, or on numbers that were computed on the host. It has derivatives in the
parameters and the response alone. Those in a design's weights, covariates and kinships come from the mixed model
equations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxblock.likelihood.backends.interface import Backend
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array, standard_numerics

MOST_PASSES = 64  # a Jacobian takes a pass for each row or each column; beyond this, one jvp of the equations is less


def is_perturbed(tangents: Any) -> bool:
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def partial_jvp(function: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """`jax.jvp` in those leaves whose tangents are not symbolic zeros. The others stay constants."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [index for index, change in enumerate(changes) if is_perturbed(change)]

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*structure.unflatten([replaced.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[index] for index in moving], [changes[index] for index in moving])


def differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turns `function(model, backend, *arrays)` into one of `(model, *arrays)` with derivatives in all of them."""

    @jax.custom_jvp
    @standard_numerics
    def wrapped(model: MixedModel, *arrays: Array) -> Any:
        return function(model, model.backend(), *arrays)

    def by_equations(model: MixedModel, *arrays: Array) -> Any:
        return function(model, model.plan.equations(model), *arrays)

    @standard_numerics
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        if is_perturbed(tangents[0]):
            return partial_jvp(by_equations, primals, tangents)
        moving = tuple(index for index, change in enumerate(tangents) if is_perturbed(change))
        inputs = sum(primals[index].size for index in moving)
        outputs = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(wrapped, *primals)))
        if min(inputs, outputs) > MOST_PASSES:
            return partial_jvp(by_equations, primals, tangents)
        # The Jacobian is a function of the same kind, so that its own derivative in the design is found too.
        jacobian = jax.jacrev if outputs <= inputs else jax.jacfwd
        blocks, value = differentiable(functools.partial(_with_jacobian, function, jacobian, moving))(*primals)

        def change(_: Array, own: tuple[Array, ...]) -> Array:
            return sum(jnp.tensordot(block, tangents[index], 1) for block, index in zip(own, moving, strict=True))

        return value, jax.tree.map(change, value, blocks)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_jacobian(
    function: Callable[..., Any],
    jacobian: Callable[..., Any],
    moving: tuple[int, ...],
    model: MixedModel,
    backend: Backend,
    *arrays: Array,
) -> tuple[Any, Any]:
    def twice(model: MixedModel, *arrays: Array) -> tuple[Any, Any]:
        value = function(model, backend, *arrays)
        return value, value

    return jacobian(twice, moving, has_aux=True)(model, *arrays)
