"""Whether a family suits the data: Pearson and quantile residuals, overdispersion, and the doubts that a fit raises."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed import separation
from jaxblock.analysis.resampling import refits
from jaxblock.analysis.residuals import prediction
from jaxblock.core.families.observations import Observations
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.families.predictors import ByPredictor
from jaxblock.core.linalg.arrays import PerPlot, Vector
from jaxblock.errors import JaxblockError, listing
from jaxblock.runtime.compilation import compiled_briefly

OVERDISPERSED, CLEARLY = 1.5, 0.01  # a ratio, and its p-value
HUGE_VARIANCE = 100.0
_WIDER = {"poisson": "negative_binomial", "binomial": "beta_binomial"}


def _moments(observations: Observations, eta: ByPredictor, values: Vector) -> tuple[PerPlot, PerPlot]:
    return observations.moments(observations.on_link(eta), values)


_moments_by_jax = compiled_briefly(_moments)  # a hurdle's need the density, which NumPy cannot give


def moments(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each response, given the predicted random effects."""
    observations = analysis.model.observations
    values = analysis.model.covariance.split(analysis.params)[-1]
    assert observations is not None and analysis.family is not None
    eta = prediction.predictors_of_plots(analysis, analysis.specification.random, for_family=True)
    function = _moments_by_jax if observations.predictors.zeros == "hurdle" else _moments
    with analysis.likelihood.placement.scope():
        mean, variance = map(np.asarray, function(replace(observations, family=analysis.family), eta, values))
    if np.isnan(variance).all():
        raise JaxblockError("The variance of a Family of your own is not known. Use quantile_residuals().")
    return mean, variance


def pearson(analysis: Analysis) -> np.ndarray:
    mean, variance = moments(analysis)
    gaps = (analysis.specification.y - mean) * np.sqrt(analysis.model.row_weights)
    return gaps / np.sqrt(np.where(variance > 0, variance, np.inf))


