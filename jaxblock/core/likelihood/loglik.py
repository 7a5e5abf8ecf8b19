"""The log-likelihood of the error contrasts (Patterson and Thompson, 1971)."""

import functools
import math

import jax
import jax.numpy as jnp

from jaxblock.core.likelihood.differentiation import differentiable
from jaxblock.core.linalg.arrays import Params, PerPlot, Scalar, namespace
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Density, Factor, Fittable, Response, Statistics, System, Values
from jaxblock.runtime.compilation import jitted

LOG_TWO_PI = math.log(2 * math.pi)


def loglik(density: Density, data: Statistics, params: Params, restricted: bool) -> Scalar:
    """Their equation (13). If not `restricted`, equation (4) with the fixed effects at their GLS estimates."""
    values = density.values(params)
    log_det, factor = log_det_and_factor(density, values, restricted)
    quadratic = density.quadratic(values, factor, data)  # y'Py
    return -(log_det + quadratic + dimension(density, restricted) * LOG_TWO_PI) / 2


def log_det_and_factor(density: Density, values: Values, restricted: bool) -> tuple[Scalar, Factor]:
    """ML differs from REML in the log-determinant alone, so the factor is always the restricted one."""
    log_det, factor = density.factorise_values(values, True)
    if not restricted:
        log_det = density.factorise_values(values, False)[0]
    return log_det, jax.lax.stop_gradient(factor)  # `quadratic` has its derivative from the values


def dimension(density: Density, restricted: bool) -> Scalar:
    return density.df if restricted else density.count


def working_response(model: MixedModel, system: Fittable, y: PerPlot) -> tuple[Response, Scalar]:
    """The response at unit variance where the model allows it, which keeps float32 in range; and its own variance."""
    response = system.response(y)
    if model.covariance.equivariant:
        return response, response.scale
    xp = namespace(response)
    unscaled = Response(response.data * xp.sqrt(response.scale), xp.ones_like(response.scale), response.fault)
    return unscaled, response.scale


def _in_own_units(restricted: bool, model: MixedModel, system: System, params: Params, y: PerPlot) -> Scalar:
    density = system.density
    response, _ = working_response(model, system, y)
    working = params / model.covariance.units(response.scale)
    value = (
        loglik(density, response.data, working, restricted)
        - dimension(density, restricted) * jnp.log(response.scale) / 2
    )
    # A product, unlike a selection, makes the derivatives NaN as well.
    return value * jnp.where(density.is_positive_definite(working, restricted), 1, jnp.nan)


@functools.partial(jitted, static=(3,))
def gaussian_loglik(model: MixedModel, params: Params, y: PerPlot, restricted: bool) -> Scalar:
    return differentiable(functools.partial(_in_own_units, restricted))(model, params, y)


@jitted
def restricted_score(model: MixedModel, params: Params, y: PerPlot) -> Params:
    return jax.grad(gaussian_loglik, 1)(model, params, y, True)
