"""Fitted values, residuals, and predictions for new rows."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed import several_predictors
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.scales import inverse_of
from jaxblock.analysis.fixed.separation import with_infinite_limits
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.analysis.random.totals import Totals
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.likelihood.separation import FAR_OUT
from jaxblock.core.linalg.effects import times
from jaxblock.errors import JaxblockError, listing, unknown_name, warn
from jaxblock.model.random_terms import RandomTerm
from jaxblock.tables.frames import recoded
from jaxblock.tables.inputs import as_frame


def chosen_terms(analysis: Analysis, random: bool | str | Sequence[str]) -> list[RandomTerm]:
    specification = analysis.specification
    if isinstance(random, bool):
        return list(specification.written) if random else []
    named = map(specification.random_term, [random] if isinstance(random, str) else random)
    members = [each for term in named for each in term.members or [term]]
    return list(dict.fromkeys(members))


def fitted_values(analysis: Analysis, terms: Sequence[RandomTerm], infinity: float = np.inf) -> np.ndarray:
    """Without any offset. Where they are separated, they are so many times the direction of that."""
    values = times(analysis.model.fixed.effects, analysis.estimates)
    for term in terms:
        values = values + term.term.effect.times(RandomEffects(analysis, term).working_predictions.ravel())
    direction, present = map(
        analysis.model.predictors.repeated, (analysis.separation.direction, analysis.model.present)
    )
    return np.where(present, values + np.where(direction == 0, 0, infinity) * direction, np.nan)


def predictors_of_plots(analysis: Analysis, terms: Sequence[RandomTerm], for_family: bool) -> np.ndarray:
    """(plots, predictors), with any offset. `for_family` keeps η at its distance from thresholds that are infinite."""
    has_thresholds = for_family and analysis.separation.gaps is not None
    values = fitted_values(analysis, terms, FAR_OUT if has_thresholds else np.inf)
    offset, predictors = analysis.model.offset, analysis.model.predictors
    return predictors.of_plots(values if offset is None else values + predictors.in_one(offset))


def linear_predictor(analysis: Analysis, terms: Sequence[RandomTerm], for_family: bool = False) -> np.ndarray:
    """The mean's. `for_family` gives the one whose inverse link is the expected response."""
    eta, scale = predictors_of_plots(analysis, terms, for_family), "response" if for_family else "link"
    if not several_predictors.needs_several(analysis.specification, scale):
        return eta[:, 0]
    assert analysis.model.observations is not None
    return several_predictors.tangent(analysis, analysis.model.observations, eta, scale)[0]


def expected(analysis: Analysis, terms: Sequence[RandomTerm]) -> np.ndarray:
    """Of each response as the formula has it. That of a binomial is a proportion."""
    family = analysis.model.family
    eta = linear_predictor(analysis, terms, for_family=family is not None)
    inverse = None if family is None or family.link_name == "identity" else inverse_of(analysis, "response")
    return eta if inverse is None else inverse.value(eta)


def studentized(analysis: Analysis, residuals: np.ndarray) -> np.ndarray:
    """Conditional residuals over their own standard deviations. NaN for a plot that the model fits exactly."""
    analysis.require_gaussian("A studentized residual", "Use pearson_residuals or quantile_residuals().")
    placement, weights = analysis.likelihood.placement, analysis.model.row_weights
    variances = analysis.inference.residual_variances()
    informative = variances * weights > np.finfo(placement.dtype).eps ** 0.6 * (variances * weights).max()
    return residuals / np.sqrt(np.where(informative, variances, np.nan))


def plot_variances(analysis: Analysis) -> np.ndarray:
    """The diagonal of R."""
    covariance = analysis.model.covariance
    plots = np.arange(len(analysis.model.present))
    with analysis.likelihood.placement.scope():
        variances = np.ravel(covariance.residual.among(covariance.split(analysis.params)[-1], plots[:, None]))
    return variances / np.where(analysis.model.present, analysis.model.row_weights, np.nan)


def new_rows(analysis: Analysis, data: Any, terms: Sequence[RandomTerm], more: Sequence[str] = ()) -> pd.DataFrame:
    """The columns that a prediction needs, and `more`. With several traits each row is repeated for them."""
    coding = analysis.specification.coding
    variables = [
        *coding.values,
        *analysis.specification.offsets,
        *(each for term in terms if term.coding for each in term.coding.values),
    ]
    grouping = [name for term in terms for name in (*term.grouping, *term.part.at[:1])]
    numeric = [
        name
        for each in variables
        if each.levels is None and not each.expression.shares
        for name in each.expression.columns
    ]
    labels = [
        *grouping,
        *(each.expression.column for each in variables if each.levels is not None and each.expression.column),
    ]
    traits = analysis.specification.traits
    names = [*(name for each in variables for name in each.expression.columns), *grouping, *more]
    curve = analysis.model.predictors.curve
    names += curve.columns if curve else ()
    names = [name for name in names if not (traits and name == traits.column)]
    frame = as_frame(data, names, [name for name in labels if name in names and name not in numeric])
    return traits.long(frame) if traits else frame


