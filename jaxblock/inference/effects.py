"""Generalised least squares at given parameters: the fixed effects, their covariance, and the BLUPs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.covariance.terms import Term, TermValues
from jaxblock.inference.estimability import estimable_coefficients, undetermined_part
from jaxblock.likelihood.arguments import as_parameters, as_response
from jaxblock.likelihood.differentiation import differentiable
from jaxblock.linalg.arrays import Array, Matrix, Params, PerPlot, Vector
from jaxblock.linalg.effects import spans
from jaxblock.runtime.compilation import jitted
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import System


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
def _gls(model: MixedModel, params: Params, y: PerPlot) -> Effects:
    return differentiable(_effects)(model, params, y)


def gls(params: Any, design: MixedModel, y: Any) -> Effects:
    """The fixed effects by generalised least squares at these parameters, with their covariance and the BLUPs.

    It works under jit and vmap, and can be differentiated in all that `reml_loglik` can.

    Parameters
    ----------
    params
        As for `reml_loglik`.
    design
        One design.
    y
        A value for each row of the design.

    Returns
    -------
    Effects
        A named tuple. `coef` and `vcov` follow `design.coefficient_names`, and are NaN for a coefficient that is not
        estimable. `blups` is a dict by term, with a row for each level in order, and a column for each effect if a
        level has several.

    Raises
    ------
    JaxblockError
        As `reml_loglik` does.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]})
    >>> effects = jb.gls([1.0, 0.5], design, [1.0, 2, 4, 4, 2, 3])
    >>> round(float(effects.coef[0]), 3), round(float(effects.blups["block"][1]), 3)
    (2.667, 1.067)
    """
    y = as_response(design, y)
    return _gls(design, as_parameters(design, params), y)
