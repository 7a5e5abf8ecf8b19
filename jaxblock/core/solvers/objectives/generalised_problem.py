"""The bounds and the start of the search of a generalised model."""

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import POWERS
from jaxblock.core.families.ordinal import GREATEST_GAP, Ordinal
from jaxblock.core.likelihood.laplace import Laplace
from jaxblock.core.likelihood.laplace_evaluation import LaplaceEvaluator
from jaxblock.core.linalg.arrays import Params, PerPlot, Scalar, Vector, namespace, positive_or_one
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.solvers.objectives.problem import Options, Problem, equal_shares, started
from jaxblock.core.systems.model import MixedModel
from jaxblock.status import Status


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
