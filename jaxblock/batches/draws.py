"""Simulated responses, for a batch to fit."""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np

from jaxblock.core.likelihood.simulation import samplers, simulated
from jaxblock.core.linalg.arrays import Array, Params, PerPlot
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.effort import Effort
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.sizes import next_power

VALUES_AT_ONCE = 2**21
MOST_VALUES = 2e7  # more repay the compiler's full effort


class _DrawTask(NamedTuple):
    rows: int
    effort: Effort


@functools.partial(compiled, static=(0,), effort=operator.attrgetter("effort"))
def _drawn(task: _DrawTask, key: Array, model: MixedModel, params: Params, first: Array, mean: PerPlot) -> Array:
    return simulated(key, model, params, task.rows, samplers(model, "normal"), first, mean)


def draws(
    model: MixedModel, params: Params, mean: np.ndarray, seed: int, numbers: range, placement: Placement
) -> np.ndarray:
    """Those rows of `simulate`, in float64."""
    plots = len(model.present)
    rows = min(next_power(len(numbers), base=8), max(VALUES_AT_ONCE // plots, 1))
    task = _DrawTask(rows, Effort.SOME if len(numbers) * plots <= MOST_VALUES else Effort.FULL)
    result = np.empty((len(numbers), plots))
    with placement.scope():
        key = jax.random.key_data(jax.random.key(seed))
        model = jax.device_put(model)
        for start in range(0, len(numbers), rows):
            part = result[start : start + rows]
            part[:] = np.asarray(_drawn(task, key, model, params, np.uint32(numbers[start]), mean))[: len(part)]
    return result
