"""The compiled program that draws, fits and summarises one chunk of replicates on every device."""

import functools
import operator
from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxblock.likelihood.simulation import Sampler, parts_of_draw
from jaxblock.linalg.arrays import STATIC, Array, pytree
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.effort import Effort
from jaxblock.runtime.small_matrices import elementwise
from jaxblock.studies.estimators import Analysed, Assumed, Method, analyse, groups
from jaxblock.studies.measures import Figures, Replicate, Scenario, for_each_set, measure, paired
from jaxblock.studies.moments import Column, block_moments
from jaxblock.studies.processes import AXIS
from jaxblock.studies.projection import Projection
from jaxblock.systems.model import MixedModel

MISSING_STREAM = 2**31  # `draw` splits a replicate's key into streams numbered from 0
Statistic = Callable[[Replicate], Array]


class Task(NamedTuple):
    """Static."""

    estimators: tuple[Method, ...]
    baseline: Method
    samplers: tuple[Sampler, ...]
    statistics: tuple[tuple[str, Statistic], ...]
    keep: bool
    mesh: Mesh
    fingerprint: str  # of the user's functions, so that one whose constants have changed is compiled again
    random_treatments: tuple[int, ...] = ()  # the terms of the true model that are their effects
    with_accuracy: bool = False
    group_size: int = 1  # replicates in a block, which are mapped and summed together
    capacity: int = 1  # the most blocks that a device takes in one call
    tiled: bool = False  # for a TPU
    effort: Effort = Effort.FULL


class Trial(NamedTuple):
    truth: MixedModel
    treatment: Array
    assumed: dict[str, Assumed]
    mean: Array  # of each plot, beside the effects of its treatment


@pytree
class Recorded:
    values: Array  # (columns, sets) for a replicate; (3, columns, sets) for a block
    kept: Array | None  # (estimators, sets, fields) for each replicate
    columns: tuple[Column, ...] = field(metadata=STATIC)


def _fields(task: Task, terms: list[str], replicate: Replicate) -> Array:
    """The user's statistics, and if replicates are kept the rest of a row, in the order that `results` names."""
    values = jnp.array([statistic(replicate) for _, statistic in task.statistics], replicate.y.dtype)
    if not task.keep:
        return values
    variances = [replicate.variances[term] for term in terms]
    test = [replicate.F, replicate.df, replicate.p_value]
    return jnp.concatenate([values, jnp.array([*variances, *test]), replicate.effects])


def _replicate(task: Task, trial: Trial, scenario: Scenario, number: Array) -> Recorded:
    key = jax.random.fold_in(jax.random.wrap_key_data(scenario.key, impl="threefry2x32"), number)
    terms, (sets, treatments) = trial.truth.covariance.reported_names, scenario.effects.shape
    params = jnp.stack([scenario.params[name] for name in trial.truth.covariance.parameters])
    *parts, noise = parts_of_draw(key, trial.truth, params, task.samplers)
    noise, drawn = sum(parts, noise) + trial.mean, jnp.zeros(treatments, noise.dtype)
    if task.random_treatments:
        drawn = drawn.at[trial.treatment].set(sum(parts[index] for index in task.random_treatments))
        scenario = scenario._replace(effects=(drawn - drawn.mean())[None], means=drawn[None])
    assumed, y = trial.assumed, noise
    if any(each.projection is None for each in assumed.values()):
        plots = jax.random.uniform(jax.random.fold_in(key, np.uint32(MISSING_STREAM)), y.shape) >= scenario.missing
        assumed = {kind: each.keeping(plots, trial.treatment, treatments) for kind, each in assumed.items()}
        noise, y = jnp.where(plots, noise, jnp.nan), jnp.where(plots, noise, 0)

    def judge(may_vanish: list[str], projection: Projection, analysed: Analysed) -> tuple[Figures, Array]:
        if task.random_treatments:  # what is judged is the errors, and these effects were in the response
            analysed = analysed._replace(estimates=analysed.estimates - projection.from_effects @ drawn)
        figures, test = measure(analysed, projection, scenario, may_vanish, task.with_accuracy)
        fields = for_each_set(
            functools.partial(_fields, task, terms),
            analysed,
            projection,
            scenario,
            test,
            noise - drawn[trial.treatment],
            trial.treatment,
        )
        figures |= {(name, ""): fields[:, index] for index, (name, _) in enumerate(task.statistics)}
        return figures, jnp.concatenate([jnp.full((sets, 1), analysed.outcome, y.dtype), fields], 1)

    judged: dict[str, tuple[Figures, Array]] = {}
    # Of a baseline that is not reported, the compiler keeps only the squared errors.
    for group in groups(task.estimators) + [(task.baseline,)] * (task.baseline not in task.estimators):
        kind = group[0].model
        analysed = analyse(group, trial.assumed[kind], assumed[kind], y, scenario.params)
        projection = assumed[kind].projection
        assert projection is not None
        covariance = assumed[kind].model.covariance
        kinds = zip(covariance.parameters.items(), covariance.is_error_variance, strict=True)
        may_vanish = [name for (name, each), is_error in kinds if each.kind == "variance" and not is_error]
        together = jax.vmap(functools.partial(judge, may_vanish), (None, 0))(projection, analysed)
        judged |= {each.name: jax.tree.map(operator.itemgetter(index), together) for index, each in enumerate(group)}
    names, baseline = [each.name for each in task.estimators], judged[task.baseline.name][0]
    columns = {
        (name, quantity, target): jnp.broadcast_to(value, sets).astype(y.dtype)
        for name in names
        for (quantity, target), value in (judged[name][0] | paired(judged[name][0], baseline)).items()
    }
    kept = jnp.stack([judged[name][1] for name in names]) if task.keep else None
    return Recorded(jnp.stack(list(columns.values())), kept, tuple(columns))


@functools.partial(jax.jit, static_argnums=0)  # traced once, for its shapes and for the loop
def _block(task: Task, trial: Trial, scenario: Scenario, first: Array, stop: Array) -> Recorded:
    numbers = first + jnp.arange(task.group_size, dtype=jnp.uint32)
    found = jax.vmap(functools.partial(_replicate, task, trial, scenario))(numbers)
    values = jnp.where((numbers < stop)[:, None, None], found.values, jnp.nan)
    return Recorded(block_moments(values), found.kept, found.columns)


@functools.partial(compiled, static=(0,))
def run_chunk(task: Task, trial: Trial, scenario: Scenario, counters: Array) -> Recorded:
    """`counters` is (first, blocks, stop): each device in turn takes that many blocks of the replicates between.

    Results have a leading axis of devices × capacity. `blocks` is not static, so that one program, with one rounding,
    serves every size of chunk.
    """

    def on_device(trial: Trial, scenario: Scenario, counters: Array) -> Recorded:
        first, blocks, stop = counters

        def block(index: Array) -> Recorded:
            position = jax.lax.axis_index(AXIS).astype(jnp.uint32) * blocks + index
            return _block(task, trial, scenario, first + position * task.group_size, stop)

        def step(index: Array, results: Recorded) -> Recorded:
            return jax.tree.map(lambda whole, part: whole.at[index].set(part), results, block(index))

        shapes = jax.eval_shape(block, blocks)
        empty = jax.tree.map(lambda leaf: jnp.zeros((task.capacity, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(jnp.uint32(0), blocks, step, empty)

    sharded = jax.shard_map(
        elementwise(on_device) if task.tiled else on_device,
        mesh=task.mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )
    return sharded(trial, scenario, counters)
