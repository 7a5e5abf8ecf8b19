"""The compiled programs that draw, fit and summarise one chunk of replicates on every device.

`counters` is (first, blocks, stop): each device in turn takes that many blocks of the replicates between. Results have
a leading axis of devices × capacity. `blocks` is not static, so that one program, with one rounding, serves every size
of chunk.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxblock.core.linalg.arrays import Array
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.effort import Effort
from jaxblock.runtime.small_matrices import elementwise
from jaxblock.studies.drawing import Sampling, SimulatedTrial, Truth, simulated_trial
from jaxblock.studies.measures import Scenario
from jaxblock.studies.moments import block_moments
from jaxblock.studies.processes import AXIS
from jaxblock.studies.replicate import Measurements, PlannedTrial, StudyTask, replicate


class DrawTask(NamedTuple):
    """Static."""

    sampling: Sampling
    plots: int  # that the result is padded to
    treatments: int
    group_size: int
    capacity: int
    mesh: Mesh


@functools.partial(compiled, static=(0,), effort=lambda _: Effort.NONE)
def draw_chunk(task: DrawTask, truth: Truth, scenario: Scenario, counters: Array) -> SimulatedTrial:
    """A small program of the layout's exact shape, for draws that padding would change."""

    def one(truth: Truth, scenario: Scenario, number: Array) -> SimulatedTrial:
        return simulated_trial(task.sampling, truth, scenario, number).padded(task.plots, task.treatments)

    def on_device(truth: Truth, scenario: Scenario, counters: Array) -> SimulatedTrial:
        of_block = jax.vmap(functools.partial(one, truth, scenario))
        return _for_each_block(task, counters, lambda numbers, _: of_block(numbers))

    return _on_every_device(on_device, task.mesh, PartitionSpec())(truth, scenario, counters)


@functools.partial(compiled, static=(0,), effort=operator.attrgetter("effort"))
def run_chunk(
    task: StudyTask, trial: PlannedTrial, scenario: Scenario, counters: Array, drawn: SimulatedTrial | None
) -> Measurements:
    """It draws the replicates itself, unless they are `drawn` already."""

    def on_device(trial: PlannedTrial, scenario: Scenario, counters: Array, drawn: Any) -> Measurements:
        def of_block(numbers: Array, index: Array) -> Measurements:
            if task.sampling is None:
                simulated = jax.tree.map(lambda leaf: leaf[index], drawn)
            else:
                simulated = jax.vmap(functools.partial(simulated_trial, task.sampling, trial.truth, scenario))(numbers)
            found = jax.vmap(functools.partial(replicate, task, trial, scenario))(simulated)
            values = jnp.where((numbers < counters[2])[:, None, None], found.values, jnp.nan)
            return Measurements(block_moments(values), found.kept, found.columns)

        return _for_each_block(task, counters, of_block)

    inputs = (*[PartitionSpec()] * 3, PartitionSpec(AXIS))
    program = _on_every_device(elementwise(on_device) if task.tiled else on_device, task.mesh, inputs)
    return program(trial, scenario, counters, drawn)


def _on_every_device(function: Callable[..., Any], mesh: Mesh, inputs: Any) -> Callable[..., Any]:
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=PartitionSpec(AXIS), check_vma=False)


def _for_each_block(task: StudyTask | DrawTask, counters: Array, of_block: Callable[[Array, Array], Any]) -> Any:
    """`of_block` is given the numbers of a block's replicates, and the block's place among those of its device."""
    first, blocks, _ = counters

    @jax.jit  # traced once, for its shapes and for the loop
    def block(index: Array) -> Any:
        position = jax.lax.axis_index(AXIS).astype(jnp.uint32) * blocks + index
        return of_block(first + position * task.group_size + jnp.arange(task.group_size, dtype=jnp.uint32), index)

    def step(index: Array, results: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, block(index))

    shapes = jax.eval_shape(block, blocks)
    empty = jax.tree.map(lambda leaf: jnp.zeros((task.capacity, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.uint32(0), blocks, step, empty)
