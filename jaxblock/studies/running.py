"""Feeding the replicates of each cell to the kernel, and checkpointing what comes back."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxblock.batching.chunks import in_threads
from jaxblock.batching.placement import Placement
from jaxblock.batching.progress import Progress
from jaxblock.errors import JaxblockError
from jaxblock.model.codes import reduction_size
from jaxblock.studies.kernel import Recorded, Task, Trial, run_chunk
from jaxblock.studies.measures import DIMENSIONS, Scenario
from jaxblock.studies.moments import Tally, merged
from jaxblock.studies.processes import Team
from jaxblock.studies.storage import Folder

LARGEST_GROUP = 512
BLOCKS_IN_A_CALL = 32  # on a CPU; fewer would leave the threads waiting for Python


class Job(NamedTuple):
    """One cell, ready to run."""

    task: Task
    trial: Trial
    scenario: Scenario


@contextlib.contextmanager
def scope(placement: Placement) -> Iterator[None]:
    """Fixes the settings that would otherwise change the numbers."""
    with placement.scope(), jax.threefry_partitionable(True):
        yield


def block_sizes(trial: Trial, treatments: int, placement: Placement, chunk_size: int | None) -> tuple[int, int]:
    """The replicates in a block, which never depend on `chunk_size`; and the most blocks in a call."""
    lazy = [each.model for each in trial.assumed.values() if each.projection is None]
    group_size = placement.group_size(len(trial.treatment) + treatments**2 + max(map(reduction_size, lazy), default=0))
    group_size = min(group_size, LARGEST_GROUP) if placement.on_cpu else group_size
    return group_size, max(BLOCKS_IN_A_CALL if placement.on_cpu else 1, (chunk_size or 0) // group_size)


@dataclass
class Run:
    definition: dict[str, Any]
    placement: Placement
    team: Team
    chunk_size: int | None
    folder: Folder | None
    interval: float  # seconds between checkpoints

    def tallies(self, jobs: Sequence[Job], progress: bool | None) -> list[Tally]:
        resumed = None if self.folder is None else self.folder.resume(self.definition)
        tallies, replicates = resumed or [Tally()] * len(jobs), self.definition["replicates"]
        total, done = replicates * len(jobs), sum(tally.done for tally in tallies)
        if done == total:
            return tallies
        self.team.by_leader(lambda: self._save(tallies))  # a folder that cannot be written is found before the work
        due = time.monotonic() + self.interval
        with Progress(total, "replicate", progress if self.team.leads else False, done) as bar:
            try:
                for cell, job in enumerate(jobs):
                    for tally in self._advance(job, tallies[cell]):
                        bar.advance(tally.done - tallies[cell].done)
                        tallies[cell] = tally
                        if time.monotonic() >= due:
                            self._save(tallies)
                            due = time.monotonic() + self.interval
            except KeyboardInterrupt:
                self._save(tallies)
                raise
        self.team.by_leader(lambda: self._save(tallies))
        return tallies

    def _save(self, tallies: Sequence[Tally]) -> None:
        if self.folder is not None and self.team.leads:
            self.folder.write(self.definition, tallies)

    def _advance(self, job: Job, tally: Tally) -> Iterator[Tally]:
        """The tally after each further chunk."""
        task, stop, devices = job.task, self.definition["replicates"], self.team.mesh.size
        blocks = task.capacity if self.chunk_size is None else max(1, self.chunk_size // task.group_size)
        starts = range(tally.done, stop, blocks * task.group_size * devices)
        with scope(self.placement):
            constants = self.team.replicated((job.trial, job.scenario), self.placement.dtype)

        def work(number: int) -> tuple[int, Recorded]:
            count = min(starts.step, stop - starts[number])
            own = -(-count // (task.group_size * devices))
            with scope(self.placement):
                counters = self.team.replicated(np.array([starts[number], own, stop], np.uint32), self.placement.dtype)
                found = self.team.gathered(run_chunk(task, *constants, counters))
            used = (np.arange(devices)[:, None] * task.capacity + np.arange(own)).ravel()
            return count, jax.tree.map(lambda leaf: leaf[used], found)

        for count, found in in_threads(work, len(starts), self.team.threads):
            tally = _extended(tally, count, found, float(job.scenario.unit))
            yield tally


def _extended(tally: Tally, count: int, found: Recorded, unit: float) -> Tally:
    if tally.done and tally.columns != found.columns:
        raise JaxblockError(
            "The checkpoint was begun by a release of jaxblock that records other figures. Finish it with that "
            "release, or choose another folder."
        )
    dimensions = np.array([DIMENSIONS.get(quantity, 0) for _, quantity, _ in found.columns])
    blocks = found.values.astype(float) * (unit ** np.outer(range(3), dimensions))[..., None]
    before = tally.moments if tally.done else np.zeros(blocks.shape[1:])
    kept = () if found.kept is None else (found.kept.reshape(-1, *found.kept.shape[2:])[:count],)
    return Tally(tally.done + count, found.columns, merged(before, blocks), tally.kept + kept)
