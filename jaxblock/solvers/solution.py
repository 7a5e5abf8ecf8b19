"""`solve`: the REML estimates as a pure function of the response."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.interface import Backend
from jaxblock.likelihood.derivatives import dimension
from jaxblock.likelihood.model import MixedModel, as_response, parameter_units
from jaxblock.linalg.arrays import Array, namespace, standard_numerics
from jaxblock.solvers.problem import Options, iteration_limit, options_for, pose, start_values
from jaxblock.solvers.search import Maximum, is_answer, maximise


class Solution(NamedTuple):
    """The result of `solve`. `params` and `loglik` are NaN where `status` rules a fit out."""

    params: jax.Array  # in the order of `design.parameter_names`
    loglik: jax.Array
    status: jax.Array  # a `Status`
    converged: jax.Array  # to a maximum, inside the range or on its boundary
    iterations: jax.Array


def in_original_units(maximum: Maximum, model: MixedModel, backend: Backend, scale: Array, options: Options) -> Maximum:
    xp, units = namespace(maximum, scale), parameter_units(model.covariance, scale)
    shift = dimension(backend.density, options.restricted) * xp.log(scale) / 2
    params = maximum.params * units
    if model.held is not None:
        params = xp.where(model.free | xp.isnan(params), params, model.held)
    history = xp.concatenate([maximum.history[:, :-1] * units, -maximum.history[:, -1:] - shift], 1)
    return maximum._replace(params=params, loglik=maximum.loglik - shift, history=history)


def estimate(
    model: MixedModel, backend: Backend, y: Array, options: Options, start: Array | None, max_iterations: Array
) -> Maximum:
    problem, scale = pose(model, backend, y, options, start, max_iterations)
    return in_original_units(maximise(problem, options), model, backend, scale, options)


@functools.partial(jax.jit, static_argnums=2)
@standard_numerics
def _solve(model: MixedModel, y: Array, options: Options, start: Array | None, max_iterations: Array) -> Solution:
    maximum = estimate(model, model.prepare(), y, options, start, max_iterations)
    return Solution(maximum.params, maximum.loglik, maximum.status, is_answer(maximum.status), maximum.iterations)


def solve(
    design: MixedModel,
    y: Array,
    solver: Any = "auto",
    *,
    method: str = "reml",
    start: Any = None,
    negative: bool = False,
    multistart: bool = False,
    max_iterations: int | None = None,
) -> Solution:
    """Maximises `reml_loglik`, or with `method="ml"` the likelihood of `y`. Works under jit and vmap.

    `solver` is "auto", "fisher", "gauss-newton", "average-information", "newton", "lbfgs" or an optax transformation.
    `params` and `loglik` can be differentiated with respect to `y`, by the implicit function theorem. With one random
    term the highest maximum is sought unless `start` is given; with several, only if `multistart` is set.
    """
    y = as_response(design, y)
    options = options_for(design, solver, method, start, negative, multistart)
    limit = jnp.asarray(iteration_limit(solver, max_iterations), jnp.int32)
    return _solve(design, y, options, start_values(design, start, negative), limit)
