"""One replicate of a study: it is drawn, analysed by each estimator, and compared with the truth."""

import functools
import operator
from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxblock.core.likelihood.simulation import Sampler, draw_generalised, parts_of_draw
from jaxblock.core.linalg.arrays import STATIC, Array, pytree
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.effort import Effort
from jaxblock.studies.estimators import AnalysisModel, ReplicateAnalysis, StudyMethod, analyse, groups
from jaxblock.studies.generalised import analyse_generalised
from jaxblock.studies.measures import Figures, Replicate, Scenario, for_each_set, measure, paired
from jaxblock.studies.moments import Column
from jaxblock.studies.projection import Projection

MISSING_STREAM = 2**31  # `draw` splits a replicate's key into streams numbered from 0
Statistic = Callable[[Replicate], Array]


class StudyTask(NamedTuple):
    """Static."""

    estimators: tuple[StudyMethod, ...]
    baseline: StudyMethod
    samplers: tuple[Sampler, ...]
    statistics: tuple[tuple[str, Statistic], ...]
    keep: bool
    mesh: Mesh
    fingerprint: str  # of the user's functions, so that one whose constants have changed is compiled again
    random_treatments: tuple[int, ...] = ()  # the terms of the true model that are their effects
    with_accuracy: bool = False
    null_set: int | None = None  # of a generalised model: which set of effects is all zeros
    group_size: int = 1  # replicates in a block, which are mapped and summed together
    capacity: int = 1  # the most blocks that a device takes in one call
    tiled: bool = False  # for a TPU
    effort: Effort = Effort.FULL


class PlannedTrial(NamedTuple):
    truth: MixedModel
    treatment: Array
    assumed: dict[str, AnalysisModel]
    mean: Array  # of each plot, beside the effects of its treatment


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


class SimulatedTrial(NamedTuple):
    """One replicate, before the effects of fixed treatments."""

    key: Array
    params: Array  # of the true model
    parts: Array  # the sum of each plot's mean and random effects
    residuals: Array
    treatments: Array  # their effects, if they are random; else zeros
    plots: Array  # flags of those that are not lost


Measured = tuple[Figures, Array]  # with a row of fields for each set of effects


def _drawn(task: StudyTask, trial: PlannedTrial, scenario: Scenario, number: Array) -> SimulatedTrial:
    key = jax.random.fold_in(jax.random.wrap_key_data(scenario.key, impl="threefry2x32"), number)
    params = jnp.array([scenario.params[name] for name in trial.truth.covariance.parameters], float)
    *parts, residuals = parts_of_draw(key, trial.truth, params, task.samplers)
    treatments = jnp.zeros(scenario.effects.shape[1], residuals.dtype)
    if task.random_treatments:
        treatments = treatments.at[trial.treatment].set(sum(parts[index] for index in task.random_treatments))
    chances = jax.random.uniform(jax.random.fold_in(key, np.uint32(MISSING_STREAM)), residuals.shape)
    return SimulatedTrial(key, params, sum(parts, trial.mean), residuals, treatments, chances >= scenario.missing)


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
    of_replicate = functools.partial(_fields, task, trial.truth.covariance.reported_names)
    fields = for_each_set(of_replicate, errors, projection, scenario, test, noise, trial.treatment)
    figures |= {(name, ""): fields[:, index] for index, (name, _) in enumerate(task.statistics)}
    return figures, jnp.concatenate([jnp.full((len(fields), 1), errors.outcome, noise.dtype), fields], 1)


def _of_gaussian(
    task: StudyTask, trial: PlannedTrial, scenario: Scenario, drawn: SimulatedTrial
) -> dict[str, Measured]:
    assumed = trial.assumed
    treatments = len(drawn.treatments)
    y = noise = drawn.parts + drawn.residuals
    if any(each.projection is None for each in assumed.values()):
        assumed = {kind: each.keeping(drawn.plots, trial.treatment, treatments) for kind, each in assumed.items()}
        noise, y = jnp.where(drawn.plots, noise, jnp.nan), jnp.where(drawn.plots, noise, 0)
    noise = noise - drawn.treatments[trial.treatment]
    measured: dict[str, Any] = {}
    # Of a baseline that is not reported, the compiler keeps only the squared errors.
    for group in groups(task.estimators) + [(task.baseline,)] * (task.baseline not in task.estimators):
        kind = group[0].model
        found = analyse(group, trial.assumed[kind], assumed[kind], y, scenario.params)
        projection = assumed[kind].projection
        assert projection is not None
        if task.random_treatments:  # these effects were in the response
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

    def of_set(own: tuple[Array, Array]) -> dict[str, Measured]:
        effects, means = own
        eta = drawn.parts + (means - drawn.treatments)[trial.treatment]
        y = jnp.where(drawn.plots, draw_generalised(drawn.key, trial.truth, drawn.params, eta), jnp.nan)
        alone = scenario._replace(effects=effects[None], means=means[None])
        measured = {}
        for method in dict.fromkeys((*task.estimators, task.baseline)):
            assumed = trial.assumed[method.model]
            projection, found = analyse_generalised(method, assumed, y, trial.treatment, len(means), scenario.params)
            errors = found._replace(estimates=found.estimates - projection.from_effects @ effects)
            figures, fields = _judged(task, trial, method, alone, y - means[trial.treatment], projection, errors)
            measured[method.name] = jax.tree.map(jnp.squeeze, figures), fields[0]
        return measured

    found = jax.lax.map(of_set, (effects, means))
    measured = jax.tree.map(lambda leaf: leaf[:sets], found)
    for name, (figures, _) in measured.items():
        figures["f_size", ""] = found[name][0]["f_power", ""][null]
    return measured


def replicate(task: StudyTask, trial: PlannedTrial, scenario: Scenario, number: Array) -> Measurements:
    drawn = _drawn(task, trial, scenario, number)
    sets = len(scenario.effects)
    if task.random_treatments:
        scenario = scenario._replace(
            effects=(drawn.treatments - drawn.treatments.mean())[None], means=drawn.treatments[None]
        )
    measured = (_of_gaussian if trial.truth.family is None else _of_generalised)(task, trial, scenario, drawn)
    names = [each.name for each in task.estimators]
    baseline = measured[task.baseline.name][0]
    columns = {
        (name, quantity, target): jnp.broadcast_to(value, sets).astype(drawn.parts.dtype)
        for name in names
        for (quantity, target), value in (measured[name][0] | paired(measured[name][0], baseline)).items()
    }
    kept = jnp.stack([measured[name][1] for name in names]) if task.keep else None
    return Measurements(jnp.stack(list(columns.values())), kept, tuple(columns))
