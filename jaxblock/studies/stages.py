"""The stages of one cell of a study, and the sizes at which the engine runs them."""

from typing import NamedTuple

import numpy as np

from jaxblock.batches.engine import Engine, Step, rows_in_memory
from jaxblock.batches.processes import Processes
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime import chunk_sizes
from jaxblock.runtime.effort import for_batch
from jaxblock.runtime.placement import Placement
from jaxblock.studies.drawing import Drawing, Truth
from jaxblock.studies.measures import Scenario
from jaxblock.studies.recording import Recording
from jaxblock.studies.replicate import Analysing, PlannedTrial

LARGEST_GROUP = 512
FEW_OBSERVATIONS = 24
GROUPS_IN_A_CALL = 32  # on a CPU; fewer would leave the threads waiting for Python
GROUPS_WITH_STATISTICS = 4  # whose program is handed every replicate's covariance matrix


class Job(NamedTuple):
    """One cell, ready to run."""

    drawing: Drawing
    analysing: Analysing
    recording: Recording
    trial: PlannedTrial
    scenario: Scenario
    exact: tuple[Truth, Scenario] | None = None  # what is drawn from, if padding would change the draws

    @property
    def records_apart(self) -> bool:
        return (self.recording.plots, self.recording.treatments) != (self.drawing.plots, self.drawing.treatments)

    @property
    def steps(self) -> list[Step]:
        return [
            Step(self.drawing, self.exact or (self.trial.truth, self.scenario), is_apart=self.exact is not None),
            Step(self.analysing, (self.trial, self.scenario)),
            Step(self.recording, None, is_apart=self.records_apart),
        ]


def engine_for(
    job: Job, placement: Placement, processes: Processes, replicates: int, chunk_size: int | None, total: int
) -> Engine:
    """The size of a group never depends on `chunk_size`. The compiler's effort follows the `total` of all cells."""
    model = job.trial.truth.model
    if placement.on_cpu:
        group_size = min(chunk_sizes.cached_rows(_elements(job)), LARGEST_GROUP)
        capacity = GROUPS_WITH_STATISTICS if job.records_apart else GROUPS_IN_A_CALL
    else:
        most = rows_in_memory(job.steps, np.zeros(1, np.uint32), placement, model.family is not None)
        group_size, capacity = chunk_sizes.accelerator_rows(placement, most, replicates, processes.mesh.size), 1
    capacity = max(capacity, (chunk_size or 0) // group_size)
    effort = for_batch(total, group_size)
    if placement.on_cpu and _is_erratic(model):
        group_size = 1
    return Engine(placement, processes, group_size, capacity, effort, chunk_size)


def _elements(job: Job) -> int:
    """Roughly those that one replicate reads at every step, and that should stay in a processor's cache."""
    trial = job.trial
    lazy = [each.model for each in trial.assumed.values() if each.projection is None or job.analysing.with_accuracy]
    decomposing = max((model.plan.fit_size(model) for model in lazy), default=0)
    elements = len(trial.truth.treatment) + job.scenario.effects.shape[1] ** 2 + decomposing
    if trial.truth.model.family is not None:
        elements += 4 * max(len(each.model.fixed.recoding) for each in trial.assumed.values()) ** 2
    return elements


def _is_erratic(model: MixedModel) -> bool:
    """With few scores or successes, blocks often separate them. Such a search is long, and holds a whole group back."""
    observations = model.observations
    if observations is None or not (observations.family.has_trials or isinstance(observations.family, Ordinal)):
        return False
    return bool((observations.trials * model.present).sum() <= FEW_OBSERVATIONS)
