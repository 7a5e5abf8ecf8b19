"""The means of a random factor, and its heritability in each environment."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.contrasts import level_positions
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.means import TAKEN, Means, Names, adjusted_means, covariate_columns, lies_within
from jaxblock.analysis.fixed.separation import with_infinite_limits
from jaxblock.analysis.notes import label_names
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.analysis.random.totals import Totals
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.formulas.variables import Variable
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import group_levels, positions_among, rows_at
from jaxblock.tables.inputs import as_names


def is_random_factor(specification: Specification, term: Names) -> bool:
    if not isinstance(term, str) or term in covariate_columns(specification):
        return False
    is_fixed = any(term in (each.name, each.expression.name) for each in specification.coding.values)
    return not is_fixed and any(each.grouping == (term,) for each in specification.written)


class Cells(NamedTuple):
    """Every level of the factor in every group of plots, with the levels running fastest."""

    labels: pd.DataFrame
    groups: np.ndarray  # of each plot, or -1
    group_count: int
    counts: np.ndarray  # of plots
    by: list[str]
    levels: np.ndarray  # of each plot, or -1
    own: pd.DataFrame  # for each cell, the other columns that belong to its level, such as a genotype's family

    def has_own(self, columns: Iterable[str]) -> bool:
        return all(name in self.own or name == self.labels.columns[0] for name in columns)


def _own_columns(specification: Specification, term: str, codes: np.ndarray) -> pd.DataFrame:
    """By level, the columns that are the same in all of its plots. With one plot a level, the data cannot tell."""
    frame = specification.frame[codes >= 0].reset_index(drop=True)
    if specification.traits:
        is_replicated = frame.groupby(codes[codes >= 0])[specification.traits.record].nunique().max() > 1
    else:
        is_replicated = np.bincount(codes[codes >= 0]).max() > 1
    by_level = frame.drop(columns=term).groupby(codes[codes >= 0])
    is_own = (by_level.nunique(dropna=False).max() == 1) & frame.notna().all().drop(term) & is_replicated
    return by_level.first().loc[:, is_own]


def _cells(specification: Specification, term: str, by: Names | None, candidates: Any = None) -> Cells:
    frame, present = specification.frame, specification.model.present
    names = as_names(by)
    if specification.traits and specification.traits.column not in names:
        names.insert(0, specification.traits.column)
    for name in names:
        if name not in frame or name == term:
            raise JaxblockError(
                f"⟦by={name!r}⟧ must be another column of the model. Add it to the formula, or to ⟦factors=⟧."
            )
    codes, levels = group_levels(frame, [term], present)
    own = _own_columns(specification, term, codes).drop(columns=names, errors="ignore")
    if candidates is not None:
        levels = levels.append(_without_plots(specification, term, levels, candidates, list(own)))
        own = own.reindex(range(len(levels)))
    groups = np.where(present, 0, -1)
    labels = pd.DataFrame({term: levels})
    if names:
        groups, combinations = group_levels(frame, names, present)
        labels = combinations.to_frame(index=False, name=names if len(names) > 1 else names[0]).merge(labels, "cross")
    known = (codes >= 0) & (groups >= 0)
    counts = np.bincount((groups * len(levels) + codes)[known], minlength=len(labels))
    group_count = len(labels) // len(levels)
    own = pd.concat([own] * group_count, ignore_index=True)
    return Cells(labels[[term, *names]], groups, group_count, counts, names, codes, own)


def _without_plots(
    specification: Specification, term: str, levels: pd.Index, candidates: Any, own: list[str]
) -> pd.Index:
    """Those of the candidates that only a kinship or a pedigree knows."""
    known = max((each.all_levels for each in specification.written if each.grouping == (term,)), key=len)
    given = pd.Index(list(candidates), tupleize_cols=False)
    others = known[np.unique(level_positions(known, given[positions_among(levels, given) < 0]))]
    if len(others) and (own or any(each.part.checks for each in specification.written)):
        raise JaxblockError(
            f"{listing(others)} has no plots, and so no {listing(own or ['check'])}. Use ⟦blups()‖--blups⟧."
        )
    return others


def _mean_columns(random: RandomTerm, cells: Cells) -> np.ndarray:
    """For each cell, the weights on a level's effects: equal among its environments, or its mean covariates."""
    values = random.term.effect.values
    count = len(cells.labels)
    if values is None:
        return np.ones((count, 1))
    if cells.has_own(name for term in random.part.effects for each in term for name in each.columns):
        first_plots = np.unique(cells.levels, return_index=True)[1][-(count // cells.group_count) :]
        return np.tile(values[first_plots], (cells.group_count, 1))
    as_written = values if random.term.to_user is None else values @ np.linalg.inv(random.term.to_user)
    are_labels = (np.isclose(as_written, 0) | np.isclose(as_written, 1)).all()
    rows = (values[cells.groups == group] for group in range(cells.group_count))
    if are_labels:
        rows = (np.unique(each, axis=0) for each in rows)
    return np.array([each.mean(0) for each in rows]).repeat(count // cells.group_count, 0)


def _totals(analysis: Analysis, term: str, cells: Cells, with_own: bool) -> Totals:
    """Of the random terms that these factors alone classify, and if `with_own` of those that a level lies within.

    Any other, such as gen:env in a mean over all environments, is a sample whose mean is zero.
    """
    classifying = {term, *cells.by}
    count = len(cells.labels)
    labels = pd.concat([cells.labels, cells.own], axis=1)
    terms = []
    weights = []
    unseen = [sparse.csr_array((count, 0))]
    for random in analysis.specification.written:
        others = set(random.grouping) - classifying
        has_groups = random.relatives is not None and random.relatives.groups is not None
        is_special = (
            (random.span and not analysis.specification.predictor)
            or has_groups
            or random.part.at
            or random.part.overlaid
        )
        is_own = cells.has_own(others) and (term in random.grouping or (with_own and others and not is_special))
        # A parent's effect on its offspring is no part of the offspring's merit.
        if not is_own or not classifying.issuperset(random.part.nested_in) or (others and random.relatives):
            continue
        if is_special:
            raise JaxblockError(f"The term {random.name!r} has no one effect to add to a mean. Use ⟦blups()‖--blups⟧.")
        effects = RandomEffects(analysis, random)
        if (effects.own_within.diagonal() < 0).any():
            raise JaxblockError(
                f"The variance of {random.name!r} is negative, so it predicts nothing. Leave out ⟦negative=⟧."
            )
        codes, levels = group_levels(labels, random.grouping, None)
        places = positions_among(effects.levels, levels)[codes]
        columns = _mean_columns(random, cells)
        if random.span:  # of a term that several predictors share
            columns = columns * np.isin(range(columns.shape[1]), range(*random.span))
        if random.part.checks:
            columns = columns * ~rows_at(labels[term], random.part.checks, strict=False)[:, None]
        is_unseen = (places < 0) & columns.any(1)
        if is_unseen.any() and random.term.between is not None:
            raise JaxblockError(f"Some of these cells have no level of {random.name!r}. Use ⟦predict()⟧.")
        terms.append(effects)
        weights.append(effects.weights_on(places, columns))
        deviations = np.sqrt(is_unseen * (columns @ effects.own_within * columns).sum(1))
        unseen.append(sparse.csr_array((deviations, (np.arange(count), codes)), (count, len(levels))))
    return Totals.of(terms, weights, sparse.hstack(unseen, format="csr"))


def _fixed_part(analysis: Analysis, cells: Cells, at: At) -> Functions:
    """For each cell: at its level's own factors and covariates, unless `at` gives another value."""
    specification = analysis.specification
    fixed = [each for each in specification.coding.values if not each.expression.shares]
    own = [each for each in fixed if cells.has_own(each.expression.columns)]
    factors = [each for each in own if each.levels is not None]
    covariates = sorted(covariate_columns(specification) & set(cells.own) - set(at or ()))
    kinds = cells.own.groupby(covariates).ngroup().to_numpy() if covariates else np.zeros(len(cells.labels), int)
    members = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
    parts = []
    for rows in members:
        values = {**(at or {}), **cells.own[covariates].iloc[rows[0]].to_dict()}
        parts.append(_within_groups(specification, cells, factors, values, rows))
    functions = Functions.stacked(parts).subset(np.concatenate(members).argsort())
    return with_infinite_limits(analysis, functions) if own else functions


def _within_groups(
    specification: Specification, cells: Cells, own: list[Variable], at: At, rows: np.ndarray
) -> Functions:
    """For these cells: the mean over the fixed factors that are nested in the groups, and over all levels of others."""
    coding = specification.coding
    present = specification.model.present & (cells.groups >= 0)
    factors = {each.name: codes[present] for each, codes in coding.values.items() if each.levels is not None}
    nested = [name for name in factors if cells.by and lies_within(factors[name], cells.groups[present])]
    chosen = [name for name in cells.by if name in factors]
    if len(chosen) < len(cells.by) and nested:
        chosen = [min(nested, key=lambda name: factors[name].max())]
    named = [*chosen, *(each.name for each in own if each.name not in chosen)]
    means = adjusted_means(specification, named, None, at, overall=True)
    variables = {each.name: each for each in coding.values if each.levels is not None}
    of_means = [
        positions_among(variables[name].labels, means.labels.iloc[:, place]) for place, name in enumerate(named)
    ]
    level_count = len(cells.labels) // cells.group_count
    is_averaged = np.ones((len(rows), len(means.functions.offset)), bool)
    for name, codes in zip(named, of_means, strict=True):
        owners, of_rows = (cells.groups, rows // level_count) if name in chosen else (cells.levels, rows % level_count)
        occurs = np.zeros((owners.max() + 1, len(variables[name].labels)), bool)
        occurs[owners[present], factors[name]] = True
        is_averaged &= occurs[of_rows][:, codes]
    counts = is_averaged.sum(1, keepdims=True)
    found = means.functions.combined(is_averaged / np.maximum(counts, 1))
    return replace(found, unknown=np.column_stack([found.unknown, counts == 0]))


def predicted_means(analysis: Analysis, term: str, by: Names | None, at: At, candidates: Any = None) -> Means:
    """Of the levels that have plots, and of any further `candidates`."""
    cells = _cells(analysis.specification, term, by, candidates)
    functions = replace(_fixed_part(analysis, cells, at), random=_totals(analysis, term, cells, with_own=True))
    compared, *within = names = label_names(cells.labels.columns, TAKEN)
    notes = np.where(cells.counts == 0, "no plots: predicted from the others", "")
    return Means(cells.labels.set_axis(names, axis=1), [compared], within, functions, np.zeros(len(notes), bool), notes)


def heritabilities(analysis: Analysis, term: str, by: Names) -> pd.Series:
    """Cullis's, of the whole genetic effect in each group, among the levels that have plots there."""
    if not is_random_factor(analysis.specification, term):
        raise JaxblockError(f"⟦by=⟧ needs {term!r} to be a random factor, as in (1 | {term}) + (1 | {term}:env).")
    cells = _cells(analysis.specification, term, by)
    grown = np.flatnonzero(cells.counts)
    every = _totals(analysis, term, cells, with_own=False)
    levels = len(cells.labels) // cells.group_count
    members = sparse.csr_array(
        (np.ones(len(grown)), (grown // levels, np.arange(len(grown)))), (cells.group_count, len(grown))
    )
    each_grown = sparse.eye_array(len(cells.labels), format="csr")[grown]
    totals = every.combined(sparse.vstack([each_grown, members @ each_grown], format="csr"))
    # The sum of the variances of all differences is n times the sum of the variances, less the variance of the sum.
    count = len(grown)
    sizes = members.sum(1)
    prior, error = (sizes * (members @ each[:count]) - each[count:] for each in totals.variances(analysis))
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(sizes < 2, np.nan, np.where(prior > 0, 1 - error / prior, 0))
    return pd.Series(values, cells.labels[::levels].set_index(cells.by).index, name="heritability")
