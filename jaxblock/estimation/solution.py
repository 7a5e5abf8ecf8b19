"""`solve`: the estimates as a pure function of the design and the response."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.estimation.estimate import estimate
from jaxblock.estimation.generalised_solution import generalised_maximum
from jaxblock.estimation.implicit import Maximum, as_function_of
from jaxblock.likelihood.arguments import as_observed
from jaxblock.likelihood.methods import USUAL
from jaxblock.linalg.arrays import Array
from jaxblock.objectives.problem import Options, iteration_limit, options_for, problem_for, start_values
from jaxblock.runtime.compilation import jitted
from jaxblock.status import is_answer
from jaxblock.systems.model import MixedModel


class Solution(NamedTuple):
    """The result of `solve`. `params` and `loglik` are NaN where `status` rules a fit out."""

    params: jax.Array  # in the order of `design.parameter_names`
    loglik: jax.Array
    status: jax.Array  # a `Status`
    converged: jax.Array  # to a maximum, inside the range or on its boundary
    iterations: jax.Array


@functools.partial(jitted, static=(2,))
def _solve(model: MixedModel, y: Array, options: Options, start: Array | None, max_iterations: Array) -> Solution:
    model = model.rebased(standardised=True)
    if model.family is not None:
        params, loglik, best = generalised_maximum(model, y, options, start, max_iterations)
        return Solution(*map(jnp.asarray, (params, loglik, best.status, is_answer(best.status), best.iterations)))
    constant, constant_y, start = jax.lax.stop_gradient((model, y, start))
    system = constant.system()
    best = estimate(constant, system, constant_y, options, start, max_iterations)
    problem = problem_for(constant, system, constant_y, options, None)[0]
    failed = jnp.isnan(best.loglik)
    is_known = best.at_bound | ~constant.free
    found = Maximum(best.params, best.loglik, problem.scale, is_known, best.barrier, failed, problem.start)
    params, loglik = as_function_of(options, model, y, found)
    # The change of basis is differentiated too, so a failed fit passes through it at its start.
    params = model.covariance.converted(jnp.where(failed, problem.start, params), standardised=False)
    figures = (jnp.where(failed, jnp.nan, params), loglik, best.status, is_answer(best.status), best.iterations)
    return Solution(*map(jnp.asarray, figures))


def solve(
    design: MixedModel,
    y: Array,
    solver: Any = "auto",
    *,
    method: str = USUAL,
    start: Any = None,
    negative: bool = False,
    multistart: bool = False,
    max_iterations: int | None = None,
    quadrature: int = 1,
) -> Solution:
    """Maximises `loglik`. Works under jit and vmap.

    `params` and `loglik` can be differentiated in `y`, and in the weights, covariates, kinships and held values of a
    design from `Design.from_codes`. A parameter at its bound stays there, so its derivative is zero.

    Parameters
    ----------
    design
        One design.
    y
        A value for each row of the design.
    solver
        "auto", "fisher", "gauss-newton", "average-information", "newton", "lbfgs" or an optax transformation.
    method
        "reml" or "ml". For a generalised design the default is "ml".
    start
        Starting values, in order or by name. The search then runs from there alone.
    negative
        Lets variances go below zero, as far as the covariance stays positive definite.
    multistart
        Runs from several starts when there are several variance components. With one, a Gaussian search starts at each
        maximum on a grid of the variance ratio anyway, unless the model is very large.
    max_iterations
        The most steps in one run.
    quadrature
        As for `fit`.

    Returns
    -------
    Solution
        A `Solution`. A response that cannot be fitted gets a status, and raises nothing.

    Raises
    ------
    JaxblockError
        If `y` has the wrong shape, or an option is unknown or does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]})
    >>> [round(float(each), 3) for each in jb.solve(design, [1.0, 2, 4, 4, 2, 3]).params]
    [1.417, 0.333]
    """
    y = as_observed(design, y)
    options = options_for(design, solver, method, start, negative, multistart, quadrature)
    limit = jnp.asarray(iteration_limit(solver, max_iterations), jnp.int32)
    return _solve(design, y, options, start_values(design, start, negative), limit)
