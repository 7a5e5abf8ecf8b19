"""What is done with each row of a batch: it is fitted, and its tables are inferred."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp

from jaxblock.batches.kernel import each_row
from jaxblock.core.inference.effects import coefficient_covariance
from jaxblock.core.inference.inference import Inference
from jaxblock.core.inference.tables import LinearFunctions, Requests, Tables, tables
from jaxblock.core.linalg.arrays import Array, Params, PerPlot, Scalar, Vector
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.core.solvers.maximise import maximise
from jaxblock.core.solvers.objectives.choice import objective_for
from jaxblock.core.solvers.objectives.problem import USUAL_LIMIT, Options
from jaxblock.core.solvers.objectives.protocol import ModelObjective
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Fittable
from jaxblock.core.systems.spectral import tridiagonal
from jaxblock.core.systems.spectral.missing_plots import CompleteDesign


class Fitted(NamedTuple):
    params: Array
    loglik: Array
    status: Array
    iterations: Array
    cut_short: Array
    coef: Array | None
    std_errors: Array | None
    tables: Tables | None = None


class Shared(NamedTuple):
    """What all rows have in common."""

    model: MixedModel | None  # None if each has its own
    start: Array | None
    limit: Array  # on iterations
    requests: Requests | None = None
    complete: CompleteDesign | None = None  # if each row's likelihood is a correction to this design's


class PerRow(NamedTuple):
    """With a leading axis of rows."""

    model: MixedModel | None
    y: Array
    origin: Array | None = None  # the response is `y + origin`, kept apart so that float32 can hold it
    functions: LinearFunctions | None = None  # in place of those of the requests
    weights: Array | None = None  # in place of those of the model


@dataclass(frozen=True)
class Fitting:
    """The stage of a batch."""

    options: Options
    masked: bool = False  # NaN marks a missing plot, so each row has a design of its own
    coefficients: bool = False
    tridiagonal: bool = False  # that form may be used; a row that it does not suit comes back as NOT_FINITE
    most_missing: int = 0  # the most missing plots in a row that is a correction to the complete design

    def __call__(self, shared: Shared, rows: PerRow, is_real: Vector) -> Fitted:
        return each_row(functools.partial(_fit_row, self, shared), rows)


def fit(
    model: MixedModel,
    y: PerPlot,
    options: Options,
    system: Fittable | None = None,
    start: Params | None = None,
    limit: Scalar | int = USUAL_LIMIT,
) -> tuple[ModelObjective, Estimate]:
    """One row of a batch, or one replicate of a study. See `objective_for`."""
    objective = objective_for(model, y, options, start, system)
    return objective, maximise(objective, jnp.asarray(limit, jnp.int32))


def _fit_row(task: Fitting, shared: Shared, row: PerRow) -> Fitted:
    model = shared.model or row.model
    origin = row.origin
    assert model is not None
    model = model.with_weights(row.weights)
    y = model.less_offset(row.y)
    model = model.keeping(~jnp.isnan(y)) if task.masked else model
    if origin is not None:
        spans_constant = (model.fixed.effects[0].codes >= 0).any()
        y = jnp.where(spans_constant, y, y + origin)
        origin = spans_constant * origin
    model = model.rebased(standardised=True)
    quicker: Fittable | None = None
    if shared.complete is not None:
        missing = _listed(jnp.isnan(y) & model.present, task.most_missing)
        quicker = shared.complete.without(missing, y, task.tridiagonal)
    elif task.tridiagonal:
        quicker = tridiagonal.of_design(model, y)
    objective, found = fit(model, y, task.options, quicker, shared.start, shared.limit)
    params = jnp.where(jnp.isnan(found.loglik), jnp.nan, objective.all_parameters(found))
    fitted = Fitted(params, found.loglik, found.status, found.iterations, found.cut_short, None, None)
    if not (task.coefficients or shared.requests):
        return fitted
    inference = Inference(objective.at(found))
    coef, errors = _coefficients(inference, origin) if task.coefficients else (None, None)
    if shared.requests is not None:
        own = shared.requests if row.functions is None else replace(shared.requests, functions=row.functions)
        fitted = fitted._replace(tables=tables(own, inference, origin))
    return fitted._replace(coef=coef, std_errors=errors)


def _listed(flags: Array, most_missing: int) -> Array:
    """The first positions that are flagged, padded with -1. `nonzero` would scatter, which costs more."""
    counts = jnp.cumsum(flags, dtype=jnp.int32)
    positions = (counts <= jnp.arange(most_missing, dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)
    return jnp.where(positions < len(flags), positions, -1)


def _coefficients(inference: Inference, origin: Array | None) -> tuple[Array, Array]:
    model, system, y = inference.model, inference.system, inference.y
    least_squares, to_user = system.least_squares, model.fixed.coefficients
    coef = to_user(inference.effects[0])
    if origin is not None:
        # The coefficients of a constant are nearly always 0 and 1, and their rounding must not be multiplied up.
        unit = to_user(least_squares.coefficients(jnp.ones_like(y)))
        coef += origin * jnp.where(jnp.abs(unit - unit.round()) < 1e-4, unit.round(), unit)
    errors = jnp.sqrt(
        coefficient_covariance(model, inference.coefficient_uncertainty("asymptotic").covariance).diagonal()
    )
    known = inference.estimable_coefficients & ~jnp.isnan(inference.estimate.loglik)
    return jnp.where(known, coef, jnp.nan), jnp.where(known, errors, jnp.nan)
