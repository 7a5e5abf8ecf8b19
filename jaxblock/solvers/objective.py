"""The function that solvers minimise, -ℓ, with its gradient and information matrices at a point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood import derivatives
from jaxblock.likelihood.backends.interface import Density
from jaxblock.likelihood.loglik import LOG_TWO_PI, dimension, loglik
from jaxblock.linalg.arrays import Matrix, Params, Scalar, Vector, namespace
from jaxblock.linalg.autodiff import second_order
from jaxblock.solvers.problem import Options, Problem


class Local(NamedTuple):
    value: Scalar
    gradient: Vector
    expected: Matrix | None
    average: Matrix  # positive definite
    observed: Matrix | None
    curvature: Matrix | None  # the part of `observed` that is due to the curvature of V
    scale: Scalar  # the profiled residual variance, or 1
    scale_slope: Vector  # the gradient of its logarithm
    squares_ratio: Vector  # y'PVᵢPy / tr(PVᵢ): for a variance, its sum of squares over the expectation, which ends at 1


def to_parameters(point: Vector, scale: Scalar | float, options: Options) -> Params:
    return namespace(point).append(point, np.ones(1, point.dtype)) * scale if options.profiled else point


def barrier_function(density: Density, params: Params) -> Scalar:
    """-log|V|, which is NaN outside the positive definite matrices and grows without limit towards them."""
    log_det = density.factorise(density.values(params), False)[0]
    return jnp.where(density.is_positive_definite(params, False), -log_det, jnp.nan)


def value_at(problem: Problem, params: Params, options: Options, barrier: Scalar) -> Scalar:
    value = -loglik(problem.density, problem.data, params, options.restricted)
    return value + barrier * barrier_function(problem.density, params) if options.negative else value


def evaluate(problem: Problem, point: Vector, options: Options, exact: bool, barrier: Scalar | float) -> Local:
    density, count = problem.density, dimension(problem.density, options.restricted)

    def to_params(other: Vector) -> Params:
        return to_parameters(other, 1, options)

    parts = derivatives.expand(density, problem.data, point, options.restricted, exact, to_params)
    matrices = derivatives.information_matrices(parts)
    if options.profiled:
        # σ² = Q / count, as in equation (17); what remains is (L + count · log Q) / 2.
        scale, slope = parts.quadratic / count, parts.quadratic_gradient / parts.quadratic
        value = parts.log_det + count * (jnp.log(scale) + 1)
        gradient = (parts.log_det_gradient + count * slope) / 2
        matrices = _profiled(matrices, parts.log_det_gradient, scale, slope, count)
    else:
        scale, slope = jnp.ones((), point.dtype), jnp.zeros_like(point)
        value = parts.log_det + parts.quadratic
        gradient = (parts.log_det_gradient + parts.quadratic_gradient) / 2
    value = (value + count * LOG_TWO_PI) / 2

    # Average information vanishes where a term's totals do. This floor is far below the expected information, and it
    # changes only the steps, not where they end.
    rounding = 100 * jnp.finfo(point.dtype).eps * matrices["average"].diagonal()
    matrices["average"] += jnp.diag(1e-4 * parts.log_det_gradient**2 / count + rounding)
    if options.negative:
        (penalty, _), penalty_gradient, penalty_hessian = second_order(
            lambda other: (barrier * barrier_function(density, to_params(other)), ()), point, density.evaluation_size
        )
        value, gradient = value + penalty, gradient + penalty_gradient
        matrices = {kind: matrix + penalty_hessian for kind, matrix in matrices.items()}
    return Local(
        value=value,
        gradient=gradient,
        expected=matrices.get("expected"),
        average=matrices["average"],
        observed=matrices.get("observed"),
        curvature=None if density.linear else jnp.asarray(parts.curvature) / 2,
        scale=scale,
        scale_slope=slope,
        squares_ratio=-parts.quadratic_gradient / scale / parts.log_det_gradient,
    )


def _profiled(
    matrices: dict[str, Matrix], log_det_gradient: Vector, scale: Scalar, slope: Vector, count: Scalar
) -> dict[str, Matrix]:
    """Information on the ratios, once the residual variance is at its maximum for them."""
    average = matrices["average"] / scale - count * jnp.outer(slope, slope) / 2
    if "expected" not in matrices:
        return {"average": average}
    return {
        "average": average,
        "observed": 2 * average + count * jnp.outer(slope, slope) / 2 - matrices["expected"],
        "expected": matrices["expected"] - jnp.outer(log_det_gradient, log_det_gradient) / (2 * count),
    }
