"""The engine of many fits. It feeds rows to the kernel, chunk by chunk, from several threads."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxblock.batches.kernel import Program, Stage, run_chunk
from jaxblock.batches.processes import Processes
from jaxblock.batches.responses import Rows, as_array
from jaxblock.core.linalg.arrays import Tree
from jaxblock.runtime import chunk_sizes
from jaxblock.runtime.effort import Effort
from jaxblock.runtime.footprint import TRIAL_ROWS, bytes_per_row
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.runner import run_in_chunks

T = TypeVar("T")
Load = Callable[[Rows, Any], Tree]  # the arrays of these rows, for a device or a sharding


class Step(NamedTuple):
    stage: Stage
    shared: Tree  # what all rows have in common
    # A small stage that needs a layout's exact shapes has its own program, so that the large one can be shared.
    is_apart: bool = False


def rows_in_memory(steps: Sequence[Step], row: Tree, placement: Placement, is_generalised: bool) -> int:
    """How many rows like this one an accelerator can take through the steps together."""

    def for_trial(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((TRIAL_ROWS, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))

    program = Program(tuple(each.stage for each in steps), TRIAL_ROWS, tiled=placement.has_tiles)
    with placement.scope():
        shared = tuple(each.shared for each in steps)
        traced = run_chunk.traced(program, shared, jax.tree.map(for_trial, row), np.zeros(2, np.int32))
    return chunk_sizes.rows_in_memory(placement, bytes_per_row(traced, placement.has_tiles, is_generalised))


@dataclass
class Engine:
    placement: Placement
    processes: Processes
    group_size: int  # it is halved, for good, if a device runs out of memory
    capacity: int
    effort: Effort
    chunk_size: int | None = None

    @property
    def most_rows(self) -> int:
        """In one call."""
        return self.group_size * self.capacity * self.processes.mesh.size

    def results(self, steps: Sequence[Step], rows: Rows, load: Load, keep: Callable[[Rows, Tree], T]) -> Iterator[T]:
        """For each chunk in order, `keep` of its rows and their results, which may end with some that are not real.

        Both `load` and `keep` run in the threads.
        """
        while len(rows):
            try:
                for count, kept in self._calls(steps, rows, load, keep):
                    rows = rows[count:]
                    yield kept
            except jax.errors.JaxRuntimeError as error:
                if self.processes.mesh.is_multi_process:  # the others would wait for a call that never comes
                    raise
                self.group_size = chunk_sizes.halved(error, self.group_size)

    def _calls(
        self, steps: Sequence[Step], rows: Rows, load: Load, keep: Callable[[Rows, Tree], T]
    ) -> Iterator[tuple[int, T]]:
        processes = self.processes
        with self.placement.scope():
            programs = [(program, processes.replicated(shared)) for program, shared in self._programs(steps)]
        size = self._rows_in_call(len(rows))

        def loaded(own: Rows) -> Tree:
            with self.placement.scope():
                return processes.split(load(self._slots(own), processes.rows_sharding))

        def run(values: Tree, count: int) -> Tree:
            with self.placement.scope():
                counters = processes.replicated(np.array([self._groups(count), count], np.int32))
                for program, shared in programs:
                    values = run_chunk(program, shared, values, counters)
                return processes.gathered(values)

        def work(number: int, own: Rows) -> tuple[int, T]:
            found = run(loaded(own) if number else first, len(own))
            return len(own), keep(own, jax.tree.map(lambda leaf: self._used(leaf, len(own)), found))

        first = loaded(rows[:size])
        if processes.threads > 1 and len(rows) > size:
            run(first, 0)  # compiles, in the thread that shows progress and hears Ctrl-C
        return run_in_chunks(work, rows, size, processes.threads)

    def _programs(self, steps: Sequence[Step]) -> Iterator[tuple[Program, tuple[Tree, ...]]]:
        together: list[list[Step]] = []
        for step in steps:
            if not together or step.is_apart or together[-1][0].is_apart:
                together.append([])
            together[-1].append(step)
        mesh = self.processes.mesh if self.processes.mesh.size > 1 else None
        for own in together:
            stages = tuple(each.stage for each in own)
            effort = Effort.NONE if own[0].is_apart else self.effort
            program = Program(stages, self.group_size, self.capacity, effort, self.placement.has_tiles, mesh)
            yield program, tuple(each.shared for each in own)

    def _groups(self, count: int) -> int:
        """That each device takes of so many rows."""
        return math.ceil(count / (self.group_size * self.processes.mesh.size))

    def _rows_in_call(self, count: int) -> int:
        groups = self.capacity
        if self.chunk_size is not None:
            groups = min(groups, max(self.chunk_size // self.group_size, 1))
        if self.placement.on_cpu:  # a short run is still spread over the threads
            groups = min(groups, math.ceil(self._groups(count) / self.processes.threads))
        return groups * self.group_size * self.processes.mesh.size

    def _slots(self, rows: Rows) -> Rows:
        """The row in each place of a call. Each device has its share first, and then repeats."""
        if len(rows) == self.most_rows:
            return rows
        firsts = np.arange(self.processes.mesh.size) * self._groups(len(rows)) * self.group_size
        places = firsts[:, None] + np.arange(self.capacity * self.group_size)
        return as_array(rows)[places.ravel() % len(rows)]

    def _used(self, results: np.ndarray, count: int) -> np.ndarray:
        """Those of the groups that were run."""
        devices = self.processes.mesh.size
        of_group = len(results) // (devices * self.capacity)
        used = results.reshape(devices, self.capacity * of_group, *results.shape[1:])[
            :, : self._groups(count) * of_group
        ]
        return used.reshape(devices * used.shape[1], *results.shape[1:])
