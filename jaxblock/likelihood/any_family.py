"""`loglik`: the function that `solve` maximises, for any family and either method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxblock.likelihood.arguments import as_observed, as_parameters
from jaxblock.likelihood.laplace import Laplace
from jaxblock.likelihood.loglik import gaussian_loglik
from jaxblock.likelihood.methods import check_quadrature, method_for
from jaxblock.likelihood.separation import separation_of
from jaxblock.linalg.arrays import Params, PerPlot, Scalar
from jaxblock.runtime.compilation import jitted
from jaxblock.systems.model import MixedModel


@functools.partial(jitted, static=(3, 4))
def _generalised(model: MixedModel, params: Params, y: PerPlot, restricted: bool, quadrature: int) -> Scalar:
    assert model.observations is not None
    count = len(model.covariance.parameters)
    used = model.row_weights > 0
    is_possible = (model.observations.family.is_possible(y, model.observations.trials) | ~used).all()
    # The integral over the effect of separated plots is infinite.
    constant, constant_y = jax.lax.stop_gradient((model, y))
    kept = ~separation_of(constant, constant_y, gaps_are_known=True).certain if restricted else model.present
    model = model.keeping(kept)
    laplace = Laplace.of(model, y, restricted, quadrature)
    coefficients = jnp.zeros(1, y.dtype) if restricted else model.fixed.working(params[count:])
    guess = laplace.starting_predictor if restricted else 0 * laplace.y
    value = laplace.loglik(*laplace.split(params[:count]), coefficients, guess)[0] + laplace.constant
    lower = jnp.array([each.lower for each in model.covariance.parameters.values()], y.dtype)
    return value * jnp.where(is_possible & (params[:count] >= lower).all(), 1, jnp.nan)


def loglik(params: Any, design: MixedModel, y: Any, *, method: str | None = None, quadrature: int = 1) -> jax.Array:
    """The log-likelihood that `solve` maximises. For a generalised model it is Laplace's approximation.

    It works under jit and vmap, and has derivatives of any order in all that `reml_loglik` has.

    Parameters
    ----------
    params
        In the order of `design.parameter_names`. Those of a generalised model end with its fixed effects, which REML
        integrates over and so does not read.
    design
        One design.
    y
        A value for each row of the design: of a binomial, the successes.
    method
        "reml" or "ml". The default is REML for a Gaussian design, and ML for a generalised one.
    quadrature
        As for `fit`.

    Returns
    -------
    jax.Array
        A scalar. It is NaN for a parameter outside its range, or a response that the family cannot have.

    Raises
    ------
    JaxblockError
        If `params` or `y` has the wrong shape, or an option does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]}, family="poisson")
    >>> round(float(jb.loglik({"block": 0.5, "coef[Intercept]": 1.0}, design, [1, 2, 9, 7, 2, 3])), 2)
    -12.9
    """
    y = as_observed(design, y)
    method = method_for(design, method)
    check_quadrature(design, method, quadrature)
    params = as_parameters(design, params)
    if design.family is None:
        return jnp.asarray(gaussian_loglik(design, params, y, method == "reml"))
    return jnp.asarray(_generalised(design, params, y, method == "reml", int(quadrature)))
