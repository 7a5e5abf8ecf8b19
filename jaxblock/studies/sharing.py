"""Which layouts of a study are padded to one size, and so share a compiled program.

The choice follows from the study's definition alone. So neither chunks nor a stop can change the rounding of a result.
"""

import collections
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxblock.core.linalg.arrays import pad_to
from jaxblock.core.systems.padding import Sizes, can_be_padded, padded, with_columns_of
from jaxblock.core.systems.unindexed import Unindexed
from jaxblock.runtime.placement import on_host
from jaxblock.runtime.sizes import WORTH_A_PROGRAM, standard_levels
from jaxblock.studies.drawing import Truth, survives_padding
from jaxblock.studies.estimators import AnalysisModel
from jaxblock.studies.measures import Scenario
from jaxblock.studies.projection import Treatments
from jaxblock.studies.replicate import PlannedTrial
from jaxblock.studies.stages import Job


class TrialSizes(NamedTuple):
    treatments: int
    truth: Sizes
    assumed: dict[str, Sizes]


class Candidate(NamedTuple):
    """A trial, with all the replicates that the study draws of it."""

    trial: PlannedTrial
    treatments: int
    replicates: int

    @property
    def can_be_padded(self) -> bool:
        return all(map(can_be_padded, [self.trial.truth.model, *(each.model for each in self.trial.assumed.values())]))

    @property
    def reduces_each_replicate(self) -> bool:
        return any(each.projection is None for each in self.trial.assumed.values())

    def sizes(self, standard: bool) -> TrialSizes:
        of_model = Sizes.standard if standard else Sizes.of
        treatments = standard_levels(self.treatments) if standard else self.treatments
        assumed = {name: of_model(each.model) for name, each in self.trial.assumed.items()}
        return TrialSizes(treatments, of_model(_for_drawing(self.trial.truth).model), assumed)

    def work(self, sizes: TrialSizes) -> int:
        """Of all replicates, in array elements."""
        fitting = sum(sizes.assumed[name].work(each.model) for name, each in self.trial.assumed.items())
        return self.replicates * (fitting + sizes.treatments**2)

    def gains_by(self, sizes: TrialSizes) -> bool:
        """Whether padding to these sizes adds less work than compiling a program of its own would."""
        return self.work(sizes) - self.work(self.sizes(standard=False)) <= WORTH_A_PROGRAM


def sharing_programs(jobs: Sequence[Job], replicates: int, are_own_samplers: bool) -> list[Job]:
    """The jobs, padded wherever that pays."""
    by_trial = {id(job.trial): job for job in jobs}  # cells that differ only in their variances have one trial
    cells = collections.Counter(id(job.trial) for job in jobs)
    candidates = {
        key: Candidate(job.trial, len(job.scenario.is_treatment), replicates * cells[key])
        for key, job in by_trial.items()
    }
    sizes = dict(zip(candidates, _shared_sizes(list(candidates.values())), strict=True))
    with on_host():
        trials = {key: _padded_trial(by_trial[key].trial, each) for key, each in sizes.items() if each is not None}

    def padded_job(job: Job) -> Job:
        own = sizes[id(job.trial)]
        if own is None:
            return job
        trial, scenario = trials[id(job.trial)], _padded_scenario(job.scenario, own.treatments)
        sizes_of_arrays: dict[str, Any] = {"plots": own.truth.plots, "treatments": own.treatments}
        exact = (
            None
            if survives_padding(job.trial.truth, are_own_samplers)
            else (_for_drawing(job.trial.truth), job.scenario)
        )
        # A user's statistic is given arrays of the layout's own shape.
        recording = job.recording if job.recording.statistics else replace(job.recording, **sizes_of_arrays)
        return Job(replace(job.drawing, **sizes_of_arrays), job.analysing, recording, trial, scenario, exact)

    return [padded_job(job) for job in jobs]


