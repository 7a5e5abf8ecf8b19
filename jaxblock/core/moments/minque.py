"""MINQUE: Basson's (1965, section IV.D.2) weighted estimator, extended to the products of correlated contrasts.

Its equations, Σⱼ tr(PVᵢPVⱼ) θⱼ = y'PVᵢPy at a prior θ, are derivatives of the restricted likelihood. So it runs in
every system, large trials included.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.likelihood import derivatives
from jaxblock.core.likelihood.arguments import as_parameters
from jaxblock.core.linalg.arrays import Array, by_row, namespace, positive_or_one
from jaxblock.core.moments.error_contrasts import Contrasts, level_sizes
from jaxblock.core.moments.quadratic_forms import MomentEquations, held_values, solve_for
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError
from jaxblock.runtime.numerics import standard_numerics
from jaxblock.status import Status


def check_minque(model: MixedModel) -> None:
    covariance = model.covariance
    if not covariance.linear or any(each.kind != "variance" for each in covariance.parameters.values()):
        raise JaxblockError(
            "MINQUE needs a covariance that is a sum of variances times known matrices, and this model has "
            "correlations or factor loadings. Use REML, or a structure of variances alone."
        )


def _equal_shares(model: MixedModel) -> Array:
    """Variances at which each term adds as much to the average plot as the residual does.

    For plain factors they are all 1. For slopes, weights and kinships they make the estimates independent of the units.
    """
    xp = namespace(model)
    weights = model.row_weights
    covariance = model.covariance
    shares = []
    for term in covariance.terms:
        sizes = level_sizes(term.effect, weights).reshape(term.effect.levels, -1)
        sizes = (sizes if term.kinship is None else by_row(term.kinship.diagonal(), sizes)).sum(0)
        sizes = sizes if len(term.parameters) == len(sizes) else sizes.sum(keepdims=True)
        shares.append((weights > 0).sum() / positive_or_one(sizes) / len(sizes))
    return xp.concatenate([*shares, xp.ones(len(covariance.residual.parameters))])


def prior_values(model: MixedModel, prior: Array | None) -> Array:
    """Only the ratios matter."""
    if prior is None:
        return _equal_shares(model)
    values = as_parameters(model, prior)
    residuals = len(model.covariance.residual.parameters)
    if isinstance(values, jax.core.Tracer):
        return values
    values = np.asarray(values)
    if not (np.isfinite(values).all() and values.min() >= 0 and values[-residuals:].min() > 0):
        raise JaxblockError(
            f"The prior variances are {values.tolist()}. Give finite values, none negative and the residual's positive."
        )
    return values


def minque(model: MixedModel, system: System, y: Array, prior: Array | None = None) -> jax.Array:
    """Untruncated variances, the residual's last: unbiased, and of least variance if normal with the prior's ratios."""
    check_minque(model)
    return _minque(system, jnp.asarray(y), prior_values(model, prior), held_values(model))


@jax.jit
@standard_numerics
def _minque(system: System, y: Array, prior: Array, held: Array) -> jax.Array:
    density = system.density
    response = system.response(y)
    expansion = derivatives.expand(density, response.data, prior / prior[-1], True, True, constant=False)
    assert expansion.log_det_hessian is not None
    estimates = solve_for(-expansion.log_det_hessian, -expansion.quadratic_gradient * response.scale, held)
    return jnp.where(
        (response.fault == Status.NOT_IDENTIFIABLE) | (response.fault == Status.NO_DATA), jnp.nan, estimates
    )


def minque_equations(model: MixedModel, contrasts: Contrasts, prior: np.ndarray) -> MomentEquations:
    """The same equations with their matrices written out, which their covariance needs."""
    components = contrasts.components()
    prior = prior / prior[-1]
    inverse = np.linalg.inv(np.tensordot(prior, components, 1) + np.diag(1 - contrasts.used))
    return MomentEquations.of(model, contrasts, inverse @ components @ inverse, np.eye(len(prior))[-1])