def predictions(
    analysis: Analysis, rows: pd.DataFrame, terms: Sequence[RandomTerm], unseen: str, scale: str = "link"
) -> Functions:
    """For rows that lack no value. They are on the scale of the link, and `scale` says of which mean."""
    if several_predictors.needs_several(analysis.specification, scale):
        return several_predictors.combined(analysis, of_each_predictor(analysis, rows, terms, unseen), rows, scale)
    return of_each_predictor(analysis, rows, terms, unseen)[0]


def of_each_predictor(
    analysis: Analysis, rows: pd.DataFrame, terms: Sequence[RandomTerm], unseen: str
) -> list[Functions]:
    views = {name: analysis.of(name) for name in analysis.specification.codings} or {
        analysis.specification.predictor or "mean": analysis
    }
    return [
        _of_one(view, rows, [each for each in terms if each.part.predictor == name], unseen)
        for name, view in views.items()
    ]


def _of_one(analysis: Analysis, rows: pd.DataFrame, terms: Sequence[RandomTerm], unseen: str) -> Functions:
    if unseen not in ("warn", "zero", "error"):
        raise unknown_name("treatment of unseen levels", unseen, ("warn", "zero", "error"))
    specification = analysis.specification
    fixed = Functions.of_coefficients(specification, *specification.coding.rows(rows), specification.offset_of(rows))
    effects = [RandomEffects(analysis, term) for term in terms]
    parts = [_weights(each, rows, unseen) for each in effects]
    random = (
        Totals.of(effects, [each[0] for each in parts], sparse.hstack([each[1] for each in parts], "csr"))
        if terms
        else None
    )
    return replace(with_infinite_limits(analysis, fixed), random=random)


def _weights(effects: RandomEffects, rows: pd.DataFrame, unseen: str) -> tuple[sparse.csr_array, sparse.csr_array]:
    """On the term's effects, and on those of levels that it lacks. See `Totals`."""
    term = effects.random
    codes, levels = term.levels_of(rows)
    known = recoded(codes, levels, effects.levels)
    reached = codes.max(1) >= 0
    columns = np.zeros((len(rows), len(effects.within)))
    if reached.any():
        columns[reached] = term.rows(rows[reached])
    # A level whose columns are zero, as a check's are in (0 + new | gen), needs no effect.
    is_lacking = (codes >= 0) & (known < 0) & np.reshape(columns.any(1), (-1, 1))
    if is_lacking.any() and unseen != "zero":
        message = f"The trial had no {':'.join(term.grouping)} {listing(levels[np.unique(codes[is_lacking])])}."
        if unseen == "error":
            raise JaxblockError(f'{message} Correct the labels, or pass ⟦unseen="zero"⟧ to give them no effect.')
        warn(f'{message} Their effects are taken as zero. Pass ⟦unseen="zero"⟧ if that is meant.')
    own = effects.in_own_columns(columns)
    weights = functools.reduce(operator.add, (effects.weights_on(each, own) for each in known.T))
    deviations = np.sqrt(np.maximum((columns @ effects.within * columns).sum(1), 0))
    lacking = np.nonzero(is_lacking)[0]
    return weights, sparse.csr_array((deviations[lacking], (lacking, codes[is_lacking])), (len(rows), len(levels)))


def probabilities(analysis: Analysis, eta: pd.Series) -> pd.DataFrame:
    """Of each score of an ordinal response, given the latent means."""
    family = analysis.family
    if not isinstance(family, Ordinal):
        raise JaxblockError('Only an ordinal response has a probability for each score. Use ⟦scale="response"⟧.')
    thresholds = family.thresholds(analysis.model.covariance.split(analysis.params)[-1])
    # Beside an infinite threshold, an infinite latent mean does not say which scores are likely.
    is_lost = np.isinf(eta) & (analysis.separation.direction[~analysis.separation.certain] != 0).any()
    below = family.link.mean(thresholds - eta.mask(is_lost).to_numpy()[:, None])
    return pd.DataFrame(np.diff(below, prepend=0, append=1), eta.index, list(family.names))


def predict(analysis: Analysis, data: Any, terms: Sequence[RandomTerm], unseen: str, scale: str = "link") -> pd.Series:
    frame = new_rows(analysis, data, terms)
    complete = frame.notna().all(axis=1).to_numpy()
    result = np.full(len(frame), np.nan)
    if complete.any():
        functions = predictions(analysis, frame[complete], terms, unseen, scale)
        result[complete] = np.where(functions.estimable, functions.estimates(analysis), functions.limits)
    return pd.Series(result, frame.index, name="predicted")
