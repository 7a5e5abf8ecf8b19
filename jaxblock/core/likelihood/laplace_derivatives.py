"""The derivatives of Laplace's approximation, at a point of the search.

A point holds the parameters of the random terms, then the family's, then the fixed effects that are searched. In place
of a dispersion it holds the reciprocal, which behaves as a variance does and is zero at the Poisson or binomial limit.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.families.observations import Observations
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.likelihood.laplace import Evaluated, Laplace
from jaxblock.core.linalg.arrays import (
    Matrix,
    Params,
    PerPlot,
    Scalar,
    Tree,
    Vector,
    map_in_batches,
    namespace,
    positive_or_one,
    summed,
)
from jaxblock.core.linalg.autodiff import second_order
from jaxblock.core.linalg.effects import cross, totals
from jaxblock.core.linalg.inverses import is_positive_definite
from jaxblock.core.systems.equations.base import Terms
from jaxblock.runtime.compilation import compiled_for_one_fit


def with_reciprocal(model: Observations, params: Params) -> Params:
    """From the parameters to their part of a point, or back."""
    if model.most_dispersion is None:
        return params
    return namespace(params).concatenate([params[:-1], 1 / params[-1:]])


def parts_of(laplace: Laplace, point: Vector) -> tuple[Params, Vector]:
    """The parameters, and the fixed effects."""
    count = len(laplace.system.model.parameters)
    return with_reciprocal(laplace.plots.observations, point[:count]), point[count:]


def minus_loglik(laplace: Laplace, point: Vector, guess: PerPlot) -> tuple[Scalar, Evaluated]:
    params, coefficients = parts_of(laplace, point)
    value, found = laplace.loglik(*laplace.split(params), coefficients, guess)
    return -value, found


class LaplaceExpansion(NamedTuple):
    """Of minus the log-likelihood, without its constant."""

    value: Scalar
    gradient: Vector
    information: Matrix  # a positive definite approximation, for the steps of a search
    curvature: Matrix | None  # what the second derivatives of G add to it
    squares: Vector  # g'ZGᵢZ'g for each parameter of the terms
    guess: PerPlot  # for the mode at a point nearby
    at_mode: Evaluated  # without its factor


@functools.partial(compiled_for_one_fit, static=(2,))
def expansion(laplace: Laplace, place: tuple[Vector, PerPlot], curved: bool) -> LaplaceExpansion:
    """At a point, with a guess at the mode. This is the one program of a search."""
    (point, guess), model = place, laplace.system.model
    own = int(model.of_terms.sum())

    def terms_at(values: Vector) -> Terms:
        return model.term_values(jnp.concatenate([values, point[own : len(model.parameters)]]))

    def value_at(terms: Terms, rest: Vector) -> tuple[Scalar, Evaluated]:
        params, coefficients = parts_of(laplace, jnp.concatenate([point[:own], rest]))
        value, found = laplace.loglik(terms, params[own:], coefficients, guess)
        return -value, found

    terms, pull_back = jax.vjp(terms_at, point[:own])
    (value, found), (slope, of_rest) = jax.value_and_grad(value_at, (0, 1), has_aux=True)(terms, point[own:])
    variates = jnp.zeros((len(guess), 0), guess.dtype)
    if own:
        variates = jax.jacfwd(lambda each: model.random_times(terms_at(each), found.score))(point[:own])
    curvature = None
    if curved and not model.linear:

        def tangent_plane(values: Vector) -> tuple[Scalar, tuple[()]]:
            return summed(jax.tree.leaves(jax.tree.map(jnp.vdot, slope, terms_at(values)))), ()

        curvature = second_order(tangent_plane, point[:own], laplace.system.cost.size)[2]
        curvature = jnp.pad(curvature, (0, len(point) - own))
    gradient = jnp.concatenate([*pull_back(slope), of_rest])
    information = _information(laplace, point, terms, found, variates)
    random_part = found.mode.eta - laplace.known_part(parts_of(laplace, point)[1])
    return LaplaceExpansion(
        value, gradient, information, curvature, found.score @ variates, random_part, found._replace(factor=None)
    )


def _information(laplace: Laplace, point: Vector, terms: Terms, found: Evaluated, variates: Matrix) -> Matrix:
    """The information of the working linear model, whose weights are W. It leaves out how W itself changes.

    For the terms it is the average information, from the working `variates` ZGᵢZ'g. For the other parameters it is
    the information given the random effects, less what those explain.
    """
    system, plots, eta = laplace.system, laplace.plots, found.mode.eta
    observations, own = plots.observations, variates.shape[1]
    coordinates = point[own : len(system.model.parameters)]

    def log_densities(each: Vector) -> PerPlot:
        return plots.log_densities(eta, with_reciprocal(observations, each))

    def observed() -> Matrix:
        crossed, direct = jnp.zeros((len(eta), 0), eta.dtype), jnp.zeros((0, 0), eta.dtype)
        if len(coordinates):
            crossed = -jax.jacfwd(lambda each: plots.score(eta, with_reciprocal(observations, each)))(coordinates)
            direct = -jax.jacfwd(jax.jacfwd(lambda each: log_densities(each).sum()))(coordinates)
        return _given_weights(laplace, terms, found.weights, found.factor, variates, crossed, direct)

    if observations.is_log_concave and (isinstance(observations.family, Ordinal) or not len(coordinates)):
        return observed()
    weights, factor = found.weights, found.factor
    if not observations.is_log_concave:
        weights = plots.safe_weights(eta, with_reciprocal(observations, coordinates))
        factor = system.factorise_weighted(terms, weights)[1]
    # Far from its estimate the second derivative in a dispersion has either sign, so the squared scores stand for it.
    scores = jax.jacfwd(log_densities)(coordinates) if len(coordinates) else plots.y[:, None][:, :0]
    direct = scores.T @ (scores / positive_or_one(plots.frequencies)[:, None])
    safe = _given_weights(
        laplace, terms, weights, factor, variates, jnp.zeros((len(eta), len(direct)), eta.dtype), direct
    )
    if observations.most_dispersion is not None and observations.predictors.are_plain:
        return safe  # the mean and such a dispersion are nearly orthogonal
    return _where_positive(observed(), safe, own)


def _where_positive(observed: Matrix, safe: Matrix, own: int) -> Matrix:
    """The part of the observed information that is not of the terms, as far as it stays positive definite."""
    of_others, safe_of_others = observed[own:, own:], safe[own:, own:]
    is_silent = jnp.diag(safe_of_others.diagonal() <= 0)
    shares = jnp.array([1, 0.9, 0.5, 0], safe.dtype)

    def blend(share: Scalar) -> Matrix:
        return share * of_others + (1 - share) * safe_of_others

    is_positive = jax.vmap(lambda share: is_positive_definite(blend(share) - 0.01 * safe_of_others + is_silent))(shares)
    return jnp.asarray(safe).at[own:, own:].set(blend((shares * is_positive).max()))


def _given_weights(
    laplace: Laplace, terms: Terms, weights: PerPlot, factor: Tree, variates: Matrix, of_family: Matrix, direct: Matrix
) -> Matrix:
    """`of_family` is the information between each row and the family's parameters, and `direct` that among those."""
    system, fixed, own = laplace.system, laplace.searched, variates.shape[1]
    weighted = weights[:, None] * variates
    sums = totals(system.all_effects, jnp.concatenate([weighted, of_family], 1))
    sums = jnp.concatenate([sums, cross(system.all_effects, fixed, weights)], 1)
    solve = functools.partial(system.solution, terms, factor)
    explained = map_in_batches(solve, sums.T, len(sums)) @ sums
    crossed = totals(fixed, of_family)
    of_others = jnp.block([[direct, crossed.T], [crossed, cross(fixed, fixed, weights)]]) - explained[own:, own:]
    of_terms = (variates.T @ weighted - explained[:own, :own]) / 2
    return jax.scipy.linalg.block_diag(of_terms, of_others)


class Curvature(NamedTuple):
    hessian: Matrix  # of minus the log-likelihood
    slopes: Matrix  # of the fixed effects that are integrated over, in the point


@compiled_for_one_fit
def curvature(laplace: Laplace, point: Vector, guess: PerPlot) -> Curvature:
    def first(point: Vector) -> tuple[Vector, Vector]:
        gradient, found = jax.grad(minus_loglik, 1, has_aux=True)(laplace, point, guess)
        return gradient, found.mode.integrated

    along = jax.linearize(first, point)[1]
    units = np.eye(len(point), dtype=point.dtype)
    hessian, slopes = map_in_batches(along, jnp.asarray(units), 4 * laplace.system.cost.size)
    return Curvature((hessian + hessian.T) / 2, slopes.T)


@compiled_for_one_fit
def at_mode(laplace: Laplace, point: Vector, guess: PerPlot) -> Evaluated:
    params, coefficients = parts_of(laplace, point)
    return laplace.mode(*laplace.split(params), laplace.known_part(coefficients), guess)._replace(factor=None)
