"""Taking the replicates of each cell through the engine, and checkpointing what comes back."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxblock.batches.engine import Engine
from jaxblock.batches.processes import Processes
from jaxblock.batches.responses import Rows, as_array
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.studies.measures import DIMENSIONS
from jaxblock.studies.moments import Tally, merged, with_figures_of
from jaxblock.studies.recording import Measurements
from jaxblock.studies.stages import Job, engine_for
from jaxblock.studies.storage import Folder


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
                    engine = engine_for(job, self.placement, self.processes, replicates, self.chunk_size, total)
                    for tally in _advanced(engine, job, tallies[cell], replicates):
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


def _advanced(engine: Engine, job: Job, tally: Tally, stop: int) -> Iterator[Tally]:
    """The tally after each further chunk."""

    def numbers(replicates: Rows, _: Any) -> np.ndarray:
        return as_array(replicates).astype(np.uint32)

    for count, found in engine.results(job.steps, range(tally.done, stop), numbers, lambda own, each: (len(own), each)):
        if tally.done and not set(found.columns) <= set(tally.columns):
            # Another release began this checkpoint. Replicates depend on their numbers alone, so the figures that
            # it did not record are found by drawing its replicates again.
            *_, again = _advanced(engine, job, Tally(), tally.done)
            tally = with_figures_of(tally, again)
        tally = _extended(tally, count, found, job)
        yield tally


def _extended(tally: Tally, count: int, found: Measurements, job: Job) -> Tally:
    unit = float(job.scenario.unit)
    dimensions = np.array([DIMENSIONS.get(quantity, 0) for _, quantity, _ in found.columns])
    blocks = found.moments.astype(float) * (unit ** np.outer(range(3), dimensions))[..., None]
    if not tally.done:
        tally = Tally(0, found.columns, np.zeros(blocks.shape[1:]))
    # A figure that this release no longer records stays as it is, with its own count.
    places = [tally.columns.index(column) for column in found.columns]
    moments = tally.moments.copy()
    moments[:, places] = merged(moments[:, places], blocks)
    kept: tuple[np.ndarray, ...] = ()
    if found.kept is not None:
        padding = job.recording.treatments - int(job.scenario.is_treatment.sum())  # of the effects, which come last
        kept = (np.array(found.kept[:count, ..., : found.kept.shape[-1] - padding]),)
    return Tally(tally.done + count, tally.columns, moments, tally.kept + kept)
