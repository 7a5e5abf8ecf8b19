"""The compiled program that fits one chunk of a batch."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.estimation.estimate import estimate
from jaxblock.inference.effects import coefficient_covariance
from jaxblock.inference.estimability import estimable_coefficients
from jaxblock.inference.inference import Inference
from jaxblock.inference.tables import LinearFunctions, Requests, Tables, tables
from jaxblock.linalg.arrays import Array
from jaxblock.objectives.problem import Options
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.effort import Effort
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import Fittable
from jaxblock.systems.spectral import tridiagonal
from jaxblock.systems.spectral.missing_plots import CompleteDesign


class Task(NamedTuple):
    """Static."""

    options: Options
    group_size: int  # fits that are mapped together
    masked: bool  # NaN marks a missing plot, so each row has a design of its own
    coefficients: bool
    tridiagonal: bool  # that form may be used; a row that it does not suit comes back as NOT_FINITE
    effort: Effort = Effort.FULL


class Fitted(NamedTuple):
    params: Array
    loglik: Array
    status: Array
    iterations: Array
    cut_short: Array
    coef: Array | None
    std_errors: Array | None
    tables: Tables | None = None


@functools.partial(compiled, static=(0,))
def fit_chunk(
    task: Task,
    model: MixedModel,
    y: Array,
    origins: Array | None,
    start: Array,
    limit: Array,
    requests: Requests | None = None,
    complete: CompleteDesign | None = None,
    missing: Array | None = None,
    functions: LinearFunctions | None = None,
) -> Fitted:
    """`y` is (chunk, n). The responses are `y + origins`, kept apart so that float32 can hold them.

    With the `complete` design, each row lists its `missing` plots, and its likelihood is a correction to that design's.
    Given `functions`, each row has its own in place of those of the `requests`.
    """

    def fit_row(
        model: MixedModel, y: Array, origin: Array | None, missing: Array | None, functions: LinearFunctions | None
    ) -> Fitted:
        y = y if model.offset is None else y - model.offset
        model = model.keeping(~jnp.isnan(y)) if task.masked else model
        if origin is not None:
            spans_constant = (model.fixed.effects[0].codes >= 0).any()
            y, origin = jnp.where(spans_constant, y, y + origin), spans_constant * origin
        model, system = model.rebased(standardised=True), None
        if complete is not None:
            fittable: Fittable = complete.without(missing, y, task.tridiagonal)
        elif task.tridiagonal:
            fittable = tridiagonal.of_design(model, y)
        else:
            fittable = system = model.system()
        found = estimate(model, fittable, y, task.options, start, limit)
        params = model.covariance.converted(found.params, standardised=False)
        fitted = Fitted(params, found.loglik, found.status, found.iterations, found.cut_short, None, None)
        if system is None or not (task.coefficients or requests):
            return fitted
        inference = Inference.traced(model, system, found, y, task.options.restricted)
        coef, errors = _coefficients(inference, origin) if task.coefficients else (None, None)
        if requests is not None:
            own = requests if functions is None else replace(requests, functions=functions)
            fitted = fitted._replace(tables=tables(own, inference, origin))
        return fitted._replace(coef=coef, std_errors=errors)

    def fit_group(rows: tuple[Any, ...]) -> Fitted:
        models, *others = rows
        if task.group_size == 1:
            return fit_row(model if models is None else models, *others)
        return jax.vmap(fit_row, (None if models is None else 0, 0, 0, 0, 0))(
            model if models is None else models, *others
        )

    rows, shape = (
        (model if model.present.ndim > 1 else None, y, origins, missing, functions),
        (task.group_size,) * (task.group_size > 1),
    )
    fitted = jax.lax.map(
        fit_group, jax.tree.map(lambda leaf: leaf.reshape(len(y) // task.group_size, *shape, *leaf.shape[1:]), rows)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(len(y), *leaf.shape[1 + len(shape) :]), fitted)


def _coefficients(inference: Inference, origin: Array | None) -> tuple[Array, Array]:
    model, system, y = inference.model, inference.system, inference.y
    least_squares, to_user = system.least_squares, model.fixed.coefficients
    coef = to_user(inference.effects[0])
    if origin is not None:
        # The coefficients of a constant are nearly always 0 and 1, and their rounding must not be multiplied up.
        unit = to_user(least_squares.coefficients(jnp.ones_like(y)))
        coef += origin * jnp.where(jnp.abs(unit - unit.round()) < 1e-4, unit.round(), unit)
    errors = jnp.sqrt(coefficient_covariance(model, inference.covariance(system.estimator())).diagonal())
    known = estimable_coefficients(model, least_squares)
    return jnp.where(known, coef, jnp.nan), jnp.where(known, errors, jnp.nan)
