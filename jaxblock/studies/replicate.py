"""One replicate of a study: it is analysed by each estimator, and compared with the truth."""

import functools
import operator
from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxblock.core.linalg.arrays import STATIC, Array, pytree
from jaxblock.runtime.effort import Effort
from jaxblock.studies.drawing import Sampling, SimulatedTrial, Truth
from jaxblock.studies.estimators import AnalysisModel, ReplicateAnalysis, StudyMethod, analyse, groups
from jaxblock.studies.generalised import analyse_generalised, held_by, searches
from jaxblock.studies.measures import Figures, Replicate, Scenario, for_each_set, measure, paired
from jaxblock.studies.moments import Column
from jaxblock.studies.projection import Projection

Statistic = Callable[[Replicate], Array]


class StudyTask(NamedTuple):
    """Static."""

    estimators: tuple[StudyMethod, ...]
    baseline: StudyMethod
    sampling: Sampling | None  # None if another program draws the replicates
    statistics: tuple[tuple[str, Statistic], ...]
    keep: bool
    mesh: Mesh
    fingerprint: str  # of the user's statistics, so that one whose constants have changed is compiled again
    has_random_treatments: bool = False
    with_accuracy: bool = False
    null_set: int | None = None  # of a generalised model: which set of effects is all zeros
    group_size: int = 1  # replicates in a block, which are mapped and summed together
    capacity: int = 1  # the most blocks that a device takes in one call
    tiled: bool = False  # for a TPU
    effort: Effort = Effort.FULL


class PlannedTrial(NamedTuple):
    truth: Truth
    assumed: dict[str, AnalysisModel]


@pytree
class Measurements:
    values: Array  # (columns, sets) for a replicate; (3, columns, sets) for a block
    kept: Array | None  # (estimators, sets, fields) for each replicate
    columns: tuple[Column, ...] = field(metadata=STATIC)


def _fields(task: StudyTask, terms: list[str], replicate: Replicate) -> Array:
    """The user's statistics, and if replicates are kept the rest of a row, in the order that `results` names."""
    values = jnp.array([statistic(replicate) for _, statistic in task.statistics], replicate.y.dtype)
    if not task.keep:
        return values
    variances = [replicate.variances[term] for term in terms]
    test = [replicate.F, replicate.df, replicate.p_value]
    return jnp.concatenate([values, jnp.array([*variances, *test]), replicate.effects])


Measured = tuple[Figures, Array]  # with a row of fields for each set of effects


def _judged(
    task: StudyTask,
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
    figures, test = measure(errors, projection, scenario, may_vanish, task.with_accuracy)
    of_replicate = functools.partial(_fields, task, trial.truth.model.covariance.reported_names)
    fields = for_each_set(of_replicate, errors, projection, scenario, test, noise, trial.truth.treatment)
    figures |= {(name, ""): fields[:, index] for index, (name, _) in enumerate(task.statistics)}
    return figures, jnp.concatenate([jnp.full((len(fields), 1), errors.outcome, noise.dtype), fields], 1)


def _of_gaussian(
    task: StudyTask, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial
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
    task: StudyTask, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial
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
                figures, fields = _judged(task, trial, method, alone, noise, projection, errors)
                measured[method.name] = jax.tree.map(jnp.squeeze, figures), fields[0]
        return measured

    found = jax.lax.map(of_set, (effects, means, drawn.responses))
    measured = jax.tree.map(lambda leaf: leaf[:sets], found)
    for name, (figures, _) in measured.items():
        figures["f_size", ""] = found[name][0]["f_power", ""][null]
    return measured


def replicate(task: StudyTask, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial) -> Measurements:
    sets = len(scenario.effects)
    if task.has_random_treatments:
        centred = scenario.is_treatment * (drawn.treatments - drawn.treatments.sum() / scenario.is_treatment.sum())
        scenario = scenario._replace(effects=centred[None], means=drawn.treatments[None])
    measured = (_of_gaussian if trial.truth.model.family is None else _of_generalised)(task, trial, scenario, drawn)
    names = [each.name for each in task.estimators]
    baseline = measured[task.baseline.name][0]
    columns = {
        (name, quantity, target): jnp.broadcast_to(value, sets).astype(drawn.responses.dtype)
        for name in names
        for (quantity, target), value in (measured[name][0] | paired(measured[name][0], baseline)).items()
    }
    kept = jnp.stack([measured[name][1] for name in names]) if task.keep else None
    return Measurements(jnp.stack(list(columns.values())), kept, tuple(columns))
