"""The compiled program that fits one chunk of a batch."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.inference.effects import coefficient_covariance
from jaxblock.inference.estimability import estimable_coefficients
from jaxblock.inference.tables import Requests, tables
from jaxblock.likelihood.backends import tridiagonal
from jaxblock.likelihood.backends.interface import Backend
from jaxblock.likelihood.backends.missing_plots import Complete
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array
from jaxblock.runtime.compilation import compiled
from jaxblock.solvers.problem import Options
from jaxblock.solvers.solution import estimate


class Task(NamedTuple):
    """Static."""

    options: Options
    group_size: int  # fits that are mapped together
    masked: bool  # NaN marks a missing plot, so each row has a design of its own
    coefficients: bool
    tridiagonal: bool  # that form may be used; a row that it does not suit comes back as NOT_FINITE


class Fitted(NamedTuple):
    params: Array
    loglik: Array
    status: Array
    iterations: Array
    cut_short: Array
    coef: Array | None
    std_errors: Array | None
    tables: Any = None  # see `inference.tables`; with the "rank" of the row's fixed effects


@functools.partial(compiled, static=(0,))
def fit_chunk(
    task: Task,
    model: MixedModel,
    y: Array,
    origins: Array | None,
    start: Array,
    limit: Array,
    requests: Requests | None = None,
    complete: Complete | None = None,
    missing: Array | None = None,
) -> Fitted:
    """`y` is (chunk, n). The responses are `y + origins`, kept apart so that float32 can hold them.

    With the `complete` design, each row lists its `missing` plots, and its likelihood is a correction to that design's.
    """

    def fit_row(model: MixedModel, y: Array, origin: Array | None, missing: Array | None) -> Fitted:
        y = y if model.offset is None else y - model.offset
        model = model.keeping(~jnp.isnan(y)) if task.masked else model
        if origin is not None:
            y = jnp.where((model.fixed.effects[0].codes >= 0).any(), y, y + origin)  # unless a constant is spanned
        backend: Any
        if complete is not None:
            backend = complete.without(missing, y, task.tridiagonal)
        else:
            backend = (
                tridiagonal.of_design(model.rebased(True), y) if task.tridiagonal else model.rebased(True).backend()
            )
        found = estimate(model, backend, y, task.options, start, limit)
        params, analysis = model.covariance.converted(found.params, True), None
        if requests is not None:
            analysis = tables(requests, model.rebased(True), backend, params, y, found.pinned, task.options.restricted)
            analysis["rank"] = backend.least_squares.active.sum()
        fixed: tuple[Array | None, Array | None] = (None, None)
        if task.coefficients:
            fixed = _coefficients(model, backend, params, y, origin)
        return Fitted(found.params, found.loglik, found.status, found.iterations, found.cut_short, *fixed, analysis)

    def fit_group(rows: tuple[Any, ...]) -> Fitted:
        models, *others = rows
        if task.group_size == 1:
            return fit_row(model if models is None else models, *others)
        return jax.vmap(fit_row, (None if models is None else 0, 0, 0, 0))(model if models is None else models, *others)

    rows, shape = (
        (model if model.present.ndim > 1 else None, y, origins, missing),
        (task.group_size,) * (task.group_size > 1),
    )
    fitted = jax.lax.map(
        fit_group, jax.tree.map(lambda leaf: leaf.reshape(len(y) // task.group_size, *shape, *leaf.shape[1:]), rows)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(len(y), *leaf.shape[1 + len(shape) :]), fitted)


def _coefficients(
    model: MixedModel, backend: Backend, params: Array, y: Array, origin: Array | None
) -> tuple[Array, Array]:
    least_squares, to_user = backend.least_squares, model.fixed.coefficients
    coef = to_user(backend.effects(params, y)[0])
    if origin is not None:
        # The coefficients of a constant are nearly always 0 and 1, and their rounding must not be multiplied up.
        unit = to_user(least_squares.coefficients(jnp.ones_like(y)))
        coef += (
            least_squares.spans_constant * origin * jnp.where(jnp.abs(unit - unit.round()) < 1e-4, unit.round(), unit)
        )
    errors = jnp.sqrt(coefficient_covariance(model, backend, params).diagonal())
    known = estimable_coefficients(model, least_squares)
    return jnp.where(known, coef, jnp.nan), jnp.where(known, errors, jnp.nan)
