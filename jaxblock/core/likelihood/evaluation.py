"""Evaluating the likelihood of one response: inside a compiled program, or from Python for one fit.

Objectives and inference ask an evaluator, and do the rest of their arithmetic in its `xp`. So they are written once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.likelihood.derivatives import Expansion, expand
from jaxblock.core.likelihood.loglik import dimension, log_det_and_factor
from jaxblock.core.likelihood.running import Host, HostRunner, Runner
from jaxblock.core.linalg.arrays import Matrix, Params, Scalar, Vector, map_in_batches, namespace
from jaxblock.core.linalg.autodiff import second_order
from jaxblock.core.systems.protocol import Factor, SearchDensity, Statistics
from jaxblock.runtime.compilation import compiled_for_one_fit


def with_unit_variance(ratios: Vector) -> Params:
    return namespace(ratios).append(ratios, np.ones(1, ratios.dtype))


def barrier_function(density: SearchDensity, params: Params) -> Scalar:
    """-log|V|, which is NaN outside the positive definite matrices and grows without limit towards them."""
    log_det = density.factorise_values(density.values(params), False)[0]
    return jnp.where(density.is_positive_definite(params, False), -log_det, jnp.nan)


class Evaluator(Runner):
    """Inside a compiled program. Where a point is `profiled`, it lacks the residual variance, which is 1."""

    def __init__(self, density: SearchDensity, data: Statistics, restricted: bool) -> None:
        self.density, self.data, self.restricted = density, data, restricted
        self.dimension = dimension(density, restricted)

    def parts(self, point: Vector, profiled: bool) -> tuple[Scalar, Scalar]:
        """The log-determinant L and the quadratic form Q."""
        values = self.density.values(with_unit_variance(point) if profiled else point)
        log_det, factor = log_det_and_factor(self.density, values, self.restricted)
        return log_det, self.density.quadratic(values, factor, self.data)

    def expansion(self, point: Vector, exact: bool, curved: bool, profiled: bool = False) -> Expansion:
        to_params = with_unit_variance if profiled else lambda point: point
        return expand(self.density, self.data, point, self.restricted, exact, to_params, curved=curved)

    def factor(self, params: Params) -> Factor:
        """The factor of the system there, if an evaluation gives it at no cost; else None."""
        return None

    def barrier(self, point: Vector, profiled: bool) -> tuple[Scalar, Vector, Matrix]:
        """`barrier_function`, with its gradient and Hessian."""
        return self.computed(_barrier, self.density, point, profiled)

    def slopes(self, ratio: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """For one random term: Q, and the derivatives of L and Q in the ratio of the variances."""
        (_, quadratic), slopes = jax.jvp(lambda x: self.parts(x[None], True), (ratio,), (jnp.ones_like(ratio),))
        return quadratic, *slopes

    def slopes_along(self, ratios: Vector) -> tuple[Vector, Vector, Vector]:
        return map_in_batches(self.slopes, ratios, 2 * self.density.cost.size)


@functools.partial(compiled_for_one_fit, static=(2,))
def _barrier(density: SearchDensity, point: Vector, profiled: bool) -> tuple[Scalar, Vector, Matrix]:
    def barrier(other: Vector) -> tuple[Scalar, tuple[()]]:
        return barrier_function(density, with_unit_variance(other) if profiled else other), ()

    (value, _), gradient, hessian = second_order(barrier, point, density.cost.size)
    return value, gradient, hessian


@functools.partial(compiled_for_one_fit, static=(3, 4, 5))
def evaluation(
    density: SearchDensity, data: Statistics, params: Params, restricted: bool, exact: bool, curved: bool
) -> Expansion:
    """The one program of a fit. It takes all of the parameters, so that it serves the search and the errors alike."""
    return expand(density, data, params, restricted, exact, curved=curved)


class Derivatives(NamedTuple):
    """What a program gives beyond the gradient and the average information. See `expand`."""

    exact: bool = False
    curved: bool = False


class HostEvaluator(HostRunner, Evaluator):
    """From Python. The `usual` program, which is that of the search, serves every request that it can."""

    def __init__(
        self, density: SearchDensity, data: Statistics, restricted: bool, host: Host, usual: Derivatives
    ) -> None:
        Evaluator.__init__(self, *density.padded(data), restricted)
        HostRunner.__init__(self, host)
        self._usual = self._least(*usual)
        self._last: tuple[tuple[bytes, Derivatives], Expansion] | None = None

    def _least(self, exact: bool, curved: bool) -> Derivatives:
        return Derivatives(exact or self.density.cost.cheap_hessian, curved and not self.density.linear)

    def _kind(self, exact: bool, curved: bool) -> Derivatives:
        least = self._least(exact, curved)
        return self._usual if self._usual.exact >= least.exact and self._usual.curved >= least.curved else least

    def _evaluated(self, params: Params, exact: bool, curved: bool) -> Expansion:
        params = np.asarray(params, self.placement.dtype)
        kind = self._kind(exact, curved)
        if (last := self._last) is not None and last[0] == (params.tobytes(), kind):
            return last[1]
        found = self.on_host(self._started(params, kind))
        self._last = (params.tobytes(), kind), found
        return found

    def _started(self, params: Params, kind: Derivatives) -> Expansion:
        return self.repeated(evaluation, 2, self.density, self.data, params, self.restricted, *kind)

    def expansion(self, point: Vector, exact: bool, curved: bool, profiled: bool = False) -> Expansion:
        found = self._evaluated(with_unit_variance(point) if profiled else point, exact, curved)
        found = found if curved else found._replace(curvature=None)
        if not profiled:
            return found
        return jax.tree.map(lambda each: each[(slice(-1),) * each.ndim], found._replace(factor=None))

    def factor(self, params: Params) -> Factor:
        return self._evaluated(params, False, False).factor if self.density.cost.is_dense else None

    def parts(self, point: Vector, profiled: bool) -> tuple[Scalar, Scalar]:
        found = self.expansion(point, False, False, profiled)
        return found.log_det, found.quadratic

    def slopes_along(self, ratios: Vector) -> tuple[Vector, Vector, Vector]:
        kind = self._kind(False, False)
        rows = []
        for ratio in ratios:
            found = self._started(np.array([ratio, 1], self.placement.dtype), kind)
            rows.append((found.quadratic, found.log_det_gradient, found.quadratic_gradient))
        quadratic, log_det_gradient, quadratic_gradient = (np.array(each, float) for each in zip(*rows, strict=True))
        return quadratic, log_det_gradient[:, 0], quadratic_gradient[:, 0]
