"""The mean of a response that has several predictors, as linear functions: its tangent at the estimates.

It is on the scale of the link. So the errors, tests and limits of one predictor serve it, and so does the inverse link.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.means import TAKEN, Means, Names, names_of
from jaxblock.analysis.fixed.separation import with_infinite_limits
from jaxblock.analysis.notes import label_names
from jaxblock.analysis.random.totals import Totals
from jaxblock.core.families.observations import Observations
from jaxblock.core.families.predictors import ByPredictor
from jaxblock.core.likelihood.separation import NEARLY_INFINITE
from jaxblock.core.linalg.arrays import Matrix, Vector
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.predictors.observed import numbers_of
from jaxblock.model.specification import Specification
from jaxblock.runtime.compilation import compiled_briefly


def needs_several(specification: Specification, scale: str) -> bool:
    """Whether the mean on this scale depends on more than the mean's own predictor."""
    predictors = specification.model.predictors
    return predictors.curve is not None or (predictors.zeros is not None and scale == "response")


def observations_at(analysis: Analysis, rows: pd.DataFrame, trials: np.ndarray | None = None) -> Observations:
    """Of new rows. By default they have the usual number of trials, and a family's columns at their usual values."""
    own, present, names = (
        analysis.model.observations,
        analysis.model.present,
        analysis.specification.formula.known_columns,
    )
    assert own is not None
    trials = np.full(len(rows), np.quantile(own.trials[present], 0.5, method="lower")) if trials is None else trials
    if own.columns is None:
        return replace(own, trials=trials)
    usual = {
        name: np.median(column[present]) for name, column in zip(names, own.columns.T, strict=True) if name not in rows
    }
    return replace(own, trials=trials, columns=numbers_of(names, rows.assign(**usual)))


def _on_link(observations: Observations, eta: ByPredictor, values: Vector, with_zeros: bool) -> Vector:
    on_link = observations.on_link(eta)
    if not with_zeros:
        return on_link.mean
    family = observations.family
    return family.link.predictor(
        observations.moments(on_link, values)[0] / (observations.trials if family.has_trials else 1)
    )


@functools.partial(compiled_briefly, static=(3,))
def _tangent(
    observations: Observations, eta: ByPredictor, values: Vector, with_zeros: bool
) -> tuple[Vector, Matrix, Matrix]:
    function = functools.partial(_on_link, observations, with_zeros=with_zeros)
    by_values = jax.jacfwd(function, 1)(eta, values) if len(values) else jnp.zeros((len(eta), 0))
    return function(eta, values), jax.grad(lambda each: function(each, values).sum())(eta), by_values


def tangent(analysis: Analysis, observations: Observations, eta: np.ndarray, scale: str) -> list[np.ndarray]:
    """The link of each mean; and its slopes in the predictors, and in the family's parameters."""
    values = analysis.model.covariance.split(analysis.params)[-1]
    with analysis.likelihood.placement.scope():
        found = _tangent(observations, eta, values, scale == "response" and observations.predictors.zeros is not None)
    return [np.asarray(each, float) for each in found]


def combined(analysis: Analysis, parts: Sequence[Functions], rows: pd.DataFrame, scale: str) -> Functions:
    """From the functions of each predictor, and the columns of the curve."""
    eta = np.column_stack([each.estimates(analysis) for each in parts])
    values, slopes, by_values = tangent(analysis, observations_at(analysis, rows), eta, scale)
    scaled = [
        each.combined(sparse.diags_array(own).tocsr()) for each, own in zip(parts, np.nan_to_num(slopes).T, strict=True)
    ]
    # A chance of extra zeros that has ended at none is infinite on its own scale, and does not move the mean.
    is_of_mean = np.arange(len(parts)) < len(analysis.model.predictors.of_mean)
    matters = np.abs(slopes) > np.where(is_of_mean, 0, np.exp(-NEARLY_INFINITE))
    found = Functions(
        sum(each.rows for each in scaled),
        np.concatenate([each.unknown * own[:, None] for each, own in zip(parts, matters.T, strict=True)], 1),
        np.zeros(len(values)),
        random=Totals.summed([each.random for each in scaled if each.random is not None]),
        by_parameters=np.pad(by_values, ((0, 0), (len(analysis.params) - by_values.shape[1], 0))),
    )
    return with_infinite_limits(analysis, replace(found, offset=values - found.estimates(analysis)))


