"""The one compiled program of batches, studies and bootstraps. It takes a chunk of rows through some stages."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxblock.batches.processes import AXIS
from jaxblock.core.linalg.arrays import Array, Tree, Vector
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.effort import Effort
from jaxblock.runtime.small_matrices import elementwise


class Stage(Protocol):
    """Static: equal stages share their programs."""

    def __call__(self, shared: Tree, rows: Tree, is_real: Vector, /) -> Tree:
        """For one group. `rows` and the result have a leading axis. A row that only fills the group is not real."""


class Program(NamedTuple):
    """Static."""

    stages: tuple[Stage, ...]  # each is given the results of the one before
    group_size: int = 1  # rows that are mapped together
    capacity: int = 1  # the most groups that a device takes in one call
    effort: Effort = Effort.FULL
    tiled: bool = False  # for a TPU
    mesh: Mesh | None = None  # if several devices share the rows


def each_row(function: Callable[[Tree], Tree], rows: Tree) -> Tree:
    """`vmap`. A group of one row goes without it, since it turns branches into selections and slows loops."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        # Mapping a traced function is quicker than tracing under the map.
        return jax.vmap(jax.jit(function))(rows)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(jax.tree.map(operator.itemgetter(0), rows)))


@functools.partial(compiled, static=(0,), effort=operator.attrgetter("effort"))
def run_chunk(program: Program, shared: tuple[Tree, ...], rows: Tree, counters: Array) -> Tree:
    """`shared` has an entry for each stage. `rows` and the results have room for the capacity of every device.

    `counters` holds the groups that each device takes, and the real rows among them all. They are not static, so that
    one program, with one rounding, serves every size of chunk.
    """
    on_device = functools.partial(_on_device, program)
    function = elementwise(on_device) if program.tiled else on_device
    if program.mesh is None:
        return function(shared, rows, counters)
    copied, split = PartitionSpec(), PartitionSpec(AXIS)
    on_mesh = jax.shard_map(
        function, mesh=program.mesh, in_specs=(copied, split, copied), out_specs=split, check_vma=False
    )
    return on_mesh(shared, rows, counters)


def _on_device(program: Program, shared: tuple[Tree, ...], rows: Tree, counters: Array) -> Tree:
    groups, count = counters
    size = program.group_size
    device = 0 if program.mesh is None else jax.lax.axis_index(AXIS)
    grouped = jax.tree.map(lambda leaf: leaf.reshape(program.capacity, size, *leaf.shape[1:]), rows)

    @jax.jit  # traced once, for its shapes and for the loop
    def of_group(index: Array) -> Tree:
        is_real = (device * groups + index) * size + jnp.arange(size) < count
        values = jax.tree.map(operator.itemgetter(index), grouped)
        for stage, own in zip(program.stages, shared, strict=True):
            values = stage(own, values, is_real)
        return values

    def step(index: Array, results: Tree) -> Tree:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, of_group(index))

    shapes = jax.eval_shape(of_group, groups)
    empty = jax.tree.map(lambda leaf: jnp.zeros((program.capacity, *leaf.shape), leaf.dtype), shapes)
    results = jax.lax.fori_loop(jnp.zeros_like(groups), groups, step, empty)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), results)
