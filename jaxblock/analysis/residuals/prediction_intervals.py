"""Predictions with intervals: for the expected response, or for that of one new plot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.linear import Functions, check_level, t_quantile, with_confidence_limits
from jaxblock.analysis.fixed.scales import inverse_of, transformed_means
from jaxblock.analysis.fixed.several_predictors import observations_at
from jaxblock.analysis.notes import noted
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.analysis.residuals.prediction import new_rows, of_each_predictor, plot_variances, predictions
from jaxblock.errors import JaxblockError, collecting, listing, unknown_name
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.residual_syntax import parse_residual
from jaxblock.tables.frames import as_numbers, group_levels, positions_among, rows_at

DRAWS = 20_000  # of a family's response, whose limits are quantiles
ROWS_AT_ONCE = 128


def predictions_with_intervals(
    analysis: Analysis,
    data: Any,
    terms: Sequence[RandomTerm],
    unseen: str,
    interval: str,
    level: float,
    ddf: str | None,
    scale: str,
) -> pd.DataFrame:
    if interval not in ("confidence", "prediction"):
        raise unknown_name("interval", interval, ("confidence", "prediction"))
    check_level(level)
    if data is None:
        frame, complete = analysis.specification.frame, analysis.model.present
    else:
        frame = new_rows(analysis, data, terms, _further_columns(analysis, terms) if interval == "prediction" else ())
        complete = frame.notna().all(axis=1).to_numpy()
    table = pd.DataFrame(columns=["estimate", "std_error", "df", "lower", "upper"], dtype=float)
    if complete.any():
        functions = predictions(analysis, frame[complete], terms, unseen, scale)
        table = _table(analysis, functions, frame[complete], terms, interval, level, ddf, scale)
    return table.set_axis(np.flatnonzero(complete)).reindex(range(len(frame))).set_axis(frame.index)


def _further_columns(analysis: Analysis, terms: Sequence[RandomTerm]) -> list[str]:
    """Those that the variance of a new plot depends on, beyond the columns of its prediction."""
    specification = analysis.specification
    others = [each for each in specification.written if each not in terms]
    names = [name for each in others if each.coding for own in each.coding.values for name in own.expression.columns]
    names += [name for each in others for name in each.part.at[:1]]
    weights = specification.options["weights"]
    return [
        *names,
        *specification.formula.known_columns,
        *parse_residual(specification.options["residual"]).scales,
        *[weights] * isinstance(weights, str),
    ]


def _table(
    analysis: Analysis,
    functions: Functions,
    rows: pd.DataFrame,
    terms: Sequence[RandomTerm],
    interval: str,
    level: float,
    ddf: str | None,
    scale: str,
) -> pd.DataFrame:
    table = functions.table(analysis, ddf)
    if interval == "prediction":
        if analysis.model.family is not None:
            return _of_family(analysis, table, rows, terms, level, scale)
        of_terms = (_roots_of_other_terms(analysis, rows, terms) ** 2).sum((0, 2))
        table["std_error"] = np.sqrt(table["std_error"] ** 2 + of_terms + _of_residual(analysis, rows))
        table["df"] = replace(functions, random=None).table(analysis, ddf)["df"]
    table = with_confidence_limits(table, t_quantile(table["df"].to_numpy(), 1 - level))
    table["estimate"] = np.where(functions.estimable, table["estimate"], functions.limits)
    if (inverse := inverse_of(analysis, scale)) is not None:
        table = transformed_means(analysis, inverse, functions, table, ddf)
    is_apart = interval == "prediction" and analysis.model.covariance.residual.correlated
    return noted(table, "for a plot whose residual is not correlated with those of the trial" * is_apart)


def _roots_of_other_terms(analysis: Analysis, rows: pd.DataFrame, terms: Sequence[RandomTerm]) -> np.ndarray:
    """Of those that are not predicted, and have a new level: (independent variates, rows, predictors)."""
    names = analysis.model.predictors.names
    found = [np.zeros((0, len(rows), len(names)))]
    for whole in analysis.specification.random:
        effects = RandomEffects(analysis, whole)
        eigenvalues, vectors = np.linalg.eigh(effects.within)
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0) * effects.relationship.diagonal[effects.observed].mean())
        found.append(np.zeros((len(root), len(rows), len(names))))
        for random in (each for each in whole.members or [whole] if each not in terms):
            reached = rows_at(rows[random.part.at[0]], random.part.at[1:], strict=False) if random.part.at else 1
            memberships = len(random.grouping) if random.part.overlaid else 1
            own = (random.rows(rows) @ root[random.own_columns]).T
            found[-1][:, :, names.index(random.part.predictor)] += reached * np.sqrt(memberships) * own
    return np.concatenate(found)


def _weights(analysis: Analysis, rows: pd.DataFrame) -> np.ndarray | None:
    """Those of the new plots, if the model names a column of them."""
    name = analysis.specification.options["weights"]
    return as_numbers(rows[name]) if isinstance(name, str) else None


def _of_residual(analysis: Analysis, rows: pd.DataFrame) -> np.ndarray:
    specification, present = analysis.specification, analysis.model.present
    variances = (plot_variances(analysis) * analysis.model.row_weights)[present]
    scales = parse_residual(specification.options["residual"]).scales
    weights = _weights(analysis, rows)
    if not scales:
        return variances.mean() / (np.ones(len(rows)) if weights is None else weights)
    codes, levels = group_levels(specification.frame[present], scales, None)
    own, labels = group_levels(rows, scales, None)
    places = positions_among(levels, labels)
    if (places < 0).any():
        raise JaxblockError(f"The trial has no residual variance for {listing(scales)} {listing(labels[places < 0])}.")
    by_level = pd.Series(variances).groupby(codes).mean().to_numpy()
    return by_level[places[own]] / (1 if weights is None else weights)


def _of_family(
    analysis: Analysis, table: pd.DataFrame, rows: pd.DataFrame, terms: Sequence[RandomTerm], level: float, scale: str
) -> pd.DataFrame:
    """From seeded draws of the linear predictors, and then of the response. A binomial one is a proportion."""
    family, inverse = analysis.family, inverse_of(analysis, scale)
    assert family is not None
    if inverse is None and family.link_name != "identity":
        raise JaxblockError(f'A new {family.name} plot has no value on the scale of the link. Pass ⟦scale="response"⟧.')
    trials = _trials(analysis, rows)
    values = analysis.model.covariance.split(analysis.params)[-1]
    with collecting():  # the predictions have given the warnings
        at_estimates = np.column_stack(
            [each.estimates(analysis) for each in of_each_predictor(analysis, rows, terms, "zero")]
        )
    roots = _roots_of_other_terms(analysis, rows, terms)
    centres, errors = (table[name].to_numpy() for name in ("estimate", "std_error"))
    normal = np.random.default_rng(0).standard_normal((DRAWS, 1 + len(roots)))
    figures = np.empty((3, len(rows)))
    for first in range(0, len(rows), ROWS_AT_ONCE):
        own = slice(first, first + ROWS_AT_ONCE)
        observations = replace(observations_at(analysis, rows.iloc[own], trials[own]), family=family)
        on_link = observations.on_link(at_estimates[own] + np.tensordot(normal[:, 1:], roots[:, own], 1))
        on_link = on_link._replace(mean=np.nan_to_num(on_link.mean + normal[:, :1] * errors[own]))
        with analysis.likelihood.placement.scope():
            drawn = np.asarray(observations.draw(jax.random.key(0), jax.tree.map(jax.numpy.asarray, on_link), values))
        drawn = drawn / trials[own] if family.has_trials else drawn
        drawn = inverse.value(drawn) if inverse and family.link_name == "identity" else drawn  # of a transformation
        figures[0, own] = drawn.std(0)
        figures[1:, own] = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
    error, lower, upper = figures + 0 * centres
    estimates = centres if inverse is None else inverse.value(centres)
    return table.assign(estimate=estimates, std_error=error, lower=lower, upper=upper)


def _trials(analysis: Analysis, rows: pd.DataFrame) -> np.ndarray:
    observations = analysis.model.observations
    assert observations is not None
    family, given = observations.family, _weights(analysis, rows)
    if given is not None and (family.has_trials or family.has_precisions):
        return given
    usual = np.unique(observations.trials[analysis.model.present]) if family.has_trials else [1.0]
    if len(usual) > 1:
        raise JaxblockError("The interval depends on the new plot's trials. Refit with their column in ⟦weights=⟧.")
    return np.full(len(rows), usual[0])
