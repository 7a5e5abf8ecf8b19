"""The log-likelihood of a generalised model, at parameters that end with its fixed effects."""

import functools

import jax
import jax.numpy as jnp

from jaxblock.core.likelihood.laplace import Laplace
from jaxblock.core.likelihood.separation import separation_of
from jaxblock.core.linalg.arrays import Params, PerPlot, Scalar
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.compilation import jitted


@functools.partial(jitted, static=(3, 4))
def generalised_loglik(model: MixedModel, params: Params, y: PerPlot, restricted: bool, quadrature: int) -> Scalar:
    assert model.observations is not None
    count = len(model.covariance.parameters)
    used = model.row_weights > 0
    is_possible = (model.observations.is_possible(y) | ~used).all()
    # The integral over the effect of separated plots is infinite.
    constant, constant_y = jax.lax.stop_gradient((model, y))
    kept = ~separation_of(constant, constant_y, gaps_are_known=True).certain if restricted else model.present
    model = model.keeping(kept)
    laplace = Laplace.of(model, y, restricted, quadrature)
    coefficients = jnp.zeros(1, y.dtype) if restricted else model.fixed.working(params[count:])
    guess = laplace.plots.starting_predictor - laplace.offset if restricted else 0 * laplace.offset
    value = laplace.loglik(*laplace.split(params[:count]), coefficients, guess)[0] + laplace.constant
    lower = jnp.array([each.lower for each in model.covariance.parameters.values()], y.dtype)
    return value * jnp.where(is_possible & (params[:count] >= lower).all(), 1, jnp.nan)
