"""Likelihood-ratio tests that respect the boundary at a variance of zero."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.resampling import refits
from jaxblock.analysis.resampling.refits import TIE
from jaxblock.analysis.variances.nesting import is_nested
from jaxblock.core.families.normal import Normal
from jaxblock.core.linalg.effects import times
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError


def test_random_term(analysis: Analysis, name: str, replicates: int, seed: int) -> pd.Series:
    analysis.require_likelihood("A likelihood-ratio test")
    specification, model = analysis.specification, analysis.model
    random = specification.random_term(name)
    if random.span is not None:
        raise JaxblockError(
            f"{name!r} shares a covariance with another term. Fit the model without it, and give lrt that fit."
        )
    index = specification.index_of(random)
    own = model.covariance.split(np.arange(len(analysis.params)))[index]
    if not model.free[own].all():
        raise JaxblockError(f"A parameter of {name!r} is held, so the term cannot be tested. Refit without holding it.")
    terms = tuple(term for position, term in enumerate(model.covariance.terms) if position != index)
    held = None if model.held is None else np.delete(model.held, own)
    smaller = replace(model, covariance=replace(model.covariance, terms=terms), held=held)
    null = analysis.related(specification, smaller)
    return _test(analysis, null, len(own), not analysis.likelihood.options.negative, replicates, seed)


def _spans(larger: Analysis, smaller: Analysis) -> bool:
    """Whether the fixed effects of one model include those of the other, by a random combination of the latter."""
    of_larger = _by_predictor(larger)
    for name, model in _by_predictor(smaller).items():
        effects = model.fixed.effects
        probe = times(effects, np.random.default_rng(0).uniform(1, 2, sum(effect.size for effect in effects)))
        if (
            name not in of_larger
            or np.abs(of_larger[name].least_squares().residuals(probe)).max() > 1e-8 * np.abs(probe).max()
        ):
            return False
    return True


def _by_predictor(analysis: Analysis) -> dict[str, MixedModel]:
    specification = replace(analysis.specification, model=analysis.model)
    return {name: specification.of(name).model for name in specification.codings} or {"mean": analysis.model}


def _has_nested_predictors(null: Analysis, full: Analysis) -> bool:
    """Extra zeros may vanish, and a dispersion may be constant. Random terms are matched by name."""
    smaller, larger = null.model.predictors, full.model.predictors
    if smaller.curve != larger.curve or (
        smaller.zeros != larger.zeros and (smaller.zeros, larger.zeros) != (None, "zero")
    ):
        return False
    of_null, of_full = (
        set(itertools.compress(each.model.covariance.parameters, each.model.covariance.of_terms))
        for each in (null, full)
    )
    return of_null <= of_full


def _measure(analysis: Analysis) -> tuple[Any, ...]:
    """What a likelihood is the probability or the density of."""
    observations, present = analysis.model.observations, analysis.model.present
    if observations is None:
        return False, np.ones(present.sum()).tobytes(), None
    trials = observations.trials[present].tobytes() if observations.family.has_trials else None
    restricted_to = observations.family.link_name if analysis.method == "reml" else None
    measure = observations.family.is_discrete, analysis.model.row_weights[present].tobytes(), trials
    return measure if restricted_to is None else (*measure, restricted_to)


def _is_limit(null: Analysis, full: Analysis) -> bool:
    """Whether the null's family is the full one's at an infinite dispersion."""
    smaller, larger = null.model.family, full.model.family
    return bool(smaller and larger and larger.limit == smaller.name and larger.link_name == smaller.link_name)


def require_comparable(first: Analysis, second: Analysis) -> None:
    for each in (first, second):
        each.require_likelihood("A comparison of likelihoods")
    if first.method != second.method or not np.array_equal(
        first.specification.y, second.specification.y, equal_nan=True
    ):
        raise JaxblockError(
            "Likelihoods can be compared only for one method, one response and the same plots. Refit alike."
        )
    if _measure(first) != _measure(second):
        raise JaxblockError(
            "One likelihood is a density and the other a probability, or their trials or frequencies differ, so they "
            "cannot be compared. Judge each family by its quantile_residuals()."
        )
    if first.method == "reml" and not (_spans(first, second) and _spans(second, first)):
        raise JaxblockError(
            "REML fits with different fixed effects are likelihoods of different error contrasts, and cannot be "
            'compared. Test fixed terms with anova(), or fit both models with ⟦method="ml"⟧. A spline brings '
            "fixed terms with it: to compare with spl2d(col, row), add col * row to the other model."
        )


def compare_fits(first: Analysis, second: Analysis, replicates: int, seed: int) -> pd.Series:
    require_comparable(first, second)
    null, full = sorted((first, second), key=parameter_count)
    df = parameter_count(full) - parameter_count(null)
    same_weights = np.array_equal(full.model.row_weights, null.model.row_weights)
    offsets = [
        0.0 if each.model.offset is None or each.model.family is None else each.model.offset for each in (full, null)
    ]
    same_weights = same_weights and not np.any(np.nan_to_num(offsets[0] - offsets[1]))
    is_special = same_weights and (
        null.model.family == full.model.family
        or (null.model.family is None and full.model.family == Normal("identity"))
        or _is_limit(null, full)
    )
    nested = _has_nested_predictors if full.specification.codings else is_nested
    if not (df and is_special and _spans(full, null) and nested(null, full)) or full.loglik < null.loglik - 1e-4:
        raise JaxblockError(
            "Neither model is a special case of the other, so there is no test. Compare their aic instead."
        )
    on_boundary = _variances_that_may_vanish(full) > _variances_that_may_vanish(null) or _is_limit(null, full)
    on_boundary |= full.model.predictors.zeros != null.model.predictors.zeros
    return _test(full, null, df, on_boundary and not full.likelihood.options.negative, replicates, seed)


def _variances_that_may_vanish(analysis: Analysis) -> int:
    covariance = analysis.model.covariance
    kinds = [each.kind for term in covariance.terms for each in term.parameters.values()]
    return (
        kinds.count("variance") + kinds.count("deviation") + sum(model.nugget for model in covariance.residual.models)
    )


def parameter_count(analysis: Analysis) -> int:
    return int(analysis.model.cache.least_squares.active.sum() + analysis.model.free.sum())


def _test(full: Analysis, null: Analysis, df: int, on_boundary: bool, replicates: int, seed: int) -> pd.Series:
    """On a boundary the reference is ½χ²(df - 1) + ½χ²(df): asymptotically right for one variance, else cautious."""
    statistic = 2 * (full.loglik - null.loglik)
    statistic = statistic if statistic > TIE else 0.0
    tail_of_no_df = float(statistic == 0)  # χ²(0) is all at zero
    tails = [special.chdtrc(each, statistic) if each else tail_of_no_df for each in (df - on_boundary, df)]
    result = {"statistic": statistic, "df": df, "p_value": np.mean(tails)}
    if replicates:
        designs, options = [refits.design_of(each) for each in (full, null)], refits.batch_options(full)
        simulated = refits.of_draws(null, replicates, seed, lambda Y: refits.likelihood_ratios(designs, Y, options))
        p_value, error, failed = refits.simulated_p_value(statistic, simulated)
        result |= {"p_simulated": p_value, "p_simulated_error": error}
        result |= {"replicates": replicates - failed, "failed": failed}
    return pd.Series(result, dtype=float)
