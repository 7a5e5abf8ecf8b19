"""The derivative of a maximum, by the implicit function theorem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.interface import Backend
from jaxblock.likelihood.differentiation import differentiable, is_perturbed, partial_jvp
from jaxblock.likelihood.loglik import dimension, loglik, working_response
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Params, PerPlot, Scalar, standard_numerics
from jaxblock.solvers.bounds import restrict
from jaxblock.solvers.objective import barrier_function
from jaxblock.solvers.problem import Options


class Found(NamedTuple):
    """What the search found, as constants."""

    params: Params
    loglik: Scalar
    units: Params  # derivatives are taken in these units, which keep float32 in range
    pinned: Params  # held, or at a bound
    barrier: Scalar


def _objective(
    options: Options, model: MixedModel, backend: Backend, params: Params, y: PerPlot, weight: Scalar
) -> Scalar:
    density, (response, _) = backend.density, working_response(model, backend, y)
    working = params / model.covariance.units(response.scale)
    value = -loglik(density, response.data, working, options.restricted)
    value += dimension(density, options.restricted) * jnp.log(response.scale) / 2
    return value + weight * barrier_function(density, working) if options.negative else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of(options: Options, model: MixedModel, y: PerPlot, found: Found) -> tuple[Params, Scalar]:
    """The parameters and the log-likelihood at the maximum, with their dependence on the model and the response."""
    return found.params, found.loglik


@standard_numerics
def _rule(options: Options, primals: Any, tangents: Any) -> tuple[tuple[Params, Scalar], tuple[Params, Scalar]]:
    """The score of the free parameters stays zero. One at its bound stays there, and a held one follows its value."""
    model, y, found = primals
    params, value = as_function_of(options, *primals)

    objective = differentiable(functools.partial(_objective, options))

    def in_units(point: Params, model: MixedModel, y: PerPlot) -> Scalar:
        return objective(model, point * found.units, y, found.barrier)

    point = params / found.units
    moved = jnp.zeros_like(point)
    if is_perturbed(tangents[0].held):
        moved = jnp.where(model.free, 0, tangents[0].held) / found.units
    at_point = jax.value_and_grad(in_units)
    _, (change, score_change) = partial_jvp(at_point, (point, model, y), (moved, *tangents[:2]))
    hessian = restrict(jax.hessian(in_units)(point, model, y), found.pinned)
    moved -= jnp.linalg.solve(hessian, jnp.where(found.pinned, 0, score_change))
    return (params, value), (moved * found.units, -change)


as_function_of.defjvp(_rule, symbolic_zeros=True)
