"""The maximum of a generalised likelihood, with its derivatives by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxblock.estimation.estimate import Estimate, estimate_generalised, with_coefficients
from jaxblock.likelihood.laplace import Laplace
from jaxblock.likelihood.laplace_derivatives import minus_loglik, parts_of, with_reciprocal
from jaxblock.linalg.arrays import Params, PerPlot, Scalar, Vector
from jaxblock.objectives.problem import Options
from jaxblock.solvers.bounds import restrict
from jaxblock.systems.model import MixedModel


def generalised_maximum(
    model: MixedModel, y: PerPlot, options: Options, start: Params | None, max_iterations: Scalar
) -> tuple[Params, Scalar, Estimate]:
    """The parameters as the pure functions take them, the log-likelihood, and the search's constant estimate."""
    constant, constant_y, start = jax.lax.stop_gradient((model, y, start))
    best, objective = estimate_generalised(constant, constant_y, options, start, max_iterations)
    evaluator, separation = objective.evaluator, objective.evaluator.separation
    failed = jnp.isnan(best.loglik)
    # A failed fit is differentiated at a regular point, since zero times NaN would spoil its batch.
    y = jnp.where(failed, evaluator.laplace.family.any_response, y)
    laplace = Laplace.of(
        model.keeping(~separation.certain), y, options.restricted, options.quadrature, evaluator.laplace.latent_shift
    )
    first = jnp.asarray(objective.problem.start)
    params: Params = jnp.where(failed, jnp.where(jnp.isfinite(first), first, 1), best.params)
    assert best.coefficients is not None
    searched = jnp.where(failed, 0, evaluator.first_coefficients if options.restricted else best.coefficients)
    guess = jnp.where(failed, 0, evaluator.first_guess)
    point = objective.point_of(params, searched)

    # One at its bound stays there, and a held one follows its value.
    is_known = jnp.concatenate([best.at_bound | best.singular | ~constant.free, ~evaluator.is_searched]) | failed
    params = params if model.held is None else jnp.where(constant.free, params, model.held)
    anchor = jnp.concatenate([with_reciprocal(laplace, params), searched])

    def stationary(point: Vector) -> Vector:
        return jnp.where(is_known, point - anchor, jax.grad(minus_loglik, 1, has_aux=True)(laplace, point, guess)[0])

    def divided(jacobian: Callable[[Vector], Vector], right: Vector) -> Vector:
        matrix = jax.jacfwd(jacobian)(right)
        # The direction of a standard deviation that is zero has no effect.
        has_no_effect = matrix.diagonal() == 0
        return jnp.linalg.solve(jnp.asarray(restrict(matrix, has_no_effect)), jnp.where(has_no_effect, 0, right))

    point = jax.lax.custom_root(stationary, point, lambda _, found: found, divided)
    value, found = minus_loglik(laplace, point, guess)
    params, coefficients = parts_of(laplace, point)
    params = with_coefficients(model, params, found.mode.integrated if options.restricted else coefficients, separation)
    return jnp.where(failed, jnp.nan, params), jnp.where(failed, jnp.nan, laplace.constant - value), best
