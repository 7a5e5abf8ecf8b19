"""Sending each derivative to a system that can give it.

The quickest system rests on eigenvectors, or on numbers that were computed on the host. It has derivatives in the
parameters and the response alone. Those in a design's weights, covariates and kinships come from the mixed model
equations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, summed
from jaxblock.core.linalg.autodiff import is_perturbed, partial_jvp
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.runtime.numerics import standard_numerics

MOST_PASSES = 64  # a Jacobian takes a pass for each row or each column; beyond this, one jvp of the equations is less


def differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turns `function(model, system, *arrays)` into one of `(model, *arrays)` with derivatives in all of them."""

    @jax.custom_jvp
    @standard_numerics
    def wrapped(model: MixedModel, *arrays: Array) -> Any:
        return function(model, model.system(), *arrays)

    def by_equations(model: MixedModel, *arrays: Array) -> Any:
        return function(model, model.plan.on_plots(model), *arrays)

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
            return summed(jnp.tensordot(block, tangents[index], 1) for block, index in zip(own, moving, strict=True))

        return value, jax.tree.map(change, value, blocks)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_jacobian(
    function: Callable[..., Any],
    jacobian: Callable[..., Any],
    moving: tuple[int, ...],
    model: MixedModel,
    system: System,
    *arrays: Array,
) -> tuple[Any, Any]:
    def twice(model: MixedModel, *arrays: Array) -> tuple[Any, Any]:
        value = function(model, system, *arrays)
        return value, value

    return jacobian(twice, moving, has_aux=True)(model, *arrays)