def means_of_response(
    analysis: Analysis, term: Names, by: Names | None, at: At, scale: str, of_one: Callable[..., Means]
) -> Means:
    """Each predictor is averaged by `of_one` over its other factors. The mean is that at those averages."""
    specification = analysis.specification
    if not isinstance(at, Mapping | None):
        raise JaxblockError('at must name its covariates, as in ⟦at={"dose": 10}⟧.')
    compared, within = (names_of(specification, each) for each in (term, by))
    named, at = [*compared, *within], dict(at or {})
    views = [analysis.of(name) for name in specification.model.predictors.names]
    curve = specification.model.predictors.curve
    doses = _doses(analysis, curve.columns if curve else (), at, named)
    for name in {*named, *at} - {*doses, *(each for view in views for each in _names_in(view.specification))}:
        raise unknown_name(
            "factor or covariate", name, {*doses, *(own for each in views for own in _names_in(each.specification))}
        )
    labels, parts = doses, []
    for position, view in enumerate(views):
        own = _names_in(view.specification)
        factors = [name for name in named if name in own]
        parts.append(means := of_one(view, factors, {name: value for name, value in at.items() if name in own}))
        table = means.labels.set_axis([*means.compared, *means.by], axis=1).rename(
            columns=dict(zip(label_names(factors, TAKEN), factors, strict=True))
        )
        table = table.assign(**{f"<{position}>": range(len(table))})
        shared = [name for name in factors if name in labels]
        labels = labels.merge(table, on=shared) if shared else labels.merge(table, "cross")
    labels = labels.iloc[
        np.lexsort([np.zeros(len(labels)), *(pd.factorize(labels[name])[0] for name in [*within, *compared][::-1])])
    ]
    places = [labels[f"<{position}>"].to_numpy() for position in range(len(views))]
    functions = combined(
        analysis, [each.functions.subset(own) for each, own in zip(parts, places, strict=True)], labels, scale
    )
    # Doses that are not named are averaged over.
    groups = labels.groupby(named, sort=False).ngroup().to_numpy() if named else np.zeros(len(labels), int)
    firsts = np.unique(groups, return_index=True)[1]
    if len(firsts) < len(groups):
        functions = functions.combined((groups == np.arange(len(firsts))[:, None]) / np.bincount(groups)[:, None])
    is_empty = np.any([each.empty_cell[own] for each, own in zip(parts, places, strict=True)], 0)[firsts]
    titles = label_names(named, TAKEN)
    held = [f"{name} is held at its mean, {doses[name].iloc[0]:.4g}" for name in doses if name not in at]
    shown = labels[named].iloc[firsts].set_axis(titles, axis=1).reset_index(drop=True)
    return Means(shown, titles[: len(compared)], titles[len(compared) :], functions, is_empty, "; ".join(held))


def _names_in(specification: Specification) -> set[str]:
    """The factors and covariates of one predictor."""
    fixed = (name for each in specification.coding.values for name in (each.name, *each.expression.columns))
    offsets = (name for each in specification.offsets for name in each.expression.columns)
    return {*fixed, *offsets, *(each.grouping[0] for each in specification.written if len(each.grouping) == 1)}


def _doses(analysis: Analysis, columns: Sequence[str], at: Mapping[str, Any], named: list[str]) -> pd.DataFrame:
    """Every combination of the values of the curve's columns: those in `at`, or else the mean."""
    frame = analysis.specification.frame[analysis.model.present]
    for name in set(columns) & set(named) - set(at):
        raise JaxblockError(f"{name!r} is a number in the curve. Give its values, as in ⟦at={{{name!r}: [0, 50]}}⟧.")
    values = [np.atleast_1d(at[name]) if name in at else numbers_of([name], frame).mean(0) for name in columns]
    for name, own in zip(columns, values, strict=True):
        if own.dtype.kind not in "iuf" or not own.size or not np.isfinite(own).all():
            raise JaxblockError(f"The curve needs numbers for {name!r}, as in ⟦at={{{name!r}: [0, 50]}}⟧.")
    return pd.DataFrame(list(itertools.product(*values)), columns=list(columns))
