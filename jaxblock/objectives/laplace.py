"""Laplace's approximation as an objective, with its bounds and its start."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.structure import POWERS
from jaxblock.families.ordinal import GREATEST_GAP, Ordinal
from jaxblock.likelihood import laplace_derivatives as derivatives
from jaxblock.likelihood.laplace import Laplace
from jaxblock.likelihood.laplace_derivatives import with_reciprocal
from jaxblock.likelihood.laplace_evaluation import LaplaceEvaluator
from jaxblock.linalg.arrays import Flag, Params, PerPlot, Scalar, Vector, namespace, positive_or_one
from jaxblock.linalg.least_squares import LeastSquares
from jaxblock.objectives.problem import Options, Problem, equal_shares, started
from jaxblock.solvers.objective import Bounds, LocalExpansion
from jaxblock.solvers.search import Starts
from jaxblock.status import Status
from jaxblock.systems.model import MixedModel


@dataclass(frozen=True)
class Generalised:
    """Minus the log-likelihood, less its constant. See `laplace_derivatives` for what a point holds."""

    problem: Problem
    options: Options
    evaluator: LaplaceEvaluator

    has_barrier = cheap_hessian = has_approximate_information = False
    is_costly = is_approximate = True

    def point_of(self, params: Params, coefficients: Vector) -> Vector:
        return self.evaluator.xp.concatenate([with_reciprocal(self.evaluator.laplace, params), coefficients])

    @functools.cached_property
    def bounds(self) -> Bounds:
        xp, problem, is_searched = self.evaluator.xp, self.problem, self.evaluator.is_searched
        reach = xp.where(is_searched, np.inf, 0).astype(problem.lower.dtype)
        ends = self.point_of(problem.lower, -reach), self.point_of(problem.upper, reach)
        positive = np.concatenate([problem.positive, np.zeros(len(reach), bool)])
        return Bounds(xp.minimum(*ends), xp.maximum(*ends), positive)

    @property
    def starts(self) -> Starts:
        xp, problem = self.evaluator.xp, self.problem
        own = [problem.start, *(xp.where(np.isnan(each), problem.start, each) for each in problem.other_starts)]
        points = xp.stack([self.point_of(each, self.evaluator.first_coefficients) for each in own])
        return Starts(points.astype(problem.lower.dtype), xp.ones(len(own), bool) & (problem.fault == 0))

    @property
    def first_guess(self) -> PerPlot:
        return self.evaluator.first_guess

    @property
    def observations(self) -> Scalar:
        return self.evaluator.system.count

    def parameters(self, point: Vector, profiled: Scalar) -> Params:
        return derivatives.parts_of(self.evaluator.laplace, point)[0]

    def coefficients(self, point: Vector) -> Vector:
        """Of the working columns."""
        evaluator = self.evaluator
        if not self.options.restricted:
            return derivatives.parts_of(evaluator.laplace, point)[1]
        return evaluator.at_mode(point).mode.integrated

    def loglik(self, value: Scalar) -> Scalar:
        return self.evaluator.laplace.constant - value

    def value(self, point: Vector, barrier: Scalar) -> Scalar:
        return self.evaluator.expansion(point, self.first_guess, self.options.curved).value

    def local(self, point: Vector, exact: bool, barrier: Scalar, guess: PerPlot) -> LocalExpansion:
        evaluator, xp = self.evaluator, self.evaluator.xp
        found = evaluator.expansion(point, guess, self.options.curved)
        own = len(found.squares)
        others = (0, len(point) - len(found.squares))
        # As for a Gaussian model: the floor keeps the information positive, and the excess lengthens early steps.
        expected_squares = xp.pad(found.squares + 2 * found.gradient[:own], others)
        is_variance = np.pad(self.problem.is_variance[:own], others)
        floor = 1e-4 * expected_squares**2 / self.observations + (self.bounds.lower == self.bounds.upper)
        diagonal = found.information.diagonal()
        floor += 100 * np.finfo(point.dtype).eps * (xp.abs(diagonal) + 1e-6) - 2 * xp.minimum(diagonal, 0)
        information = found.information + xp.diag(floor)
        observed = None
        if self.options.solver.name == "newton":
            observed = evaluator.curvature(point, (self.bounds.lower < point) & (point < self.bounds.upper)).hessian
            observed = xp.where(observed == 0, information, observed)
        return LocalExpansion(
            value=found.value,
            gradient=found.gradient,
            average=information,
            expected=information,
            observed=observed,
            curvature=found.curvature,
            excess=xp.where(is_variance, xp.pad(found.squares, others) / xp.where(is_variance, expected_squares, 1), 1),
            profiled=xp.ones((), point.dtype),
            profiled_slope=xp.zeros_like(point),
            guess=found.guess,
        )

    def is_unbounded(self, point: Vector, local: LocalExpansion) -> Flag:
        """A continuous response that is fitted exactly has no greatest dispersion."""
        index = len(self.problem.start) - 1
        lower, upper, _ = self.bounds
        if self.evaluator.laplace.family.is_discrete:
            return False
        return (point[index] <= lower[index]) & (lower[index] < upper[index])


def generalised_problem(
    whole: MixedModel, y: PerPlot, evaluator: LaplaceEvaluator, options: Options, start: Params | None
) -> Problem:
    """`whole` is the model with its separated plots too."""
    xp = namespace(whole, y)
    dtype = np.dtype(jnp.result_type(float))
    covariance = whole.covariance
    fixed, family = evaluator.system.least_squares, evaluator.laplace.family
    parameters = list(covariance.parameters.values())
    least, most, first = (np.array([getattr(each, name) for each in parameters], dtype) for name in _FIGURES)
    if family.most_dispersion is not None:
        most = xp.append(most[:-1], _most_dispersion(evaluator.laplace, dtype))

    # The variance that least squares leaves on the scale of the link is shared among the terms and the family.
    squares = fixed.weights @ fixed.residuals(evaluator.starting_predictor, passes=1) ** 2
    variance = xp.clip(squares / xp.maximum(fixed.weights.sum(), 1e-30), 1e-6, 2)
    powers = np.array([POWERS[each.kind] for each in parameters], dtype)
    shares = equal_shares(whole.unweighted(), fixed.weights) * variance
    first = first * shares**powers
    if family.most_dispersion is not None:
        # On the scale of the link, a dispersion φ gives a variance of about 1/φ after a log, and 1/φpq after a logit.
        slopes = family.link.slope(evaluator.starting_predictor)
        mean_pq = fixed.weights @ slopes / positive_or_one(fixed.weights.sum())
        first = xp.append(
            first[:-1], (1 if family.link_name == "log" else 1 / xp.clip(mean_pq, 1e-20, 0.2)) / shares[-1]
        )
    if isinstance(family, Ordinal) and (gaps := evaluator.separation.gaps) is not None:
        own = len(first) - len(gaps.values)
        usual = _gaps(family, evaluator.laplace.y, fixed.weights)
        first = xp.append(first[:own], xp.where(xp.isnan(gaps.values), usual, gaps.values))
        least = xp.append(least[:own], xp.where(gaps.is_held, gaps.values, least[own:]))
        greatest = xp.where(gaps.is_infinite, np.inf, GREATEST_GAP)
        most = xp.append(most[:own], xp.where(gaps.is_held, gaps.values, greatest)).astype(dtype)
    lower, upper, begin = started(whole, least, most, first, start, xp.ones((), dtype))
    others = covariance.long_range_starts[: None if options.multistart and start is None else 0].astype(dtype)
    is_variance = np.array([each.kind == "variance" for each in parameters], bool)
    fault = _fault(whole, y, fixed)
    return Problem(xp.ones((), dtype), lower, upper, is_variance, ~covariance.of_terms, begin, others, None, fault)


_FIGURES = ("lower", "upper", "start")


def _most_dispersion(laplace: Laplace, dtype: np.dtype) -> Scalar:
    """So large that the data cannot tell it from infinity. It is a power of two, so that its reciprocal is exact."""
    xp = namespace(laplace)
    family = laplace.family
    assert family.most_dispersion is not None
    scale = xp.where(laplace.system.weights > 0, family.dispersion_scale(laplace.y, laplace.trials), 1).max()
    usual, beyond_scale = family.most_dispersion, 2.0**14
    if dtype == np.float32:  # which has half the digits
        usual, beyond_scale = usual**0.5, 2.0**9
    return xp.ldexp(xp.ones((), dtype), xp.ceil(xp.log2(xp.maximum(usual, beyond_scale * scale))).astype(np.int32))


def _gaps(family: Ordinal, y: PerPlot, weights: PerPlot) -> Vector:
    """Between the thresholds of a model with no effects."""
    counts = weights @ (y[:, None] == np.array(family.scores, y.dtype)) + 0.5
    return namespace(counts).diff(family.link.predictor(counts.cumsum()[:-1] / counts.sum()))


def _fault(whole: MixedModel, y: PerPlot, fixed: LeastSquares) -> Scalar:
    assert whole.observations is not None
    xp = namespace(whole, y)
    used = whole.row_weights > 0
    is_possible = whole.observations.family.is_possible(y, whole.observations.trials) | ~used
    status = xp.where((fixed.df <= 0) & xp.any(whole.free), Status.NOT_IDENTIFIABLE.value, 0)
    status = xp.where(fixed.count > 0, status, Status.EXACT_FIT.value)
    status = xp.where(is_possible.all(), status, Status.NOT_FINITE.value)
    return xp.where(used.any(), status, Status.NO_DATA.value).astype(np.int32)
