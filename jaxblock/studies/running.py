"""Feeding the replicates of each cell to the kernel, and checkpointing what comes back."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.likelihood.simulation import samplers
from jaxblock.core.linalg.arrays import Array
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime import chunk_sizes
from jaxblock.runtime.effort import for_batch
from jaxblock.runtime.footprint import TRIAL_ROWS, bytes_per_row
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.runtime.runner import run_in_chunks
from jaxblock.studies.drawing import Sampling, SimulatedTrial, Truth
from jaxblock.studies.kernel import DrawTask, draw_chunk, run_chunk
from jaxblock.studies.measures import DIMENSIONS, Scenario
from jaxblock.studies.moments import Tally, merged, with_figures_of
from jaxblock.studies.processes import Processes
from jaxblock.studies.replicate import Measurements, PlannedTrial, StudyTask
from jaxblock.studies.storage import Folder

LARGEST_GROUP = 512
FEW_OBSERVATIONS = 24
BLOCKS_IN_A_CALL = 32  # on a CPU; fewer would leave the threads waiting for Python


class Job(NamedTuple):
    """One cell, ready to run."""

    task: StudyTask
    trial: PlannedTrial
    scenario: Scenario
    # If padding would change the draws: how they are made, and the exact layout that they are made for.
    apart: tuple[Sampling, Truth, Scenario] | None = None

    def drawn(self, exact: tuple[Truth, Scenario], counters: Array) -> SimulatedTrial | None:
        if self.apart is None:
            return None
        task = self.task
        sizes = len(self.trial.truth.treatment), len(self.scenario.is_treatment), task.group_size, task.capacity
        return draw_chunk(DrawTask(self.apart[0], *sizes, task.mesh), *exact, counters)


def sized(job: Job, placement: Placement, replicates: int, chunk_size: int | None, total: int) -> Job:
    """With the replicates in a block, which never depend on `chunk_size`; and the most blocks in a call.

    The compiler's effort follows from the `total` of replicates in all cells.
    """
    task, trial, model = job.task, job.trial, job.trial.truth.model
    if placement.on_cpu:
        lazy = [each.model for each in trial.assumed.values() if each.projection is None or task.with_accuracy]
        decomposing = max((model.plan.fit_size(model) for model in lazy), default=0)
        elements = len(trial.truth.treatment) + job.scenario.effects.shape[1] ** 2 + decomposing
        if model.family is not None:
            elements += 4 * max(len(each.model.fixed.recoding) for each in trial.assumed.values()) ** 2
        group_size = min(chunk_sizes.cached_rows(elements), LARGEST_GROUP)
    else:
        with placement.scope():
            for_trial = task._replace(group_size=TRIAL_ROWS, capacity=1)
            if job.apart is not None:  # they take as much memory wherever they are drawn
                for_trial = for_trial._replace(sampling=job.apart[0]._replace(samplers=samplers(model, "normal")))
            traced = run_chunk.traced(for_trial, trial, job.scenario, np.zeros(3, np.uint32), None)
        size = bytes_per_row(traced, placement.has_tiles, model.family is not None)
        group_size = chunk_sizes.accelerator_rows(placement, size, replicates, task.mesh.size)
    capacity = max(BLOCKS_IN_A_CALL if placement.on_cpu else 1, (chunk_size or 0) // group_size)
    effort = for_batch(total, group_size)
    if placement.on_cpu and _is_erratic(model):
        group_size = 1
    return job._replace(task=task._replace(group_size=group_size, capacity=capacity, effort=effort))


def _is_erratic(model: MixedModel) -> bool:
    """With few scores or successes, blocks often separate them. Such a search is long, and holds a whole block back."""
    observations = model.observations
    if observations is None or not (observations.family.has_trials or isinstance(observations.family, Ordinal)):
        return False
    return bool((observations.trials * model.present).sum() <= FEW_OBSERVATIONS)


@dataclass
class StudyRun:
    definition: dict[str, Any]
    placement: Placement
    processes: Processes
    chunk_size: int | None
    folder: Folder | None
    interval: float  # seconds between checkpoints

    def tallies(self, jobs: Sequence[Job], progress: bool | None) -> list[Tally]:
        resumed = None if self.folder is None else self.folder.resume(self.definition)
        tallies = resumed or [Tally()] * len(jobs)
        replicates = self.definition["replicates"]
        total = replicates * len(jobs)
        done = sum(tally.done for tally in tallies)
        if done == total:
            return tallies
        self.processes.in_first(lambda: self._save(tallies))  # a folder that cannot be written is found before the work
        due = time.monotonic() + self.interval
        with Progress(total, "replicate", progress if self.processes.is_first else False, done) as bar:
            try:
                for cell, job in enumerate(jobs):
                    for tally in self._advance(job, tallies[cell], replicates):
                        bar.advance(tally.done - tallies[cell].done)
                        tallies[cell] = tally
                        if time.monotonic() >= due:
                            self._save(tallies)
                            due = time.monotonic() + self.interval
            except KeyboardInterrupt:
                self._save(tallies)
                raise
        self.processes.in_first(lambda: self._save(tallies))
        return tallies

    def _save(self, tallies: Sequence[Tally]) -> None:
        if self.folder is not None and self.processes.is_first:
            self.folder.write(self.definition, tallies)

    def _advance(self, job: Job, tally: Tally, stop: int) -> Iterator[Tally]:
        """The tally after each further chunk. Blocks are halved while a device lacks the memory for one."""
        while tally.done < stop:
            try:
                for tally in self._chunks(job, tally, stop):  # noqa: B020  # it goes on from the last one
                    yield tally
            except jax.errors.JaxRuntimeError as error:
                if self.processes.mesh.is_multi_process:  # the others would wait for a call that never comes
                    raise
                job = job._replace(task=job.task._replace(group_size=chunk_sizes.halved(error, job.task.group_size)))

    def _chunks(self, job: Job, tally: Tally, stop: int) -> Iterator[Tally]:
        task, devices = job.task, self.processes.mesh.size
        blocks = task.capacity if self.chunk_size is None else max(1, self.chunk_size // task.group_size)
        if self.placement.on_cpu:  # a short run is still spread over the threads
            blocks = min(blocks, math.ceil((stop - tally.done) / (task.group_size * devices * self.processes.threads)))
        with self.placement.scope():
            constants = self.processes.replicated((job.trial, job.scenario), self.placement.dtype)
            exact = self.processes.replicated(job.apart and job.apart[1:], self.placement.dtype)

        def work(_: int, replicates: range) -> tuple[int, Measurements]:
            count = len(replicates)
            own = math.ceil(count / (task.group_size * devices))
            with self.placement.scope():
                counters = self.processes.replicated(
                    np.array([replicates.start, own, stop], np.uint32), self.placement.dtype
                )
                found = self.processes.gathered(run_chunk(task, *constants, counters, job.drawn(exact, counters)))
            used = (np.arange(devices)[:, None] * task.capacity + np.arange(own)).ravel()
            return count, jax.tree.map(lambda leaf: leaf[used], found)

        size = blocks * task.group_size * devices
        threads = self.processes.threads
        starts_together = threads > 1 and self.placement.on_cpu
        if starts_together:
            work(0, range(0))  # compiles, in the thread that shows progress and hears Ctrl-C
        for count, found in run_in_chunks(work, range(tally.done, stop), size, threads, starts_together):
            if tally.done and not set(found.columns) <= set(tally.columns):
                # Another release began this checkpoint. Replicates depend on their numbers alone, so the figures that
                # it did not record are found by drawing its replicates again.
                *_, again = self._advance(job, Tally(), tally.done)
                tally = with_figures_of(tally, again)
            tally = _extended(tally, count, found, job.scenario)
            yield tally


def _extended(tally: Tally, count: int, found: Measurements, scenario: Scenario) -> Tally:
    unit = float(scenario.unit)
    dimensions = np.array([DIMENSIONS.get(quantity, 0) for _, quantity, _ in found.columns])
    blocks = found.values.astype(float) * (unit ** np.outer(range(3), dimensions))[..., None]
    if not tally.done:
        tally = Tally(0, found.columns, np.zeros(blocks.shape[1:]))
    # A figure that this release no longer records stays as it is, with its own count.
    places = [tally.columns.index(column) for column in found.columns]
    moments = tally.moments.copy()
    moments[:, places] = merged(moments[:, places], blocks)
    kept: tuple[np.ndarray, ...] = ()
    if found.kept is not None:
        fields = found.kept.shape[-1] - int((~scenario.is_treatment).sum())  # the effects come last, with their padding
        kept = (found.kept.reshape(-1, *found.kept.shape[2:])[:count, ..., :fields].copy(),)
    return Tally(tally.done + count, tally.columns, moments, tally.kept + kept)
