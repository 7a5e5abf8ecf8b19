"""The likelihood of a linear mixed model, restricted or full, as an objective."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxblock.core.likelihood.derivatives import Expansion, information_matrices
from jaxblock.core.likelihood.evaluation import Evaluator, with_unit_variance
from jaxblock.core.likelihood.loglik import LOG_TWO_PI
from jaxblock.core.linalg.arrays import Flag, Matrix, Params, Scalar, Vector
from jaxblock.core.solvers.objective import Bounds, LocalExpansion
from jaxblock.core.solvers.objectives.problem import Options, Problem
from jaxblock.core.systems.protocol import SMALL, SearchDensity


@dataclass(frozen=True)
class GaussianLikelihood:
    """-ℓ. If the options say `profiled`, a point holds ratios to the residual variance, which is maximised out."""

    problem: Problem
    options: Options
    evaluator: Evaluator

    is_approximate, first_guess = False, ()

    @functools.cached_property
    def bounds(self) -> Bounds:
        problem = self.problem
        if self.options.profiled:
            return Bounds(problem.lower[:-1], problem.upper[:-1], np.zeros(len(problem.lower) - 1, bool))
        return Bounds(problem.lower, problem.upper, problem.positive)

    @property
    def has_barrier(self) -> bool:
        return self.options.negative

    @property
    def cheap_hessian(self) -> bool:
        """Where V is not linear, the observed information is too seldom positive definite to be worth its cost."""
        return self.evaluator.density.cost.cheap_hessian and self.evaluator.density.linear

    @property
    def has_approximate_information(self) -> bool:
        return self.evaluator.density.cost.has_approximate_information and not self.has_barrier

    @functools.cached_property
    def is_costly(self) -> bool:
        return self.evaluator.density.cost.size > SMALL

    @property
    def observations(self) -> Scalar:
        return self.evaluator.dimension

    def parameters(self, point: Vector, profiled: Scalar) -> Params:
        return with_unit_variance(point) * profiled if self.options.profiled else point

    def loglik(self, value: Scalar) -> Scalar:
        """Of the response itself, given a value for the response at unit variance."""
        return -value - self.observations * self.evaluator.xp.log(self.problem.scale) / 2

    def expansion(self, point: Vector, exact: bool) -> Expansion:
        curved = needs_curvature(self.options, self.evaluator.density, exact)
        return self.evaluator.expansion(point, exact, curved, self.options.profiled)

    def value(self, point: Vector, barrier: Scalar) -> Scalar:
        value = self._value(*self.evaluator.parts(point, self.options.profiled))
        return value + barrier * self.evaluator.barrier(point, self.options.profiled)[0] if self.has_barrier else value

    def _value(self, log_det: Scalar, quadratic: Scalar) -> Scalar:
        xp, count = self.evaluator.xp, self.observations
        if self.options.profiled:  # σ² = Q / count, as in equation (17)
            quadratic = count * (xp.log(quadratic / count) + 1)
        return (log_det + quadratic + count * LOG_TWO_PI) / 2

    def local(self, point: Vector, exact: bool, barrier: Scalar, guess: tuple[()] = ()) -> LocalExpansion:
        xp = self.evaluator.xp
        count = self.observations
        parts = self.expansion(point, exact)
        value = self._value(parts.log_det, parts.quadratic)
        matrices = information_matrices(parts)
        if parts.approximate is not None and not exact:
            matrices |= parts.approximate._asdict()
        scale = xp.ones((), point.dtype)
        slope = xp.zeros_like(point)
        if self.options.profiled:
            scale, slope = parts.quadratic / count, parts.quadratic_gradient / parts.quadratic
            matrices = _profiled(matrices, parts.log_det_gradient, scale, slope, count)
        gradient = (parts.log_det_gradient + parts.quadratic_gradient / scale) / 2

        # Average information vanishes where a term's totals do. This floor is far below the expected information, and
        # it changes only the steps, not where they end.
        rounding = 100 * np.finfo(self.bounds.lower.dtype).eps * matrices["average"].diagonal()
        matrices["average"] = matrices["average"] + xp.diag(1e-4 * parts.log_det_gradient**2 / count + rounding)
        if self.has_barrier:
            penalty, penalty_gradient, penalty_hessian = self.evaluator.barrier(point, self.options.profiled)
            value, gradient = value + barrier * penalty, gradient + barrier * penalty_gradient
            matrices = {kind: matrix + barrier * penalty_hessian for kind, matrix in matrices.items()}

        # For a variance, average information is the expected one times y'PVᵢPy / tr(PVᵢ), a sum of squares over its
        # expectation: exactly so in a balanced stratum.
        squares_ratio = -parts.quadratic_gradient / scale / parts.log_det_gradient
        return LocalExpansion(
            value=value,
            gradient=gradient,
            average=matrices["average"],
            expected=matrices.get("expected"),
            observed=matrices.get("observed"),
            curvature=None if parts.curvature is None or self.evaluator.density.linear else parts.curvature / 2,
            excess=xp.where(self.problem.is_variance[: len(point)], squares_ratio, 1),
            profiled=scale,
            profiled_slope=slope,
        )

    @property
    def has_high_floor(self) -> bool:
        """Whether the system stops a residual variance at a share of the response's that real data may have."""
        floor = self.evaluator.density.error_floor(self.options.restricted)[1]
        return bool(floor > np.finfo(self.bounds.lower.dtype).eps ** 0.5)

    def is_unbounded(self, point: Vector, local: LocalExpansion) -> Flag:
        """A likelihood that still rises fast at the floor of a residual variance has no maximum."""
        if self.options.profiled:
            return local.profiled < self.problem.lower[-1]
        lower, upper, positive = self.bounds
        if self.has_high_floor:  # the maximum may lie just below it
            return False
        return (positive & (lower < upper) & (point <= lower) & (local.gradient * point > 0.25)).any()


def needs_curvature(options: Options, density: SearchDensity, exact: bool) -> bool:
    """Whether a step of the search needs the second derivatives of V."""
    is_approximate = density.cost.has_approximate_information and options.solver.is_automatic and not options.negative
    return exact or (options.curved and not is_approximate)


def _profiled(
    matrices: dict[str, Matrix], log_det_gradient: Vector, scale: Scalar, slope: Vector, count: Scalar
) -> dict[str, Matrix]:
    """Information on the ratios, once the residual variance is at its maximum for them."""
    of_scale = count * slope[:, None] * slope / 2
    average = matrices["average"] / scale - of_scale
    if "expected" not in matrices:
        return {"average": average}
    return {
        "average": average,
        "observed": 2 * average + of_scale - matrices["expected"],
        "expected": matrices["expected"] - log_det_gradient[:, None] * log_det_gradient / (2 * count),
    }
