"""The bounds and the start of the search of a generalised model."""

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import POWERS
from jaxblock.core.families.ordinal import GREATEST_GAP, Ordinal
from jaxblock.core.likelihood.laplace_evaluation import LaplaceEvaluator
from jaxblock.core.likelihood.plot_densities import PlotDensities
from jaxblock.core.linalg.arrays import Params, PerPlot, Scalar, Vector, namespace
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.solvers.objectives.problem import Options, Problem, equal_shares, rows_of_parameters, started
from jaxblock.core.systems.model import MixedModel
from jaxblock.status import Status


def generalised_problem(
    whole: MixedModel, y: PerPlot, evaluator: LaplaceEvaluator, options: Options, start: Params | None
) -> Problem:
    """`whole` is the model with its separated plots too."""
    xp = namespace(whole, y)
    dtype = np.dtype(jnp.result_type(float))
    covariance = whole.covariance
    fixed, family, plots = evaluator.fixed, evaluator.observations.family, evaluator.laplace.plots
    parameters = list(covariance.parameters.values())
    least, most, first = (np.array([getattr(each, name) for each in parameters], dtype) for name in _FIGURES)
    if evaluator.observations.most_dispersion is not None:
        most = xp.append(most[:-1], _most_dispersion(plots, dtype))
    own = int(covariance.of_terms.sum())
    powers = np.array([POWERS[each.kind] for each in parameters[:own]], dtype)
    shares = equal_shares(whole.unweighted(), fixed.weights)[:own] * _variances_to_share(whole, evaluator)
    first = xp.concatenate([first[:own] * shares**powers, evaluator.first.values]).astype(dtype)
    # A density has no value at a scale of zero.
    least = xp.where(~covariance.of_terms & (least == 0), np.finfo(dtype).eps ** 0.75 * first, least)
    if isinstance(family, Ordinal) and (gaps := evaluator.separation.gaps) is not None:
        usual = _gaps(family, plots.y, fixed.weights)
        first = xp.append(first[:own], xp.where(xp.isnan(gaps.values), usual, gaps.values))
        least = xp.append(least[:own], xp.where(gaps.is_held, gaps.values, least[own:]))
        greatest = xp.where(gaps.is_infinite, np.inf, GREATEST_GAP)
        most = xp.append(most[:own], xp.where(gaps.is_held, gaps.values, greatest)).astype(dtype)
    lower, upper, begin = started(whole, least, most, first, start, xp.ones((), dtype))
    others = covariance.long_range_starts[: None if options.multistart and start is None else 0].astype(dtype)
    is_variance = np.array([each.kind == "variance" for each in parameters], bool)
    fault = _fault(whole, y, fixed)
    positive = ~covariance.of_terms & np.array([each.lower >= 0 for each in parameters], bool)
    return Problem(xp.ones((), dtype), lower, upper, is_variance, positive, begin, others, None, fault)


_FIGURES = ("lower", "upper", "start")


def _variances_to_share(model: MixedModel, evaluator: LaplaceEvaluator) -> Vector | Scalar:
    """For each parameter of the terms, that of the predictor which it bears on."""
    variances, predictors = evaluator.first.variances, model.predictors
    if predictors.rows == 1 or not model.covariance.terms:
        return variances[0]
    xp = namespace(model, variances)
    counts = xp.stack([predictors.of_plots(rows).sum(0) for rows in rows_of_parameters(model.covariance.terms)])
    return variances[counts.argmax(1)]


def _most_dispersion(plots: PlotDensities, dtype: np.dtype) -> Scalar:
    """So large that the data cannot tell it from infinity. It is a power of two, so that its reciprocal is exact."""
    xp, family = namespace(plots), plots.observations.family
    assert family.most_dispersion is not None
    scale = xp.where(
        plots.frequencies > 0,
        family.dispersion_scale(plots.observations.without_zeros(plots.y), plots.observations.trials),
        1,
    ).max()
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
    is_possible = whole.observations.is_possible(y) | ~used
    status = xp.where((fixed.df <= 0) & xp.any(whole.free), Status.NOT_IDENTIFIABLE.value, 0)
    status = xp.where(fixed.count > 0, status, Status.EXACT_FIT.value)
    status = xp.where(is_possible.all(), status, Status.NOT_FINITE.value)
    return xp.where(used.any(), status, Status.NO_DATA.value).astype(np.int32)
