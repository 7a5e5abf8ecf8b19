"""The means, tests and predictions of one row of a batch."""

import itertools
import operator
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp

from jaxblock.core.inference import small_sample
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.core.inference.inference import Individuals, Inference
from jaxblock.core.inference.small_sample import Uncertainty
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Scalar, Vector, pytree


class LinearFunctions(NamedTuple):
    """Of the working coefficients. Rows of a batch may differ in them, and not in their shapes."""

    means: tuple[Matrix, ...]
    offsets: tuple[Vector, ...]  # a known part of each mean; NaN for one that the row cannot estimate
    tests: tuple[Matrix, ...]  # each is linearly independent functions, and then rows of zeros


@pytree
class Requests:
    functions: LinearFunctions
    blups: tuple[Individuals, ...]
    ddf: str = field(metadata=STATIC)


class Tables(NamedTuple):
    means: list[tuple[Array, ...]]  # estimates, errors and degrees of freedom
    tests: list[tuple[Array, ...]]  # F and its denominator degrees of freedom, and then its numerator's
    blups: list[tuple[Array, ...]]  # estimates and errors
    heritabilities: list[Array]  # of those terms that have levels to be `compared`
    rank: Array  # of the row's fixed effects


def tables(requests: Requests, inference: Inference, origin: Scalar | None = None) -> Tables:
    """`origin` was taken from the response, and is added to the means."""
    functions = requests.functions
    found = Tables([], [], [], [], inference.system.least_squares.active.sum())
    if functions.means or functions.tests:
        estimates, negligible = inference.effects[0], inference.negligible_variance
        of_means, of_tests = _uncertainties(functions, inference, requests.ddf)
        for rows, offset, variances in zip(functions.means, functions.offsets, of_means, strict=True):
            errors, df = small_sample.errors_and_df(variances, negligible)
            means = rows @ estimates + offset + (0 if origin is None else origin)
            means = jnp.where(is_estimable(inference.along_infinite_gaps(rows)), means, jnp.nan)
            found.means.append(tuple(jnp.where(jnp.isnan(means), jnp.nan, each) for each in (means, errors, df)))
        for rows, matrices in zip(functions.tests, of_tests, strict=True):
            is_tested = (rows != 0).any(1)
            test = small_sample.f_statistic(rows @ estimates, matrices, requests.ddf, negligible, is_tested)
            has_test = is_tested.any() & is_estimable(inference.along_infinite_gaps(rows)).all()
            found.tests.append((*(jnp.where(has_test, each, jnp.nan) for each in test), is_tested.sum()))
    for individuals in requests.blups:
        predictions = inference.predictions(individuals, inference.effects[0])
        found.blups.append((predictions.estimates, jnp.sqrt(predictions.error_variances)))
        if individuals.compared is not None:
            prior, error = inference.semivariances(individuals, predictions.error_variances)
            found.heritabilities.append(jnp.where(prior > 0, 1 - error / prior, 0))  # Cullis's
    return found


def _uncertainties(
    functions: LinearFunctions, inference: Inference, ddf: str
) -> tuple[list[Uncertainty], list[Uncertainty]]:
    """The variances of each set of means, and the covariance matrix of each hypothesis."""
    if functions.means:
        whole = inference.coefficient_uncertainty(ddf)
        return [whole.variances_of(rows) for rows in functions.means], [
            whole.matrices_of(rows) for rows in functions.tests
        ]
    # The hypotheses are fewer than the coefficients, and often far fewer.
    joint = inference.uncertainty_of(jnp.concatenate(functions.tests), ddf)
    ends = itertools.accumulate(map(len, functions.tests), initial=0)
    blocks = ((..., slice(*span), slice(*span)) for span in itertools.pairwise(ends))
    return [], [joint.map(operator.itemgetter(block)) for block in blocks]
