"""The means, tests and predictions of one row of a batch."""

from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp

from jaxblock.inference import small_sample
from jaxblock.inference.inference import Individuals, Inference
from jaxblock.linalg.arrays import STATIC, Array, Matrix, pytree


@pytree
class Requests:
    means: tuple[Matrix, ...]  # functions of the working coefficients
    tests: tuple[Matrix, ...]  # the same, each set linearly independent
    blups: tuple[Individuals, ...]
    ddf: str = field(metadata=STATIC)


class Tables(NamedTuple):
    means: list[tuple[Array, ...]]  # estimates, errors and degrees of freedom
    tests: list[tuple[Array, ...]]  # F and its denominator degrees of freedom
    blups: list[tuple[Array, ...]]  # estimates and errors
    rank: Array  # of the row's fixed effects


def tables(requests: Requests, inference: Inference) -> Tables:
    found = Tables([], [], [], inference.system.least_squares.active.sum())
    if requests.means or requests.tests:
        estimates, negligible = inference.effects[0], inference.negligible_variance
        whole = inference.uncertainty(inference.system.estimator(), requests.ddf)
        for rows in requests.means:
            found.means.append((rows @ estimates, *small_sample.errors_and_df(whole.variances_of(rows), negligible)))
        for rows in requests.tests:
            found.tests.append(
                small_sample.f_statistic(rows @ estimates, whole.matrices_of(rows), requests.ddf, negligible)
            )
    for individuals in requests.blups:
        predictions = inference.predictions(inference.prediction(individuals))
        found.blups.append((predictions.estimates, jnp.sqrt(predictions.error_variances)))
    return found