def quantile_residuals(analysis: Analysis, replicates: int, seed: int) -> np.ndarray:
    """Each response's place among simulated ones, with ties broken at random (Dunn and Smyth, 1996)."""
    refits.check_replicates(replicates, seed)
    y = analysis.specification.response
    below, tied = np.zeros((2, len(y)))
    size = min(replicates, max(refits.ELEMENTS_AT_ONCE // len(y), 1))
    for first in range(0, replicates, size):
        drawn = refits.responses(analysis, size, seed, first)[: replicates - first]
        below = below + (drawn < y).sum(0)
        tied = tied + (drawn == y).sum(0)
    places = (below + np.random.default_rng(seed).random(len(y)) * (tied + 1)) / (replicates + 1)
    return np.where(analysis.model.present, places, np.nan)


class NormalResiduals(NamedTuple):
    """Residuals that are standard normal under the model, and the fitted values to draw them against."""

    name: str
    scores: np.ndarray
    fitted: np.ndarray


def checked_residuals(analysis: Analysis) -> NormalResiduals:
    if analysis.model.family is None:
        fitted = prediction.linear_predictor(analysis, analysis.specification.random)
        scores = prediction.studentized(analysis, analysis.specification.response - fitted)
        return NormalResiduals("studentized residual", scores, fitted)
    # The simulation draws new random effects, so the residuals hold the predicted ones, and would rise with them.
    fitted = prediction.expected(analysis, [])
    return NormalResiduals("quantile residual", special.ndtri(quantile_residuals(analysis, 1000, 0)), fitted)


def _is_binary(analysis: Analysis) -> bool:
    observations = analysis.model.observations
    if observations is None:
        return False
    if isinstance(observations.family, Ordinal):
        return len(observations.family.scores) == 2
    return observations.family.has_trials and bool((observations.trials[analysis.model.present] == 1).all())


def overdispersion(analysis: Analysis) -> pd.Series:
    family = analysis.model.family
    if family is None or not family.is_discrete or isinstance(family, Ordinal) or _is_binary(analysis):
        kind = "0/1 records" if _is_binary(analysis) else f"a {family.name if family else 'Gaussian'} response"
        raise JaxblockError(
            f"Overdispersion is a property of counts, and has no meaning for {kind}. See quantile_residuals()."
        )
    least_squares = analysis.system.least_squares
    df = float(
        least_squares.weights.sum() / analysis.model.predictors.rows
        - least_squares.active.sum()
        - analysis.model.free.sum()
    )
    statistic = float(np.nansum(pearson(analysis) ** 2))
    ratio, p_value = (statistic / df, special.chdtrc(df, statistic)) if df > 0 else (np.nan, np.nan)
    return pd.Series({"chi_square": statistic, "df": df, "ratio": ratio, "p_value": p_value})


def overdispersion_note(analysis: Analysis) -> str:
    family = analysis.model.family
    if family is None or family.name not in _WIDER or _is_binary(analysis) or analysis.specification.codings:
        return ""
    found = overdispersion(analysis)
    if not (found["ratio"] > OVERDISPERSED and found["p_value"] < CLEARLY):
        return ""
    return (
        f"Overdispersion: Pearson's χ² is {found['ratio']:.1f} times its {found['df']:.0f} degrees of freedom, so the "
        f'errors are too small. Use ⟦family="{_WIDER[family.name]}"⟧, or add a random term with a level for each plot.'
    )


def doubts(analysis: Analysis) -> list[str]:
    """The warnings that a family gives rise to."""
    return [
        each for each in (separation.described(analysis), _few_records(analysis), _huge_variances(analysis)) if each
    ]


def _huge_variances(analysis: Analysis) -> str:
    """Separation by the random effects, which shows only in the fit."""
    if (
        analysis.family is None
        or not analysis.family.is_discrete
        or analysis.family.link.has_units
        or analysis.model.predictors.curve
    ):
        return ""
    terms = analysis.model.covariance.terms
    values = analysis.model.covariance.split(analysis.user_params)
    plain = [
        (term.name, own[0])
        for term, own in zip(terms, values, strict=False)
        if term.is_component and term.effect.values is None
    ]
    huge = [name for name, variance in plain if variance > HUGE_VARIANCE]
    if not huge:
        return ""
    return (
        f"The variance of {listing(huge)} is above {HUGE_VARIANCE:g} on the scale of the link, so its levels all but "
        "decide the responses. Laplace's approximation fails there, and the estimates and Wald tests mean little. Make "
        "the term fixed, or drop it."
    )


def _few_records(analysis: Analysis) -> str:
    if not _is_binary(analysis) or analysis.likelihood.options.quadrature > 1 or analysis.specification.codings:
        return ""
    weights, terms = analysis.model.row_weights, analysis.model.covariance.terms
    counts = {term.name: np.bincount(term.effect.codes + 1, weights)[1:] for term in terms}
    few = [name for name, own in counts.items() if np.median(own[own > 0]) <= 2]
    if not few:
        return ""
    return (
        f"Most levels of {listing(few)} have only one or two 0/1 records. Laplace's approximation is poor there, and a "
        "variance can be far off. With one such term use ⟦quadrature=25⟧; or pool the records into counts."
    )


def ridge_note(analysis: Analysis) -> str:
    """A curve can approach a simpler one, such as a line, while some of its parameters go to infinity together."""
    if not analysis.model.predictors.curve:
        return ""
    errors = np.sqrt(analysis.covariance.diagonal())
    used = errors > 0
    correlations = (analysis.covariance[np.ix_(used, used)] / errors[used]) / errors[used, None]
    if not np.isfinite(correlations).all() or np.linalg.eigvalsh(correlations).min(initial=1) > 1e-6:
        return ""
    return "The data can hardly tell the curve's parameters apart. Try a simpler curve, or other random terms."
