"""The derivative of a maximum, by the implicit function theorem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.differentiation import differentiable
from jaxblock.likelihood.evaluation import barrier_function
from jaxblock.likelihood.loglik import dimension, loglik, working_response
from jaxblock.linalg.arrays import Flag, Params, PerPlot, Scalar, standard_numerics
from jaxblock.linalg.autodiff import is_perturbed, partial_jvp
from jaxblock.objectives.problem import Options
from jaxblock.solvers.bounds import restrict
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import System


class Maximum(NamedTuple):
    """What the search found, as constants."""

    params: Params
    loglik: Scalar
    scale: Scalar  # the variance of the response, in whose units the derivatives are taken to keep float32 in range
    is_known: Params  # held, or at a bound
    barrier: Scalar
    failed: Flag
    start: Params  # in the same units


def _objective(
    options: Options, model: MixedModel, system: System, params: Params, y: PerPlot, weight: Scalar
) -> Scalar:
    density = system.density
    response, _ = working_response(model, system, y)
    working = params / model.covariance.units(response.scale)
    value = -loglik(density, response.data, working, options.restricted)
    value += dimension(density, options.restricted) * jnp.log(response.scale) / 2
    return value + weight * barrier_function(density, working) if options.negative else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of(options: Options, model: MixedModel, y: PerPlot, found: Maximum) -> tuple[Params, Scalar]:
    """The parameters and the log-likelihood at the maximum, with their dependence on the model and the response."""
    return found.params, found.loglik


@standard_numerics
def _rule(options: Options, primals: Any, tangents: Any) -> tuple[tuple[Params, Scalar], tuple[Params, Scalar]]:
    """The score of the free parameters stays zero. One at its bound stays there, and a held one follows its value."""
    model, y, found = primals
    params, value = as_function_of(options, *primals)
    objective = differentiable(functools.partial(_objective, options))
    units = model.covariance.units(found.scale)
    # A failed fit has the derivative zero. It is taken at a regular point, since zero times NaN would spoil its batch.
    point = jnp.where(found.failed, found.start, params / units)

    def in_units(point: Params, model: MixedModel, y: PerPlot) -> Scalar:
        return objective(model, point, jnp.where(found.failed, 0, y) / jnp.sqrt(found.scale), found.barrier)

    moved = jnp.zeros_like(point)
    if is_perturbed(tangents[0].held):
        moved = jnp.where(model.free, 0, tangents[0].held) / units
    _, (change, score_change) = partial_jvp(jax.value_and_grad(in_units), (point, model, y), (moved, *tangents[:2]))
    hessian = jax.hessian(in_units)(point, model, y)
    # The direction of a standard deviation that is zero has no effect.
    is_known = found.is_known | found.failed | (hessian.diagonal() == 0)
    moved -= jnp.linalg.solve(restrict(hessian, is_known), jnp.where(is_known, 0, score_change))
    return (params, value), (jnp.where(found.failed, 0, moved * units), jnp.where(found.failed, 0, -change))


as_function_of.defjvp(_rule, symbolic_zeros=True)
