"""Generalised least squares at given parameters: the fixed effects, their covariance, and the BLUPs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.core.covariance.terms import Term, TermValues
from jaxblock.core.inference.estimability import estimable_coefficients, undetermined_part
from jaxblock.core.likelihood.differentiation import differentiable
from jaxblock.core.linalg.arrays import Array, Matrix, Params, PerPlot, Vector
from jaxblock.core.linalg.effects import spans
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.runtime.compilation import jitted


class Effects(NamedTuple):
    """The result of `gls`."""

    coef: jax.Array  # in the order of `design.coefficient_names`; NaN where not estimable
    vcov: jax.Array  # their covariance, with the parameters taken as known
    blups: dict[str, jax.Array]  # by term: (levels,), or (levels, columns) for a term with several effects a level


def coefficient_covariance(model: MixedModel, of_working: Matrix) -> Matrix:
    return model.fixed.coefficients(model.fixed.coefficients(of_working).T)


def predictions(term: Term, values: TermValues, projected: Vector) -> Array:
    """G Z'Py, equation (27) of Patterson and Thompson, for the user's columns."""
    effects = term.times(values, projected).reshape(term.effect.levels, -1)
    if term.to_user is not None:
        effects = effects @ term.to_user.T
    return effects[:, 0] if term.effect.width == 1 else effects


def _effects(model: MixedModel, system: System, params: Params, y: PerPlot) -> Effects:
    covariance = model.covariance
    factored = system.factorise(params)
    working, projected = factored.effects(y)
    terms = zip(covariance.terms, covariance.term_values(params), spans(covariance.effects), strict=True)
    blups = {term.name: jnp.asarray(predictions(term, values, projected[span])) for term, values, span in terms}
    known = estimable_coefficients(
        model, functools.partial(undetermined_part, jax.lax.stop_gradient(system.least_squares))
    )
    coef = jnp.where(known, model.fixed.coefficients(working), jnp.nan)
    vcov = jnp.where(known[:, None] & known, coefficient_covariance(model, factored.covariance()), jnp.nan)
    valid = jnp.where(system.density.is_positive_definite(params, True), 1, jnp.nan)
    return jax.tree.map(lambda leaf: valid * leaf, Effects(coef, vcov, blups))


@jitted
def effects_at(model: MixedModel, params: Params, y: PerPlot) -> Effects:
    return differentiable(_effects)(model, params, y)
