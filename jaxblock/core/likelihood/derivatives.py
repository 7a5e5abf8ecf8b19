"""The gradient of the log-likelihood and its information matrices, by autodiff.

Write -2ℓ = L + Q + constant, with L the log-determinant and Q = y'Py. Where V is linear in θ,
L'' = -tr(PVᵢPVⱼ) and Q'' = 2 y'PVᵢPVⱼPy. So the expected information is -L''/2 (equations 19 to 21), the average
information is Q''/4, and the observed one is (L'' + Q'')/2. Any other V is linearised first, and the curvature of V
itself is added to the observed information alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.core.likelihood.differentiation import differentiable
from jaxblock.core.likelihood.loglik import log_det_and_factor, working_response
from jaxblock.core.linalg.arrays import Matrix, Params, PerPlot, Scalar, Vector, summed
from jaxblock.core.linalg.autodiff import second_order
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import (
    ApproximateInformation,
    Factor,
    Quadratic,
    SearchDensity,
    Statistics,
    System,
    Values,
)
from jaxblock.runtime.compilation import jitted

KINDS = ("expected", "observed", "average")


class Expansion(NamedTuple):
    """L and Q at a point, with their gradients and, for linearised V, their Hessians."""

    log_det: Scalar
    log_det_gradient: Vector
    log_det_hessian: Matrix | None
    quadratic: Scalar
    quadratic_gradient: Vector
    quadratic_hessian: Matrix
    curvature: Matrix | None  # what the second derivatives of V add to the Hessian of L + Q
    factor: Factor = None  # if the density is dense
    approximate: ApproximateInformation | None = None


def expand(
    density: SearchDensity,
    data: Statistics,
    point: Vector,
    restricted: bool,
    exact: bool,
    to_params: Callable[[Vector], Params] = lambda point: point,
    constant: bool = True,
    curved: bool = True,
) -> Expansion:
    """Derivatives in `point`, of which the parameters are a linear function.

    Only if `exact` is L'' found, which costs about two more evaluations for each parameter. A `constant` expansion is
    quicker, and must not be differentiated again. Unless it is `curved`, it lacks the observed information.
    """
    size = density.cost.size

    def values_at(other: Vector) -> Values:
        return density.values(to_params(other))

    def linearised_at(other: Vector) -> Values:
        return density.linearised(to_params(point), to_params(other))

    def log_det_of(values: Values) -> tuple[Scalar, Factor]:
        return log_det_and_factor(density, values, restricted)

    hessian = None
    if exact:
        (log_det, factor), gradient, hessian = second_order(lambda x: log_det_of(linearised_at(x)), point, 4 * size)
    needs_slope = curved and not density.linear and (density.linear_in_values or not exact)
    if needs_slope or not exact:
        values, pull_back = jax.vjp(linearised_at if density.cost.is_dense else values_at, point)
        (log_det, factor), slope = jax.value_and_grad(log_det_of, has_aux=True)(values)
        (gradient,) = pull_back(slope)
    quadratic = None
    if constant:
        # The tangent to V can have other pieces than V itself, and then it has another factor.
        is_of_tangent = exact and not (density.linear_in_values or density.cost.is_dense)
        own = log_det_of(values_at(point))[1] if is_of_tangent else factor
        quadratic = density.expand_quadratic(values_at, point, own, data)
    if quadratic is None:
        quadratic = _expand_quadratic(density, linearised_at, point, factor, data)
    parts = Expansion(log_det, gradient, hessian, *quadratic[:3], None, factor if density.cost.is_dense else None)
    parts = parts._replace(approximate=quadratic.approximate)
    if density.linear:
        return parts._replace(curvature=jnp.zeros_like(quadratic.hessian))
    if not curved:
        return parts
    if not needs_slope:
        assert hessian is not None
        return parts._replace(
            curvature=_hessian(density, data, values_at, point, restricted) - hessian - quadratic.hessian
        )
    of_quadratic = jax.grad(density.quadratic)(values, factor, data) if quadratic.slope is None else quadratic.slope
    slope = jax.tree.map(jnp.add, slope, of_quadratic)

    def tangent_plane(other: Vector) -> tuple[Scalar, tuple[()]]:
        products = jax.tree.map(jnp.vdot, slope, values_at(other))
        return summed(jax.tree.leaves(products)), ()

    return parts._replace(curvature=second_order(tangent_plane, point, size // 2)[2])


def _expand_quadratic(
    density: SearchDensity, values_at: Callable[[Vector], Values], point: Vector, factor: Factor, data: Statistics
) -> Quadratic:
    def quadratic(other: Vector) -> tuple[Scalar, tuple[()]]:
        return density.quadratic(values_at(other), factor, data), ()

    (value, _), gradient, hessian = second_order(quadratic, point, density.cost.size // 8)
    return Quadratic(value, gradient, hessian)


def _hessian(
    density: SearchDensity, data: Statistics, values_at: Callable[[Vector], Values], point: Vector, restricted: bool
) -> Matrix:
    """Of L + Q."""

    def total(other: Vector) -> tuple[Scalar, tuple[()]]:
        values = values_at(other)
        log_det, factor = log_det_and_factor(density, values, restricted)
        return log_det + density.quadratic(values, factor, data), ()

    return second_order(total, point, 4 * density.cost.size)[2]


def information_matrices(expansion: Expansion) -> dict[str, Matrix]:
    matrices = {"average": expansion.quadratic_hessian / 4}
    if expansion.log_det_hessian is not None:
        matrices["expected"] = -expansion.log_det_hessian / 2
    if expansion.log_det_hessian is not None and expansion.curvature is not None:
        matrices["observed"] = (expansion.log_det_hessian + expansion.quadratic_hessian + expansion.curvature) / 2
    return matrices


def information_at(kind: str, model: MixedModel, system: System, params: Params, y: PerPlot) -> Matrix:
    response, _ = working_response(model, system, y)
    units = model.covariance.units(response.scale)
    exact, curved = kind != "average", kind == "observed"
    expansion = expand(system.density, response.data, params / units, True, exact, constant=False, curved=curved)
    return information_matrices(expansion)[kind] / units / units[:, None]


@functools.partial(jitted, static=(0,))
def information_of(kind: str, model: MixedModel, params: Params, y: PerPlot) -> Matrix:
    return differentiable(functools.partial(information_at, kind))(model, params, y)
