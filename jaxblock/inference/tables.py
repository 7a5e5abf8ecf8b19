"""Means, F tests and predictions at given estimates, as one pure function that can be mapped over a batch."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp

from jaxblock.inference import small_sample
from jaxblock.inference.small_sample import ADJUSTED, Uncertainty
from jaxblock.likelihood import derivatives
from jaxblock.likelihood.backends.interface import Backend, Estimator
from jaxblock.likelihood.loglik import working_response
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import STATIC, Array, Matrix, Params, PerPlot, Vector, pytree, segment_sum
from jaxblock.linalg.effects import spans


@pytree
class Predicted:
    """The levels of a random term, with those that have no plots."""

    term: int = field(metadata=STATIC)
    between: Matrix | None  # the kinship of all levels with the trial's
    diagonal: Vector  # of the kinship among all levels


@pytree
class Requests:
    means: tuple[Matrix, ...]  # functions of the working coefficients
    tests: tuple[Matrix, ...]  # the same, each set linearly independent
    blups: tuple[Predicted, ...]
    ddf: str = field(metadata=STATIC)


def uncertainty_at(
    model: MixedModel,
    backend: Backend,
    estimator: Estimator,
    params: Params,
    y: PerPlot,
    free: Array,
    ddf: str,
    restricted: bool = True,
) -> Uncertainty:
    """Of the estimator's functions, allowing for the estimation of the parameters that are `free`."""
    response = working_response(model, backend, y)[0]
    working = params / model.covariance.units(response.scale)
    if ddf == "asymptotic":
        covariance = response.scale * estimator.covariance(estimator.values(working))
        return Uncertainty(covariance, covariance, jnp.zeros((0, *covariance.shape), covariance.dtype))
    kind = "observed" if ddf == "satterthwaite" else "expected"
    expansion = derivatives.expand(backend.density, response.data, working, restricted, True, curved=kind == "observed")
    root = small_sample.covariance_root(derivatives.information_matrices(expansion)[kind], free)
    return small_sample.uncertainty(estimator, working, root, ddf in ADJUSTED).map(lambda each: response.scale * each)


def tables(
    requests: Requests, model: MixedModel, backend: Backend, params: Params, y: PerPlot, pinned: Array, restricted: bool
) -> dict[str, Any]:
    """For each mean (estimate, error, df), for each test (F, df), and for each prediction (estimate, error)."""
    estimates, projected = backend.effects(params, y)
    found: dict[str, Any] = {"means": [], "tests": []}
    if requests.means or requests.tests:
        free = model.free & ~(pinned & (requests.ddf != "pbkrtest"))
        whole = uncertainty_at(model, backend, backend.estimator(), params, y, free, requests.ddf, restricted)
        found["means"] = [_means(rows, estimates, whole) for rows in requests.means]
        found["tests"] = [_test(rows, estimates, whole, requests.ddf) for rows in requests.tests]
    return found | {"blups": [_predicted(each, model, backend, params, projected) for each in requests.blups]}


def _means(rows: Matrix, estimates: Vector, whole: Uncertainty) -> tuple[Vector, Vector, Vector]:
    variances = whole.map(lambda each: (rows @ each * rows).sum(-1))
    return rows @ estimates, jnp.sqrt(variances.adjusted), small_sample.degrees_of_freedom(variances)


def _test(rows: Matrix, estimates: Vector, whole: Uncertainty, ddf: str) -> tuple[Array, Array]:
    return small_sample.f_statistic(rows @ estimates, whole.map(lambda each: rows @ each @ rows.T), ddf)


def _predicted(
    wanted: Predicted, model: MixedModel, backend: Backend, params: Params, projected: Vector
) -> tuple[Matrix, Matrix]:
    term, span = model.covariance.terms[wanted.term], spans(model.covariance.effects)[wanted.term]
    within = term.within_matrix(model.covariance.split(params)[wanted.term])
    to_user = jnp.eye(len(within), dtype=within.dtype) if term.to_user is None else term.to_user
    with_working = to_user @ within
    estimates = projected[span].reshape(term.effect.levels, -1) @ with_working.T
    prior = wanted.diagonal[:, None] * (with_working @ to_user.T).diagonal()
    if term.pedigree is not None:
        estimates = term.pedigree.product(segment_sum(estimates, term.level_rows, len(wanted.diagonal)))
        errors = jnp.linalg.diagonal(to_user @ backend.pedigree_errors(params, wanted.term) @ to_user.T)
    elif wanted.between is not None:
        estimates = wanted.between @ estimates
        errors = prior - backend.explained_variances(params, wanted.term, wanted.between, with_working)
    else:
        errors = prior - jnp.linalg.diagonal(
            with_working @ backend.term_precision(params, wanted.term, False) @ with_working.T
        )
    return estimates, jnp.sqrt(jnp.where(prior < 0, jnp.nan, jnp.maximum(errors, 0)))
