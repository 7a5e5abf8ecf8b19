"""The means of a random factor, and its heritability in each environment."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.errors import JaxblockError
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.specification import Specification
from jaxblock.results.analysis import Analysis
from jaxblock.results.covariate_values import At
from jaxblock.results.linear import Functions, check_level, t_quantile, with_confidence_limits
from jaxblock.results.means import TAKEN, Names, adjusted_means, lies_within, reasons
from jaxblock.results.notes import label_names, noted
from jaxblock.results.random_effects import RandomEffects
from jaxblock.results.scales import inverse_of, transformed_means
from jaxblock.results.total_effects import Totals
from jaxblock.tables.frames import group_levels, positions_among
from jaxblock.tables.inputs import as_names


def is_random_factor(specification: Specification, term: Names) -> bool:
    is_fixed = any(term in (each.name, each.expression.name) for each in specification.coding.values)
    return isinstance(term, str) and not is_fixed and any(each.grouping == (term,) for each in specification.written)


class Cells(NamedTuple):
    """Every level of the factor in every group of plots, with the levels running fastest."""

    labels: pd.DataFrame
    groups: np.ndarray  # of each plot, or -1
    group_count: int
    counts: np.ndarray  # of plots
    by: list[str]


def _cells(specification: Specification, term: str, by: Names | None) -> Cells:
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
    groups = np.where(present, 0, -1)
    labels = pd.DataFrame({term: levels})
    if names:
        groups, combinations = group_levels(frame, names, present)
        labels = combinations.to_frame(index=False, name=names if len(names) > 1 else names[0]).merge(labels, "cross")
    known = (codes >= 0) & (groups >= 0)
    counts = np.bincount((groups * len(levels) + codes)[known], minlength=len(labels))
    return Cells(labels[[term, *names]], groups, len(labels) // len(levels), counts, names)


def _mean_columns(random: RandomTerm, cells: Cells) -> np.ndarray:
    """For each group, the weights on a level's effects: equal among its environments, or its mean covariates."""
    values = random.term.effect.values
    if values is None:
        return np.ones((cells.group_count, 1))
    as_written = values if random.term.to_user is None else values @ np.linalg.inv(random.term.to_user)
    are_labels = (np.isclose(as_written, 0) | np.isclose(as_written, 1)).all()
    rows = (values[cells.groups == group] for group in range(cells.group_count))
    if are_labels:
        rows = (np.unique(each, axis=0) for each in rows)
    return np.array([each.mean(0) for each in rows])