def _shared_sizes(candidates: Sequence[Candidate]) -> list[TrialSizes | None]:
    """For each candidate the sizes that it is padded to, or None if it keeps its own. Small ones join larger ones."""
    standard = {index: each.sizes(standard=True) for index, each in enumerate(candidates) if each.can_be_padded}
    waiting = [index for index, sizes in standard.items() if candidates[index].gains_by(sizes)]
    waiting.sort(key=lambda index: -candidates[index].work(standard[index]))
    chosen: dict[int, TrialSizes] = {}
    while waiting:
        first, *others = waiting
        members, sizes = [first], standard[first]
        for index in others:
            if not _are_alike(candidates[first], candidates[index]):
                continue
            larger = jax.tree.map(max, sizes, standard[index])
            if all(candidates[each].gains_by(larger) for each in (*members, index)):
                members.append(index)
                sizes = larger
        chosen |= dict.fromkeys(members, sizes)
        waiting = [index for index in others if index not in members]
    return [chosen.get(index) for index in range(len(candidates))]


def _are_alike(one: Candidate, other: Candidate) -> bool:
    """Whether they have the same effects, so that one program could serve both."""
    kinds = [(jax.tree.structure(each.sizes(standard=False)), each.reduces_each_replicate) for each in (one, other)]
    return kinds[0] == kinds[1]


def _for_drawing(truth: Truth) -> Truth:
    """Independent plots are drawn without the fixed effects and the plan, whose shapes would tell layouts apart."""
    return truth._replace(model=replace(truth.model.without_fixed(), plan=Unindexed()))


def _padded_trial(trial: PlannedTrial, sizes: TrialSizes) -> PlannedTrial:
    truth, plots = _for_drawing(trial.truth), sizes.truth.plots
    # A code beyond the last treatment belongs to none.
    treatment = pad_to(truth.treatment, (plots,), sizes.treatments)
    assumed = {name: _assumed(each, sizes.assumed[name], sizes.treatments) for name, each in trial.assumed.items()}
    return PlannedTrial(
        Truth(padded(truth.model, sizes.truth), treatment, pad_to(truth.mean, (plots * truth.model.predictors.rows,))),
        assumed,
    )


def _padded_scenario(scenario: Scenario, treatments: int) -> Scenario:
    def by_treatment(values: np.ndarray) -> np.ndarray:
        return pad_to(values, (*values.shape[:-1], treatments))

    fields = ("effects", "means", "contrasts", "is_treatment")
    return scenario._replace(**{name: jax.tree.map(by_treatment, getattr(scenario, name)) for name in fields})


def _assumed(assumed: AnalysisModel, sizes: Sizes, count: int) -> AnalysisModel:
    """Given the padded `count` of treatments. Those that are added are analysed as treatments that have no plots."""
    model = padded(assumed.model, sizes)

    def of_coefficients(rows: np.ndarray) -> np.ndarray:
        moved = with_columns_of(rows, assumed.model.fixed.effects, model.fixed.effects)
        return pad_to(moved, (count, moved.shape[1]))

    def square(matrix: np.ndarray) -> np.ndarray:
        return pad_to(matrix, (count, count))

    own = assumed.treatments
    means = None if own.means is None else of_coefficients(own.means)
    treatments = Treatments(means, own.terms, tuple(map(square, own.relationships)))
    projection = assumed.projection
    if projection is None:
        return AnalysisModel(model, treatments, None)
    if projection.estimator is None:
        projection = replace(projection, rows=square(projection.rows))
    elif projection.to_effects is None:
        rows = of_coefficients(projection.rows)
        projection = replace(projection, rows=rows, estimator=model.system().estimator(rows))
    else:
        rows = of_coefficients(projection.rows)
        estimator = model.system().variance_estimator(scipy.sparse.csr_array(rows))
        projection = replace(projection, rows=rows, estimator=estimator, to_effects=square(projection.to_effects))
    observed = pad_to(projection.observed, (count,))
    projection = replace(projection, from_effects=square(projection.from_effects), observed=observed)
    return AnalysisModel(model, treatments, projection)
