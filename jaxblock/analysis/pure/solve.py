"""`solve`: the estimates as a pure function of the design and the response."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxblock.analysis.pure.arguments import as_observed
from jaxblock.argument_types import ByName
from jaxblock.core.likelihood.methods import USUAL
from jaxblock.core.linalg.arrays import Array
from jaxblock.core.solvers import implicit
from jaxblock.core.solvers.maximise import maximise
from jaxblock.core.solvers.methods import SolverOption
from jaxblock.core.solvers.objectives.choice import objective_for
from jaxblock.core.solvers.objectives.problem import Options, iteration_limit, options_for, start_values
from jaxblock.core.systems.model import MixedModel
from jaxblock.model.design import Design, model_of
from jaxblock.runtime.compilation import jitted
from jaxblock.status import is_answer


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
    constant, constant_y, start = jax.lax.stop_gradient((model, y, start))
    objective = objective_for(constant, constant_y, options, start)
    best = maximise(objective, max_iterations)
    params, loglik = implicit.solution(objective.maximum(best), model, y)
    return Solution(*map(jnp.asarray, (params, loglik, best.status, is_answer(best.status), best.iterations)))


def solve(
    design: Design,
    y: ArrayLike,
    solver: SolverOption = "auto",
    *,
    method: str = USUAL,
    start: ByName | None = None,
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
    model = model_of(design)
    options = options_for(model, solver, method, start, negative, multistart, quadrature)
    limit = jnp.asarray(iteration_limit(solver, max_iterations), jnp.int32)
    return _solve(model, y, options, start_values(model, start, negative), limit)