def _totals(analysis: Analysis, term: str, cells: Cells) -> Totals:
    """Of the random terms that these factors alone classify. Any other, such as gen:env in a mean over all
    environments, is a sample whose mean is zero."""
    classifying = {term, *cells.by}
    count = len(cells.labels)
    group = np.repeat(np.arange(cells.group_count), count // cells.group_count)
    terms = []
    weights = []
    unseen = np.zeros(count)
    for random in analysis.specification.written:
        if term not in random.grouping or not classifying.issuperset((*random.grouping, *random.part.nested_in)):
            continue
        has_groups = random.relatives is not None and random.relatives.groups is not None
        if random.span or has_groups or random.part.at or random.part.overlaid:
            raise JaxblockError(f"The term {random.name!r} has no one effect to add to a mean. Use ⟦blups()‖--blups⟧.")
        effects = RandomEffects(analysis, random)
        effect = random.term.effect
        if (effects.own_within.diagonal() < 0).any():
            raise JaxblockError(
                f"The variance of {random.name!r} is negative, so it predicts nothing. Leave out ⟦negative=⟧."
            )
        codes, levels = group_levels(cells.labels, random.grouping, None)
        places = positions_among(random.levels, levels)[codes]
        columns = _mean_columns(random, cells)[group]
        if (places < 0).any() and random.term.between is not None:
            raise JaxblockError(f"Some of these cells have no level of {random.name!r}. Use ⟦predict()⟧.")
        rows, own = np.nonzero(columns * (places >= 0)[:, None])
        positions = (rows, places[rows] * effect.width + own)
        terms.append(effects)
        weights.append(sparse.csr_array((columns[rows, own], positions), (count, effect.size)))
        unseen += (places < 0) * (columns @ effects.own_within * columns).sum(1)
    return Totals(terms, weights, unseen)


def _fixed_part(specification: Specification, cells: Cells, at: At) -> Functions:
    """For each group: the mean over the fixed factors that are nested in the groups, and over all levels of others."""
    coding = specification.coding
    present = specification.model.present & (cells.groups >= 0)
    factors = {each.name: codes[present] for each, codes in coding.values.items() if each.levels is not None}
    nested = [name for name in factors if cells.by and lies_within(factors[name], cells.groups[present])]
    chosen = [name for name in cells.by if name in factors]
    if len(chosen) < len(cells.by) and nested:
        chosen = [min(nested, key=lambda name: factors[name].max())]
    means = adjusted_means(specification, chosen, None, at, overall=True)
    place = np.zeros(present.sum(), int)
    if chosen:
        codes, levels = group_levels(specification.frame[present], chosen, None)
        place = positions_among(means.levels(np.arange(len(means.labels))), levels)[codes]
    shares = np.zeros((cells.group_count, means.functions.rows.shape[0]))
    shares[cells.groups[present], place] = 1
    return means.functions.combined(shares / shares.sum(1, keepdims=True))


def means_table(
    analysis: Analysis,
    term: str,
    by: Names | None,
    at: At,
    ddf: str | None,
    level: float,
    letters: bool | str,
    scale: str,
) -> pd.DataFrame:
    check_level(level)
    if letters or ddf not in (None, "asymptotic"):
        raise JaxblockError(
            f"{term!r} is random, so its means are predictions, with normal limits and no tests. Leave out ⟦letters=⟧ "
            "and ⟦ddf=⟧, or make it fixed."
        )
    cells = _cells(analysis.specification, term, by)
    totals = _totals(analysis, term, cells)
    of_groups = _fixed_part(analysis.specification, cells, at)
    fixed = of_groups.subset(np.repeat(np.arange(cells.group_count), len(cells.labels) // cells.group_count))
    fixed = Functions(fixed.rows, fixed.unknown, fixed.offset + totals.predictions)
    figures = {"estimate": fixed.estimates(analysis), "std_error": np.sqrt(totals.variances(analysis, fixed.rows)[1])}
    table = pd.DataFrame(figures).assign(df=np.inf).where(pd.Series(fixed.estimable), axis=0)
    table = with_confidence_limits(table, t_quantile(np.inf, 1 - level))
    if (inverse := inverse_of(analysis, scale)) is not None:
        table = transformed_means(analysis, inverse, fixed, table, ddf)
    labels = cells.labels.set_axis(label_names(cells.labels.columns, TAKEN), axis=1)
    table = noted(pd.concat([labels, table], axis=1), reasons(fixed.estimable, ~np.isfinite(fixed.offset), cells.by))
    return noted(table, np.where(cells.counts == 0, "no plots: predicted from the others", ""))


def heritabilities(analysis: Analysis, term: str, by: Names) -> pd.Series:
    """Cullis's, of the whole genetic effect in each group, among the levels that have plots there."""
    if not is_random_factor(analysis.specification, term):
        raise JaxblockError(f"⟦by=⟧ needs {term!r} to be a random factor, as in (1 | {term}) + (1 | {term}:env).")
    cells = _cells(analysis.specification, term, by)
    grown = np.flatnonzero(cells.counts)
    every = _totals(analysis, term, cells)
    levels = len(cells.labels) // cells.group_count
    members = sparse.csr_array(
        (np.ones(len(grown)), (grown // levels, np.arange(len(grown)))), (cells.group_count, len(grown))
    )
    totals = Totals(every.terms, [each[grown] for each in every.weights], every.unseen[grown]).with_sums(members)
    # The sum of the variances of all differences is n times the sum of the variances, less the variance of the sum.
    count = len(grown)
    sizes = members.sum(1)
    prior, error = (sizes * (members @ each[:count]) - each[count:] for each in totals.variances(analysis))
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.where(sizes < 2, np.nan, np.where(prior > 0, 1 - error / prior, 0))
    return pd.Series(values, cells.labels[::levels].set_index(cells.by).index, name="heritability")
