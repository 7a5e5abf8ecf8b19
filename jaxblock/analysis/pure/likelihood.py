"""The likelihood of a design at given parameters, its derivatives, and the effects there."""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxblock.analysis.pure.arguments import as_observed, as_response, parameters_of
from jaxblock.argument_types import ByName
from jaxblock.core.inference.effects import Effects, effects_at
from jaxblock.core.likelihood.derivatives import KINDS, information_of
from jaxblock.core.likelihood.generalised import generalised_loglik
from jaxblock.core.likelihood.loglik import gaussian_loglik, restricted_score
from jaxblock.core.likelihood.methods import check_quadrature, method_for
from jaxblock.errors import unknown_name
from jaxblock.model.design import Design, model_of


def reml_loglik(params: ByName, design: Design, y: ArrayLike) -> jax.Array:
    """The log-density of orthonormal error contrasts of `y`: equation (13) of Patterson and Thompson (1971).

    It works under jit and vmap. It can be differentiated in `params`, in `y`, and in the weights, covariates and
    kinships of a design from `Design.from_codes`.

    Parameters
    ----------
    params
        In the order of `design.parameter_names`, as `solve` and `Fit.params` give them. Variances may also be given by
        name.
    design
        One design.
    y
        A value for each row of the design. Those of rows that it leaves out are ignored.

    Returns
    -------
    jax.Array
        A scalar. It is NaN where the covariance of the contrasts is not positive definite.

    Raises
    ------
    JaxblockError
        If `params` or `y` has the wrong shape, or `design` is a batch.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]})
    >>> round(float(jb.reml_loglik([1.0, 0.5], design, [1.0, 2, 4, 4, 2, 3])), 3)
    -6.738
    """
    y = as_response(design, y)
    return jnp.asarray(gaussian_loglik(model_of(design), parameters_of(design, params), y, True))


def score(params: ByName, design: Design, y: ArrayLike) -> jax.Array:
    """The gradient of `reml_loglik` in `params`.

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
    jax.Array
        A vector in the order of `design.parameter_names`.

    Raises
    ------
    JaxblockError
        As `reml_loglik` does.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]})
    >>> jb.score([1.0, 0.5], design, [1.0, 2, 4, 4, 2, 3]).shape
    (2,)
    """
    y = as_response(design, y)
    return jnp.asarray(restricted_score(model_of(design), parameters_of(design, params), y))


def information(params: ByName, design: Design, y: ArrayLike, kind: str = "expected") -> jax.Array:
    """An information matrix of `reml_loglik` in `params`.

    Parameters
    ----------
    params
        As for `reml_loglik`.
    design
        One design.
    y
        A value for each row of the design.
    kind
        "expected", "observed" or "average".

    Returns
    -------
    jax.Array
        A square matrix in the order of `design.parameter_names`.

    Raises
    ------
    JaxblockError
        If `kind` is unknown, and as `reml_loglik` does.

    Examples
    --------
    >>> import jaxblock as jb
    >>> design = jb.Design.from_codes(random={"block": [0, 0, 1, 1, 2, 2]})
    >>> round(float(jb.information([1.0, 0.5], design, [1.0, 2, 4, 4, 2, 3])[0, 0]), 3)
    0.64
    """
    if kind not in KINDS:
        raise unknown_name("kind of information", kind, KINDS)
    y = as_response(design, y)
    return jnp.asarray(information_of(kind, model_of(design), parameters_of(design, params), y))


def loglik(
    params: ByName, design: Design, y: ArrayLike, *, method: str | None = None, quadrature: int = 1
) -> jax.Array:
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
    method = method_for(model_of(design), method)
    check_quadrature(model_of(design), method, quadrature)
    params = parameters_of(design, params)
    if model_of(design).family is None:
        return jnp.asarray(gaussian_loglik(model_of(design), params, y, method == "reml"))
    return jnp.asarray(generalised_loglik(model_of(design), params, y, method == "reml", int(quadrature)))


def gls(params: ByName, design: Design, y: ArrayLike) -> Effects:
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
    return effects_at(model_of(design), parameters_of(design, params), y)
