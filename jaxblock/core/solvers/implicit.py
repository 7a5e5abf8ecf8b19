"""The derivative of a maximum, by the implicit function theorem. One rule serves every model."""

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Params, PerPlot, Scalar, Tree, Vector
from jaxblock.core.linalg.autodiff import is_perturbed, partial_jvp
from jaxblock.core.solvers.bounds import restrict
from jaxblock.core.solvers.objectives.protocol import Maximum
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.numerics import standard_numerics


def solution(found: Maximum, model: MixedModel, y: PerPlot) -> tuple[Params, Scalar]:
    """The parameters and the log-likelihood, as functions of the model and the response. NaN for a failed fit."""
    point, loglik = _at_maximum(found, model, y)
    return jnp.where(jnp.isnan(found.loglik), jnp.nan, found.criterion.parameters(point, model, y)), loglik


@jax.custom_jvp
def _at_maximum(found: Maximum, model: MixedModel, y: PerPlot) -> tuple[Vector, Scalar]:
    return found.point, found.loglik


@standard_numerics
def _rule(primals: Tree, tangents: Tree) -> tuple[tuple[Vector, Scalar], tuple[Vector, Scalar]]:
    """The score of the free coordinates stays zero. One at its bound stays there, and a held one follows its value."""
    found, model, y = primals
    _, model_change, y_change = tangents
    point, loglik = _at_maximum(*primals)
    function, at = found.criterion.minus_loglik, point / found.units

    moved = jnp.zeros_like(point)
    if is_perturbed(model_change.held):
        held = jnp.where(model.free, 1, model.held)
        _, of_held = jax.jvp(found.criterion.point_of, (held,), (jnp.where(model.free, 0, model_change.held),))
        moved = moved.at[: len(held)].set(of_held) / found.units
    changes = (moved, model_change, y_change)
    _, (change, score_change) = partial_jvp(jax.value_and_grad(function), (at, model, y), changes)

    hessian = jax.hessian(function)(at, model, y)
    failed = jnp.isnan(found.loglik)
    # The direction of a standard deviation that is zero has no effect.
    is_known = found.is_known | failed | (hessian.diagonal() == 0)
    moved -= jnp.linalg.solve(restrict(hessian, is_known), jnp.where(is_known, 0, score_change))
    return (point, loglik), (jnp.where(failed, 0, moved * found.units), jnp.where(failed, 0, -change))


_at_maximum.defjvp(_rule, symbolic_zeros=True)
