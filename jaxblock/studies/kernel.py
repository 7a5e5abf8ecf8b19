"""The compiled program that draws, fits and summarises one chunk of replicates on every device."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxblock.core.linalg.arrays import Array
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.small_matrices import elementwise
from jaxblock.studies.measures import Scenario
from jaxblock.studies.moments import block_moments
from jaxblock.studies.processes import AXIS
from jaxblock.studies.replicate import Measurements, PlannedTrial, StudyTask, replicate


@functools.partial(jax.jit, static_argnums=0)  # traced once, for its shapes and for the loop
def _block(task: StudyTask, trial: PlannedTrial, scenario: Scenario, first: Array, stop: Array) -> Measurements:
    numbers = first + jnp.arange(task.group_size, dtype=jnp.uint32)
    found = jax.vmap(functools.partial(replicate, task, trial, scenario))(numbers)
    values = jnp.where((numbers < stop)[:, None, None], found.values, jnp.nan)
    return Measurements(block_moments(values), found.kept, found.columns)


@functools.partial(compiled, static=(0,), effort=operator.attrgetter("effort"))
def run_chunk(task: StudyTask, trial: PlannedTrial, scenario: Scenario, counters: Array) -> Measurements:
    """`counters` is (first, blocks, stop): each device in turn takes that many blocks of the replicates between.

    Results have a leading axis of devices × capacity. `blocks` is not static, so that one program, with one rounding,
    serves every size of chunk.
    """

    def on_device(trial: PlannedTrial, scenario: Scenario, counters: Array) -> Measurements:
        first, blocks, stop = counters

        def block(index: Array) -> Measurements:
            position = jax.lax.axis_index(AXIS).astype(jnp.uint32) * blocks + index
            return _block(task, trial, scenario, first + position * task.group_size, stop)

        def step(index: Array, results: Measurements) -> Measurements:
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, block(index))

        shapes = jax.eval_shape(block, blocks)
        empty = jax.tree.map(lambda leaf: jnp.zeros((task.capacity, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(jnp.uint32(0), blocks, step, empty)

    sharded = jax.shard_map(
        elementwise(on_device) if task.tiled else on_device,
        mesh=task.mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )
    return sharded(trial, scenario, counters)
