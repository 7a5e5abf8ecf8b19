"""Evaluating the likelihood of one response: inside a compiled program, or from Python for one fit.

Objectives and inference ask an evaluator, and do the rest of their arithmetic in its `xp`. So they are written once.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.derivatives import Expansion, expand
from jaxblock.likelihood.loglik import dimension, log_det_and_factor
from jaxblock.linalg.arrays import Matrix, Params, Scalar, Vector, map_in_batches, namespace
from jaxblock.linalg.autodiff import second_order
from jaxblock.runtime.compilation import Compiled, compiled_for_one_fit
from jaxblock.runtime.placement import Placement
from jaxblock.systems.protocol import Density, Factor, Statistics

Result = TypeVar("Result")


def with_unit_variance(ratios: Vector) -> Params:
    return namespace(ratios).append(ratios, np.ones(1, ratios.dtype))


def barrier_function(density: Density, params: Params) -> Scalar:
    """-log|V|, which is NaN outside the positive definite matrices and grows without limit towards them."""
    log_det = density.factorise_values(density.values(params), False)[0]
    return jnp.where(density.is_positive_definite(params, False), -log_det, jnp.nan)


class Evaluator:
    """Inside a compiled program. Where a point is `profiled`, it lacks the residual variance, which is 1."""

    xp: ClassVar[ModuleType] = jnp

    def __init__(self, density: Density, data: Statistics, restricted: bool) -> None:
        self.density, self.data, self.restricted = density, data, restricted
        self.dimension = dimension(density, restricted)

    def computed(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """The result of a function that may run in JAX, as arrays of `xp`."""
        return function(*arguments)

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
        return map_in_batches(self.slopes, ratios, 2 * self.density.evaluation_size)


@functools.partial(compiled_for_one_fit, static=(2,))
def _barrier(density: Density, point: Vector, profiled: bool) -> tuple[Scalar, Vector, Matrix]:
    def barrier(other: Vector) -> tuple[Scalar, tuple[()]]:
        return barrier_function(density, with_unit_variance(other) if profiled else other), ()

    (value, _), gradient, hessian = second_order(barrier, point, density.evaluation_size)
    return value, gradient, hessian


@functools.partial(compiled_for_one_fit, static=(3, 4, 5))
def evaluation(
    density: Density, data: Statistics, params: Params, restricted: bool, exact: bool, curved: bool
) -> Expansion:
    """The one program of a fit. It takes all of the parameters, so that it serves the search and the errors alike."""
    return expand(density, data, params, restricted, exact, curved=curved)


class OnHost:
    """Calls compiled programs from Python. Its results are NumPy's, in float64."""

    def __init__(self, placement: Placement) -> None:
        self.placement = placement
        self._bound: dict[Any, Callable[[Any], Any]] | None = None

    @contextlib.contextmanager
    def on_device(self) -> Iterator[None]:
        """For a search, during which the model stays on the device."""
        self._bound = {}
        try:
            with self.placement.scope():
                yield
        finally:
            self._bound = None

    def computed(self, function: Callable[..., Result], *arguments: Any) -> Result:
        with self.placement.scope():
            return self.on_host(function(*arguments))

    def repeated(self, function: Compiled[Result], position: int, *arguments: Any) -> Result:
        """Of which one argument varies, and static ones follow it. During a search the result stays on the device."""
        if self._bound is None:
            return self.computed(function, *arguments)
        key = arguments[position + 1 :]
        if key not in self._bound:
            self._bound[key] = function.varying(position, *arguments)
        return self._bound[key](arguments[position])

    @staticmethod
    def on_host(tree: Result) -> Result:
        def converted(leaf: Any) -> np.ndarray:
            array = np.asarray(leaf)
            return array.astype(float, copy=False) if array.dtype.kind == "f" else array

        return jax.tree.map(converted, tree)


class HostEvaluator(OnHost, Evaluator):
    """From Python."""

    xp: ClassVar[ModuleType] = np

    def __init__(self, density: Density, data: Statistics, restricted: bool, placement: Placement) -> None:
        Evaluator.__init__(self, *density.padded(data), restricted)
        OnHost.__init__(self, placement)
        self._kinds: list[tuple[bool, bool]] = []  # whether exact, and whether curved, of each program so far
        self._last: tuple[tuple[bytes, tuple[bool, bool]], Expansion] | None = None

    def _kind(self, exact: bool, curved: bool) -> tuple[bool, bool]:
        """Of a program that gives at least this much. One that has been compiled is preferred."""
        exact, curved = exact or self.density.cheap_hessian, curved and not self.density.linear
        enough = [kind for kind in self._kinds if kind[0] >= exact and kind[1] >= curved]
        if not enough:
            self._kinds.append((exact, curved))
        return min(enough, default=(exact, curved))

    def _evaluated(self, params: Params, exact: bool, curved: bool) -> Expansion:
        params = np.asarray(params, self.placement.dtype)
        kind = self._kind(exact, curved)
        if (last := self._last) is not None and last[0] == (params.tobytes(), kind):
            return last[1]
        found = self.on_host(self._started(params, kind))
        self._last = (params.tobytes(), kind), found
        return found

    def _started(self, params: Params, kind: tuple[bool, bool]) -> Expansion:
        return self.repeated(evaluation, 2, self.density, self.data, params, self.restricted, *kind)

    def expansion(self, point: Vector, exact: bool, curved: bool, profiled: bool = False) -> Expansion:
        found = self._evaluated(with_unit_variance(point) if profiled else point, exact, curved)
        found = found if curved else found._replace(curvature=None)
        if not profiled:
            return found
        return jax.tree.map(lambda each: each[(slice(-1),) * each.ndim], found._replace(factor=None))

    def factor(self, params: Params) -> Factor:
        return self._evaluated(params, False, False).factor if self.density.is_dense else None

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
