"""The log-likelihood of a `Density`, and its derivatives by autodiff.

Write -2ℓ = L + Q + constant, with L the log-determinant and Q = y'Py. Where V is linear in θ,
L'' = -tr(PVᵢPVⱼ) and Q'' = 2 y'PVᵢPVⱼPy. So the expected information is -L''/2 (equations 19 to 21), the average
information is Q''/4, and the observed one is (L'' + Q'')/2. Any other V is linearised first, and the curvature of V
itself is added to the observed information alone.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.likelihood.backends.equations import Equations
from jaxblock.likelihood.backends.interface import Density
from jaxblock.linalg.arrays import Array, map_in_batches

LOG_TWO_PI = math.log(2 * math.pi)


class Expansion(NamedTuple):
    """L and Q at a point, with their gradients and, for linearised V, their Hessians."""

    log_det: Array
    log_det_gradient: Array
    log_det_hessian: Array | None
    quadratic: Array
    quadratic_gradient: Array
    quadratic_hessian: Array
    bend: Array | float  # what the second derivatives of V add to the Hessian of L + Q


def dimension(density: Density, restricted: bool) -> Array:
    return density.df if restricted else density.count


def log_det_and_factor(density: Density, values: Any, restricted: bool) -> tuple[Array, Any]:
    """ML differs from REML in the log-determinant alone, so the factor is always the restricted one."""
    log_det, factor = density.factorise(values, True)
    return log_det if restricted else density.factorise(values, False)[0], jax.lax.stop_gradient(factor)


def loglik(density: Density, data: Any, params: Array, restricted: bool) -> Array:
    """Equation (13), or (4) with the fixed effects at their GLS estimates."""
    values = density.values(params)
    log_det, factor = log_det_and_factor(density, values, restricted)
    return -(log_det + density.quadratic(values, factor, data) + dimension(density, restricted) * LOG_TWO_PI) / 2


def linearised(values_at: Callable[[Array], Any], point: Array) -> Callable[[Array], Any]:
    def line(other: Array) -> Any:
        return jax.tree.map(jnp.add, *jax.jvp(values_at, (point,), (other - point,)))

    return line


def second_order(function: Callable[[Array], tuple[Array, Any]], point: Array, size: int) -> tuple[Any, Array, Array]:
    """((value, extra), gradient, Hessian) of a function that returns (value, extra). One direction holds `size`."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(function, has_aux=True), point)
    return value, gradient, map_in_batches(lambda unit: along(unit)[1], jnp.eye(len(point), dtype=point.dtype), size)


def expand(
    density: Density, data: Any, values_at: Callable[[Array], Any], point: Array, restricted: bool, exact: bool
) -> Expansion:
    """Only if `exact` is L'' found, which costs about two more evaluations for each parameter."""
    line, size = values_at if density.linear else linearised(values_at, point), density.evaluation_size
    hessian: Array | None = None
    bend: Array | float = 0.0

    def log_det_of(values: Any) -> tuple[Array, Any]:
        return log_det_and_factor(density, values, restricted)

    if exact:
        (log_det, factor), gradient, hessian = second_order(lambda x: log_det_of(line(x)), point, 4 * size)
    if not (exact and density.linear):
        values, pull_back = jax.vjp(values_at, point)
        (log_det, factor), slope = jax.value_and_grad(log_det_of, has_aux=True)(values)
        (gradient,) = pull_back(slope)
    if isinstance(density, Equations):
        quadratic, derivatives, quadratic_slope = _by_working_variates(density, data, values_at, point, factor)
    else:
        (quadratic, _), *derivatives = second_order(
            lambda x: (density.quadratic(line(x), factor, data), ()), point, size // 8
        )
    if not density.linear:
        slope = jax.tree.map(jnp.add, slope, quadratic_slope)

        def tangent_plane(x: Array) -> tuple[Array, tuple[()]]:
            return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slope, values_at(x)))), ()

        bend = second_order(tangent_plane, point, size // 2)[2]
    return Expansion(log_det, gradient, hessian, quadratic, derivatives[0], derivatives[1], bend)


def _by_working_variates(
    operator: Equations, y: Array, values_at: Callable[[Array], Any], point: Array, factor: Any
) -> tuple[Array, list[Array], Any]:
    """Q, its two derivatives, and its gradient in the values, from the Jacobian of V(θ) Py with Py held constant.

    Differentiating `quadratic` twice gives the same, but applies P five times where this applies it twice.
    """
    values = values_at(point)
    projected = operator.project(values, factor, y)

    def variate(unit: Array) -> tuple[Array, Array]:
        change = jax.jvp(lambda x: operator.times(values_at(x), projected), (point,), (unit,))[1]
        return change, operator.project(values, factor, change)

    units = jnp.eye(len(point), dtype=point.dtype)
    variates, images = map_in_batches(variate, units, operator.evaluation_size // 8)
    slope = None if operator.linear else jax.grad(lambda each: -projected @ operator.times(each, projected))(values)
    products = variates @ images.T
    return y @ projected, [-variates @ projected, products + products.T], slope


def information_matrices(expansion: Expansion) -> dict[str, Array]:
    matrices = {"average": expansion.quadratic_hessian / 4}
    if expansion.log_det_hessian is not None:
        matrices["expected"] = -expansion.log_det_hessian / 2
        matrices["observed"] = (expansion.log_det_hessian + expansion.quadratic_hessian + expansion.bend) / 2
    return matrices
