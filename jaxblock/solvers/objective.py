"""The function that solvers minimise, -ℓ, with its gradient and curvatures at a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood import derivatives
from jaxblock.linalg.arrays import Array
from jaxblock.solvers.problem import Options, Problem


class Local(NamedTuple):
    value: Array
    gradient: Array
    expected: Array | None
    average: Array  # positive definite
    observed: Array | None
    bend: Array | None  # the part of `observed` that is due to the curvature of V
    scale: Array  # the profiled residual variance, or 1
    scale_slope: Array  # the gradient of its logarithm
    excess: Array  # y'PVᵢPy / tr(PVᵢ): for a variance, its sum of squares over the expectation, which ends at 1


def to_parameters(point: Array, scale: Array | float, options: Options) -> Array:
    return jnp.append(point, jnp.ones(1, point.dtype)) * scale if options.profiled else point


def barrier_function(problem: Problem, params: Array) -> Array:
    """-log|V|, which is NaN outside the positive definite matrices and grows without limit towards them."""
    return -problem.density.factorise(problem.density.values(params), False)[0]


def value_at(problem: Problem, params: Array, options: Options, barrier: Array) -> Array:
    value = -derivatives.loglik(problem.density, problem.data, params, options.restricted)
    return value + barrier * barrier_function(problem, params) if options.negative else value


def evaluate(problem: Problem, point: Array, options: Options, exact: bool, barrier: Array) -> Local:
    density = problem.density
    parts = derivatives.expand(
        density, problem.data, lambda x: density.values(to_parameters(x, 1, options)), point, options.restricted, exact
    )
    count, matrices = derivatives.dimension(density, options.restricted), derivatives.information_matrices(parts)
    slope, scale = jnp.zeros_like(point), jnp.ones((), point.dtype)
    if options.profiled:
        # σ² = Q / count, as in equation (17); what remains is (L + count · log Q) / 2.
        scale, slope = parts.quadratic / count, parts.quadratic_gradient / parts.quadratic
        value = parts.log_det + count * (jnp.log(scale) + 1)
        gradient = (parts.log_det_gradient + count * slope) / 2
        matrices["average"] = matrices["average"] / scale - count * jnp.outer(slope, slope) / 2
        if exact:
            expected = matrices["expected"]
            matrices["observed"] = 2 * matrices["average"] + count * jnp.outer(slope, slope) / 2 - expected
            matrices["expected"] = expected - jnp.outer(parts.log_det_gradient, parts.log_det_gradient) / (2 * count)
    else:
        value, gradient = parts.log_det + parts.quadratic, (parts.log_det_gradient + parts.quadratic_gradient) / 2
    value = (value + count * derivatives.LOG_TWO_PI) / 2
    # Average information vanishes where a term's totals do. This floor is far below the expected information, and it
    # changes only the steps, not where they end.
    floor = 1e-4 * parts.log_det_gradient**2 / count + 100 * jnp.finfo(point.dtype).eps * matrices["average"].diagonal()
    matrices["average"] = matrices["average"] + jnp.diag(floor)
    if options.negative:
        (wall, _), push, stiffness = derivatives.second_order(
            lambda x: (barrier * barrier_function(problem, to_parameters(x, 1, options)), ()),
            point,
            density.evaluation_size,
        )
        value, gradient, matrices = value + wall, gradient + push, jax.tree.map(lambda m: m + stiffness, matrices)
    bend = None if density.linear else jnp.asarray(parts.bend) / 2
    expected, observed = matrices.get("expected"), matrices.get("observed")
    excess = -parts.quadratic_gradient / scale / parts.log_det_gradient
    return Local(value, gradient, expected, matrices["average"], observed, bend, scale, slope, excess)
