"""One replicate of a study: it is analysed by each estimator, and compared with the truth."""

import functools
import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.batches.kernel import each_row
from jaxblock.core.linalg.arrays import STATIC, Array, Vector, pytree
from jaxblock.studies.drawing import SimulatedTrial, Truth
from jaxblock.studies.estimators import AnalysisModel, ReplicateAnalysis, StudyMethod, analyse, groups
from jaxblock.studies.generalised import analyse_generalised, held_by, searches
from jaxblock.studies.measures import Figures, Replicate, Scenario, as_replicate, measure, paired
from jaxblock.studies.moments import Column
from jaxblock.studies.projection import Projection


class PlannedTrial(NamedTuple):
    truth: Truth
    assumed: dict[str, AnalysisModel]


@pytree
class Analysed:
    """Of one replicate, or with a leading axis of them."""

    values: Array  # (columns, sets)
    outcomes: Array  # (estimators, sets)
    replicates: Replicate | None  # with the same two axes, if they are kept or have statistics
    columns: tuple[Column, ...] = field(metadata=STATIC)


@dataclass(frozen=True)
class Analysing:
    """The large stage of a study, which layouts share."""

    estimators: tuple[StudyMethod, ...]
    baseline: StudyMethod
    statistics: tuple[str, ...]  # their columns are filled by the next stage
    keep: bool
    has_random_treatments: bool
    with_accuracy: bool
    fraction: float | None  # of the treatments that are selected
    null_set: int | None  # of a generalised model: which set of effects is all zeros

    def __call__(self, shared: tuple[PlannedTrial, Scenario], drawn: SimulatedTrial, is_real: Vector) -> Analysed:
        return each_row(functools.partial(_analysed, self, *shared), drawn)


class Measured(NamedTuple):
    """By one estimator."""

    figures: Figures
    outcomes: Array  # for each set of effects
    replicates: Replicate | None


def _judged(
    task: Analysing,
    trial: PlannedTrial,
    method: StudyMethod,
    scenario: Scenario,
    noise: Array,
    projection: Projection,
    errors: ReplicateAnalysis,
) -> Measured:
    """`errors` has the estimates less the true effects, and `noise` is the response less those."""
    covariance, may_vanish = trial.assumed[method.model].model.covariance, None
    is_predicted = projection.estimator is None
    if method.method != "known" or is_predicted:
        kinds = zip(covariance.parameters.items(), covariance.is_error_variance, strict=True)
        may_vanish = [name for (name, each), is_error in kinds if each.kind == "variance" and not is_error]
    figures, test = measure(errors, projection, scenario, may_vanish, task.with_accuracy, task.fraction)
    figures |= {(name, ""): jnp.array(jnp.nan) for name in task.statistics}
    is_seen = task.keep or task.statistics
    replicates = as_replicate(errors, projection, scenario, test, noise, trial.truth.treatment) if is_seen else None
    return Measured(figures, jnp.full(len(scenario.effects), errors.outcome), replicates)


def _of_gaussian(
    task: Analysing, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial
) -> dict[str, Measured]:
    assumed = trial.assumed
    treatments = len(drawn.treatments)
    y = noise = drawn.responses
    if any(each.projection is None for each in assumed.values()):
        assumed = {kind: each.keeping(drawn.plots, trial.truth.treatment, treatments) for kind, each in assumed.items()}
        noise, y = jnp.where(drawn.plots, noise, jnp.nan), jnp.where(drawn.plots, noise, 0)
    noise = noise - drawn.treatments[trial.truth.treatment]
    measured: dict[str, Any] = {}
    # Of a baseline that is not reported, the compiler keeps only the squared errors.
    for group in groups(task.estimators) + [(task.baseline,)] * (task.baseline not in task.estimators):
        kind = group[0].model
        found = analyse(group, trial.assumed[kind], assumed[kind], y, scenario.params)
        projection = assumed[kind].projection
        assert projection is not None
        if task.has_random_treatments:  # these effects were in the response
            found = found._replace(estimates=found.estimates - projection.from_effects @ drawn.treatments)
        together = jax.vmap(functools.partial(_judged, task, trial, group[0], scenario, noise, projection))(found)
        measured |= {each.name: jax.tree.map(operator.itemgetter(index), together) for index, each in enumerate(group)}
    return measured


def _of_generalised(
    task: Analysing, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial
) -> dict[str, Measured]:
    """Each set of effects has a response and a fit of its own. The size of the test comes from a set of zeros."""
    sets = len(scenario.effects)
    null = task.null_set
    effects, means = scenario.effects, scenario.means
    if null is None:
        null = sets
        effects = jnp.pad(effects, ((0, 1), (0, 0)))
        means = jnp.pad(means, ((0, 1), (0, 0)))

    def of_set(own: tuple[Array, Array, Array]) -> dict[str, Measured]:
        effects, means, responses = own
        y = jnp.where(drawn.plots, responses, jnp.nan)
        alone = scenario._replace(effects=effects[None], means=means[None])
        measured = {}
        for group in searches((*task.estimators, task.baseline)):
            assumed, restricted = trial.assumed[group[0].model], group[0].method == "reml"
            fit = functools.partial(analyse_generalised, restricted, assumed, trial.truth.treatment, len(means), y)
            fitted = jax.lax.map(fit, jnp.stack([held_by(each, assumed.model, scenario.params) for each in group]))
            for index, method in enumerate(group):
                projection, found = jax.tree.map(operator.itemgetter(index), fitted)
                errors = found._replace(estimates=found.estimates - projection.from_effects @ effects)
                noise = y - means[trial.truth.treatment]
                judged = _judged(task, trial, method, alone, noise, projection, errors)
                measured[method.name] = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, judged)
        return measured

    found = jax.lax.map(of_set, (effects, means, drawn.responses))
    measured = jax.tree.map(lambda leaf: leaf[:sets], found)
    for name, own in measured.items():
        own.figures["f_size", ""] = found[name].figures["f_power", ""][null]
    return measured


def _analysed(task: Analysing, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial) -> Analysed:
    sets = len(scenario.effects)
    if task.has_random_treatments:
        centred = scenario.is_treatment * (drawn.treatments - drawn.treatments.sum() / scenario.is_treatment.sum())
        scenario = scenario._replace(effects=centred[None], means=drawn.treatments[None])
    measured = (_of_gaussian if trial.truth.model.family is None else _of_generalised)(task, trial, scenario, drawn)
    reported = {each.name: measured[each.name] for each in task.estimators}
    baseline = measured[task.baseline.name].figures
    columns = {
        (name, quantity, target): jnp.broadcast_to(value, sets).astype(drawn.responses.dtype)
        for name, own in reported.items()
        for (quantity, target), value in (own.figures | paired(own.figures, baseline)).items()
    }
    outcomes = jnp.stack([own.outcomes for own in reported.values()])
    replicates = jax.tree.map(lambda *each: jnp.stack(each), *(own.replicates for own in reported.values()))
    return Analysed(jnp.stack(list(columns.values())), outcomes, replicates, tuple(columns))
