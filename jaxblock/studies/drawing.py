"""The random numbers of one replicate. They depend on the seed and the replicate's number, and on nothing else."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.batches.kernel import each_row
from jaxblock.core.likelihood.simulation import Sampler, draw_generalised, parts_of_draw
from jaxblock.core.linalg.arrays import Array, Vector, summed
from jaxblock.core.systems.model import MixedModel
from jaxblock.studies.measures import Scenario

MISSING_STREAM = 2**31  # `draw` splits a replicate's key into streams numbered from 0


class Truth(NamedTuple):
    """What is simulated."""

    model: MixedModel  # its fixed effects are not used
    treatment: Array
    mean: Array  # of each row of the effects, beside the effects of its treatment


@dataclass(frozen=True)
class Drawing:
    """The first stage of a study. Its rows are the numbers of the replicates."""

    samplers: tuple[Sampler, ...]
    fingerprint: str  # of the user's samplers, so that one whose constants have changed is compiled again
    random_treatments: tuple[int, ...]  # the terms of the true model that are their effects
    adds_null_set: bool  # a generalised model's effects hold no set of zeros, from which to find the size of its test
    plots: int  # that the result is padded to
    treatments: int
    treated: int = 0  # the predictor that their effects are in

    def __call__(self, shared: tuple[Truth, Scenario], numbers: Vector, is_real: Vector) -> "SimulatedTrial":
        return each_row(lambda each: simulated_trial(self, *shared, each).padded(self.plots, self.treatments), numbers)


class SimulatedTrial(NamedTuple):
    responses: Array  # Gaussian: (plots,), before the effects of fixed treatments. Else (sets of effects, plots)
    treatments: Array  # their effects, if they are random; else zeros
    plots: Array  # flags of those that are not lost

    def padded(self, plots: int, treatments: int) -> "SimulatedTrial":
        def to_length(values: Array, length: int) -> Array:
            return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, length - values.shape[-1])])

        return SimulatedTrial(*map(to_length, self, (plots, treatments, plots)))


def survives_padding(truth: Truth, are_own_samplers: bool) -> bool:
    """Whether the draw for a padded layout begins with that for the exact one.

    That holds for our own continuous variates. Counts are drawn by rejection, which goes on until all plots have one.
    """
    return truth.model.family is None and are_own_samplers


def simulated_trial(drawing: Drawing, truth: Truth, scenario: Scenario, number: Array) -> SimulatedTrial:
    model = truth.model
    key = jax.random.fold_in(jax.random.wrap_key_data(scenario.key, impl="threefry2x32"), number)
    params = jnp.array([scenario.params[name] for name in model.covariance.parameters], float)
    *parts, residuals = parts_of_draw(key, model.on_rows(), params, drawing.samplers)
    treatments = jnp.zeros(scenario.effects.shape[1], residuals.dtype)
    if drawing.random_treatments:
        of_rows = summed(parts[index] for index in drawing.random_treatments)
        of_plots = model.predictors.of_plots(of_rows)[:, drawing.treated]
        treatments = treatments.at[truth.treatment].set(of_plots, mode="drop")
    chances = jax.random.uniform(jax.random.fold_in(key, np.uint32(MISSING_STREAM)), model.present.shape)
    plots = chances >= scenario.missing
    predictor = sum(parts, truth.mean)
    if model.family is None:
        return SimulatedTrial(predictor + residuals, treatments, plots)

    def of_set(means: Array) -> Array:
        effects = model.predictors.in_one((means - treatments)[truth.treatment], drawing.treated)
        return draw_generalised(key, model, params, predictor + effects)

    means = treatments[None] if drawing.random_treatments else scenario.means
    means = jnp.pad(means, ((0, int(drawing.adds_null_set)), (0, 0)))
    return SimulatedTrial(jax.lax.map(of_set, means), treatments, plots)
