"""Tests of the other terms within each level of a factor, as emmeans' joint_tests gives them."""

import itertools

import numpy as np
import pandas as pd
import scipy.linalg

from jaxblock.analysis.estimands import estimands
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.contrasts import independent_rows
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.linear import f_test
from jaxblock.analysis.fixed.means import Means, Names
from jaxblock.analysis.fixed.separation import means_of
from jaxblock.analysis.notes import noted, with_boundary_notes
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.formulas.coding import owned_name
from jaxblock.tables.inputs import as_names


def simple_effects(analysis: Analysis, by: Names, at: At, ddf: str | None) -> pd.DataFrame:
    """With several predictors, in each that has those factors and another term."""
    views = (analysis.of(name) for name in analysis.specification.codings)
    factors = set(as_names(by))
    having = [each for each in views if factors < {own.name for own in each.specification.coding.values}]
    return (
        pd.concat([_of_predictor(each, by, at, ddf) for each in having])
        if having
        else _of_predictor(analysis, by, at, ddf)
    )


def _of_predictor(analysis: Analysis, by: Names, at: At, ddf: str | None) -> pd.DataFrame:
    analysis.method_of_df(ddf)
    groups = means_of(analysis, (), by, at, overall=True)
    within = {*groups.by, *as_names(by)}
    hypotheses: dict[tuple[object, ...], tuple[np.ndarray, np.ndarray, str]] = {}
    for name, (factors, covariate) in _other_terms(analysis, within).items():
        means = (
            means_of(analysis, factors, by, at)
            if covariate is None
            else estimands(analysis, factors, by, at, of=covariate)
        )
        for rows in means.groups():
            hypotheses[
                (*means.labels[means.by].iloc[rows[0]], owned_name(analysis.specification.predictor or "mean", name))
            ] = _hypothesis(means, rows)
    if not hypotheses:
        raise JaxblockError(f"There is no other fixed term to test within {listing(within)}. Leave out ⟦by=⟧.")
    order = {tuple(labels): place for place, labels in enumerate(groups.labels[groups.by].itertuples(index=False))}
    keys = sorted(hypotheses, key=lambda key: order[key[:-1]])

    def tests(ddf: str | None) -> pd.DataFrame:
        rows = [f_test(analysis, hypotheses[key][0], ddf, hypotheses[key][1]) for key in keys]
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=[*groups.by, "term"]))

    return with_boundary_notes(analysis, ddf, noted(tests(ddf), [hypotheses[key][2] for key in keys]), tests)


def _other_terms(analysis: Analysis, within: set[str]) -> dict[str, tuple[list[str], str | None]]:
    """By name: the factors of what is left of each term, and the column of its slope if it has one."""
    found: dict[str, tuple[list[str], str | None]] = {}
    for term in analysis.specification.coding.terms:
        factors = [each.name for each in term.factors if each.name not in within]
        own = [each for each in term.covariates if each.expression.shares is None]
        columns = list(dict.fromkeys(name for each in own for name in each.expression.columns if name not in within))
        if (factors or columns) and len(columns) <= 1:
            found.setdefault(":".join([*factors, *columns]), (factors, next(iter(columns), None)))
    return found


def _hypothesis(means: Means, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """The interaction of the compared factors among these means: contrasts that add up to zero over each factor."""
    labels, functions = means.labels.iloc[rows], means.functions.subset(rows)
    margins = [np.zeros((0, len(rows)))]
    for others in itertools.combinations(means.compared, len(means.compared) - 1) if means.compared else ():
        codes = labels.groupby(list(others), sort=False).ngroup().to_numpy() if others else np.zeros(len(rows), int)
        margins.append(1.0 * (codes == np.arange(codes.max() + 1)[:, None]))
    every, estimable = (
        scipy.linalg.null_space(np.concatenate([*margins, each, np.zeros((1, len(rows)))]), 1e-9).T
        for each in (functions.unknown.T[:0], functions.unknown.T)
    )
    if not len(estimable):
        return np.zeros((0, functions.rows.shape[1])), np.zeros(0), "no test: nothing is left to compare"
    weights = np.where(np.abs(estimable) < 1e-12, 0, estimable)
    note = "of the contrasts that are estimable" * (len(estimable) < len(every))
    return *independent_rows(functions.combined(weights), weights), note
