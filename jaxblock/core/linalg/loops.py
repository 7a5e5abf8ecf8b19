"""Loops and branches that run in Python on NumPy's arrays, and are traced on JAX's."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Flag, Tree, namespace

State = TypeVar("State")


def choose(condition: Flag, new: State, old: State) -> State:
    """`new` if the condition holds, else `old`, for any two trees of one shape."""
    if not isinstance(condition, jax.Array):
        return new if condition else old
    return jax.tree.map(lambda a, b: jnp.asarray(jnp.where(condition, a, b), jnp.result_type(b)), new, old)


def while_loop(xp: ModuleType, goes_on: Callable[[State], Flag], body: Callable[[State], State], state: State) -> State:
    """`xp` is `numpy` or `jax.numpy`. The first state cannot tell, since it is often made of constants."""
    if xp is np:
        while goes_on(state):
            state = body(state)
        return state
    if not _is_in_shard_map():
        return jax.lax.while_loop(goes_on, body, state)
    varying = varying_like(goes_on(state), body(state))
    return jax.lax.while_loop(goes_on, lambda each: varying(body(each)), varying(state))


def only_if(is_needed: Flag, compute: Callable[[], State], default: State) -> State:
    """A loop of no passes or one. Unlike a branch under vmap, it is skipped when no row needs it."""
    xp = namespace(is_needed, default)
    return while_loop(xp, lambda state: state[0], lambda _: (xp.array(False), compute()), (is_needed, default))[1]


def scan(
    step: Callable[[State, Tree], tuple[State, Tree]], state: Tree, rows: Tree = None, **options: Any
) -> tuple[State, Tree]:
    """`jax.lax.scan`, which also works under `shard_map`."""
    if not _is_in_shard_map():
        return jax.lax.scan(step, state, rows, **options)
    varying = varying_like(step(state, jax.tree.map(lambda leaf: jnp.asarray(leaf)[0], rows)))

    def varying_step(state: State, row: Tree) -> tuple[State, Tree]:
        state, result = step(state, row)
        return varying(state), result

    return jax.lax.scan(varying_step, varying(state), rows, **options)


def _is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_like(*trees: Tree) -> Callable[[State], State]:
    """A function that changes no value, and marks each as varying between the devices on which these trees do.

    Under `shard_map` that is part of an array's type, and a loop's state must keep its type. The compiler removes it.
    """
    if not _is_in_shard_map():
        return lambda state: state
    flag = jnp.stack([jnp.any(leaf) for leaf in jax.tree.leaves(trees)]).any()
    return lambda state: jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), state)
