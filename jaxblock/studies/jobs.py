"""From the cells of a study to the arrays and the programs that run them."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxblock.core.likelihood.simulation import samplers
from jaxblock.core.systems import choice
from jaxblock.runtime.fingerprints import digest
from jaxblock.runtime.placement import on_host
from jaxblock.studies import formulas
from jaxblock.studies.descriptions import OwnFunctions
from jaxblock.studies.drawing import Drawing, Truth
from jaxblock.studies.estimators import assumed_models, true_model
from jaxblock.studies.hypotheses import critical_series
from jaxblock.studies.measures import Scenario
from jaxblock.studies.plan import Cell, Layout
from jaxblock.studies.recording import Recording
from jaxblock.studies.replicate import Analysing, PlannedTrial
from jaxblock.studies.request import StudyRequest
from jaxblock.studies.sharing import sharing_programs
from jaxblock.studies.stages import Job
from jaxblock.studies.storage import canonical


def planned_trials(request: StudyRequest) -> list[PlannedTrial]:
    """For each cell. Those that differ only in their variances have one and the same."""
    methods = [*request.estimators, request.baseline]

    @functools.cache
    def trial(book: Layout, missing: float) -> PlannedTrial:
        if isinstance(book, formulas.ModelLayout):
            assumed = formulas.assumed_models(book, methods, request.models, missing)
            return PlannedTrial(Truth(choice.planned(book.truth.model, None), book.treatment, book.mean), assumed)
        assumed = assumed_models(book, [each.name for each in methods], missing > 0)
        return PlannedTrial(Truth(true_model(book), book.treatment, np.zeros(len(book.treatment))), assumed)

    with on_host():  # only the plan of a formula depends on how many plots are lost
        return [trial(cell.layout, cell.missing if request.models else cell.missing > 0) for cell in request.cells]


def jobs_of(
    request: StudyRequest,
    trials: list[PlannedTrial],
    functions: Mapping[Layout, OwnFunctions],
) -> list[Job]:
    pairs = zip(request.cells, trials, strict=True)
    jobs = [_job(request, cell, trial, functions[cell.layout]) for cell, trial in pairs]
    has_users_samplers = any(each.samplers for each in functions.values())
    return sharing_programs(jobs, request.replicates, not has_users_samplers)


def _job(request: StudyRequest, cell: Cell, trial: PlannedTrial, functions: OwnFunctions) -> Job:
    book, model = cell.layout, trial.truth.model
    own = request.layouts[book]
    null_set = None if model.family is None else _first_null(own.effects)
    drawing = Drawing(
        samplers=samplers(model, own.distributions),
        fingerprint=digest(canonical(functions.samplers)),
        random_treatments=book.random_treatments,
        adds_null_set=null_set is None,
        plots=len(book.treatment),
        treatments=len(book.treatments),
        treated=book.treated if isinstance(book, formulas.ModelLayout) else 0,
    )
    analysing = Analysing(
        estimators=request.estimators,
        baseline=request.baseline,
        statistics=tuple(request.statistics),
        keep=request.keep,
        has_random_treatments=bool(book.random_treatments),
        with_accuracy=bool(request.models),
        fraction=request.fraction,
        null_set=null_set,
    )
    recording = Recording(
        statistics=tuple(request.statistics.items()),
        fingerprint=digest(canonical(functions.statistics)),
        keep=request.keep,
        estimators=tuple(each.name for each in request.estimators),
        terms=tuple(model.covariance.reported_names),
        plots=drawing.plots,
        treatments=drawing.treatments,
    )
    return Job(drawing, analysing, recording, trial, _scenario(request, cell))


def _first_null(sets_of_effects: np.ndarray) -> int | None:
    """The place of a set in which every effect is zero."""
    return next((place for place, effects in enumerate(sets_of_effects) if not effects.any()), None)


def _scenario(request: StudyRequest, cell: Cell) -> Scenario:
    _, effects, contrasts, _ = request.layouts[cell.layout]
    alpha = request.alpha
    # A formula may hold values and structures in the response's own units, so it is not rescaled.
    has_formula = isinstance(cell.layout, formulas.ModelLayout)
    total = 1.0 if has_formula else sum(cell.variances.values())
    unit = math.sqrt(total)
    shares: dict[str, Any] = {term: value / total for term, value in cell.variances.items()}
    centred = (effects - effects.mean(1, keepdims=True)) / unit
    key = np.array(divmod(request.seed, 2**32), np.uint32)  # that of jax.random.key(seed)
    names = cell.layout.truth.model.covariance.parameters if isinstance(cell.layout, formulas.ModelLayout) else shares
    params = dict(zip(names, cell.layout.params(shares), strict=True))
    critical, is_treatment = critical_series(alpha), np.ones(effects.shape[1], bool)
    return Scenario(key, unit, shares, cell.missing, centred, effects, contrasts, alpha, critical, params, is_treatment)
