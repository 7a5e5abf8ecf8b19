"""Adjusted means: predictions averaged with equal weights over the other fixed factors, as emmeans averages them."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.fixed.covariate_values import At, Columns, CovariateValues
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.notes import label_names
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.formulas.coding import CodedTerm, Coding, side_by_side
from jaxblock.model.formulas.variables import Variable
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import as_codes, combine

Names = str | Sequence[str]
TAKEN = ("estimate", "std_error", "df", "lower", "upper", "letters", "note")
TAKEN_BY = (*TAKEN, "t", "p_value", "first", "second", "contrast", "F", "num_df", "den_df")  # these head pairs too


@dataclass(frozen=True, eq=False)
class Means:
    labels: pd.DataFrame  # the levels of each mean
    compared: list[str]
    by: list[str]
    functions: Functions
    empty_cell: np.ndarray  # whether a mean averages over a cell that had no plots
    note: str | np.ndarray = ""  # on all of them, or on each

    def groups(self) -> list[np.ndarray]:
        """The means at each level of `by`."""
        if not self.by:
            return [np.arange(len(self.labels))]
        codes = self.labels.groupby(self.by, sort=False).ngroup().to_numpy()
        return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]

    def levels(self, rows: np.ndarray) -> pd.Index:
        """Of the compared factors: tuples if there are several."""
        columns = [self.labels[name].iloc[rows].tolist() for name in self.compared]
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        return pd.Index(labels, tupleize_cols=False)


def adjusted_means(
    specification: Specification,
    term: Names,
    by: Names | None,
    at: At,
    subsets: np.ndarray | None = None,
    overall: bool = False,
) -> Means:
    """With `subsets` of the plots, the functions are repeated for each, with the covariates at its own means.

    With no factor there is one mean, if the `overall` one is wanted.
    """
    if specification.codings:
        specification, term = _in_predictor(specification, term)
    if subsets is None and (doses := _doses(specification, term, by, at)):
        return _at_each_dose(specification, term, by, at or {}, doses)
    coding = specification.coding
    compared = _factors(specification, term)
    within = _factors(specification, by or ())
    if specification.traits:  # they have different units, so no mean averages over them
        within = [
            each for each in _factors(specification, specification.traits.column) if each not in [*compared, *within]
        ] + within
    targets = [*within, *compared]
    if not (compared or overall) or len(set(targets)) < len(targets):
        raise JaxblockError(f"Name at least one factor, and each only once in term and by: {term!r}, {by!r}.")
    covariates = CovariateValues(specification, at or {}, subsets)
    grid = _ReferenceGrid(coding, specification.model.present & covariates.plots, covariates.levels)
    joined = grid.join(targets)[0]
    combinations = np.zeros((1, 0), int)  # the overall mean
    if targets:
        combinations = combine([joined[each] for each in targets])[1]
    subset_of_mean = np.repeat(np.arange(covariates.count), len(combinations))
    cells = dict(zip(targets, np.tile(combinations.T, covariates.count), strict=True))
    count = len(subset_of_mean)

    def averaged(coded: CodedTerm) -> tuple[sparse.csr_array, sparse.csr_array]:
        factors = [*coded.factors, *covariates.factors_tied_to(coded.covariates)]
        linked = grid.linked(factors, targets)
        rows, weights = grid.join([*factors, *linked], equal=targets)
        rows, weights, values, subset_of_row = covariates.on_grid(coded.covariates, rows, weights)
        # Only the targets that bear on this term are crossed with it, and the result is repeated for the others.
        both = [np.concatenate([rows[each], cells[each]]) for each in linked]
        subset = np.concatenate([subset_of_row, subset_of_mean * bool(coded.covariates)])
        codes, distinct = combine([subset, *both])
        groups = Effect(codes[: len(weights)], None, len(distinct))
        values |= {each: rows[each] for each in coded.factors}
        known, unseen = coded.average(values, weights / groups.times(groups.totals(weights)), groups)
        return known[codes[len(weights) :]], unseen[codes[len(weights) :]]

    known, unseen = side_by_side([averaged(coded) for coded in coding.terms], count)
    # An offset is a term of one column, whose coefficient is 1.
    # In a generalised model it is an exposure, and means are for one unit of that unless `at` gives another.
    is_given = [
        specification.model.family is None or set(each.expression.columns) & set(at or ())
        for each in specification.offsets
    ]
    offsets = [
        averaged(CodedTerm((each,), (), np.zeros((1, 0), int)))[0]
        for each in itertools.compress(specification.offsets, is_given)
    ]
    functions = Functions.of_coefficients(specification, known, unseen, sum(each.toarray()[:, 0] for each in offsets))
    by_names = label_names([each.name for each in within], TAKEN_BY)
    names = label_names([each.name for each in compared], [*TAKEN, *by_names])
    labels = {name: each.labels[cells[each]] for name, each in zip(names + by_names, compared + within, strict=True)}
    return Means(
        pd.DataFrame(labels, range(count)), names, by_names, functions, abs(unseen).sum(1) > 0, covariates.note
    )


def _in_predictor(specification: Specification, term: Names) -> tuple[Specification, Names]:
    """A term of another predictor than the mean's is named as in the analysis of variance: top[gen]."""
    if (found := re.fullmatch(r"(\w+)\[(.+)\]", str(term))) and found[1] in specification.codings:
        return specification.of(found[1]), found[2]
    if "mean" not in specification.codings:
        first = next(iter(specification.codings))
        raise JaxblockError(f'These means are of one parameter of the curve. Name it, as in "{first}[{term}]".')
    return specification.of("mean"), term


def _variables(specification: Specification) -> dict[str, Variable]:
    variables = {key: each for each in specification.coding.values for key in (each.expression.name, each.name)}
    return variables | {each.name: each for each in specification.coding.values if each.levels is not None}


def names_of(specification: Specification, names: Names | None) -> list[str]:
    if not isinstance(names, str):
        return list(names or ())
    return [names] if names in _variables(specification) else [name.strip().strip("`") for name in names.split(":")]


def covariate_columns(specification: Specification) -> set[str]:
    """Those that the fixed terms use as numbers, and not as a factor too."""
    variables = specification.coding.values
    numeric = {
        name
        for each in variables
        if each.levels is None and not each.expression.shares
        for name in each.expression.columns
    }
    curve = specification.model.predictors.curve
    return numeric.union(curve.columns if curve else ()) - {each.name for each in variables if each.levels is not None}


def _doses(specification: Specification, term: Names, by: Names | None, at: At) -> dict[str, list[Any]]:
    """The covariates that are named as factors are, with their values: those of `at`, or the levels of a grouping."""
    groupings = {name for each in specification.random for name in each.grouping}
    found = {}
    for name in (*names_of(specification, by), *names_of(specification, term)):
        if name in covariate_columns(specification) and isinstance(at, Mapping) and name in at:
            found[name] = list(dict.fromkeys(np.atleast_1d(np.asarray(at[name])).tolist()))
        elif name in covariate_columns(specification) and name in groupings:
            found[name] = list(as_codes(specification.frame[name], np.asarray(specification.model.present))[1])
    return found


def _at_each_dose(
    specification: Specification, term: Names, by: Names | None, at: Mapping[str, Any], doses: dict[str, list[Any]]
) -> Means:
    asked = [names_of(specification, each) for each in (term, by)]
    compared, within = ([name for name in names if name not in doses] for names in asked)
    points = [dict(zip(doses, values, strict=True)) for values in itertools.product(*doses.values())]
    if not points:
        raise JaxblockError(f"⟦at=⟧ has no value of {listing(doses)}. Give one or more.")
    parts = [adjusted_means(specification, compared, within, {**at, **point}, overall=True) for point in points]
    first = parts[0]
    titles = dict(zip(doses, label_names(doses, [*TAKEN_BY, *first.labels]), strict=True))
    titles |= dict(zip([*compared, *within], [*first.compared, *first.by[len(first.by) - len(within) :]], strict=True))
    names, by_names = ([titles[name] for name in each] for each in asked)
    by_names = [*first.by[: len(first.by) - len(within)], *by_names]  # the traits come first
    tables = [
        part.labels.assign(**{titles[name]: point[name] for name in doses})
        for part, point in zip(parts, points, strict=True)
    ]
    labels = pd.concat(tables, ignore_index=True)[names + by_names]
    order = np.lexsort([pd.factorize(labels[name])[0] for name in reversed(by_names + names)])
    functions = Functions.stacked([part.functions for part in parts]).subset(order)
    empty_cell = np.concatenate([part.empty_cell for part in parts])[order]
    return Means(labels.iloc[order].reset_index(drop=True), names, by_names, functions, empty_cell, first.note)


def _factors(specification: Specification, given: Names) -> list[Variable]:
    variables = _variables(specification)
    names = names_of(specification, given)
    for name in names:
        if name in covariate_columns(specification) or (name in variables and variables[name].levels is None):
            raise JaxblockError(
                f"{name!r} is numeric, so it was fitted as a slope or a curve and has no levels. For a mean at each "
                f"of its values, refit with ⟦factors=[{name!r}]⟧. For points on the curve, give them in ⟦at‖--at⟧."
            )
        if name not in variables and any(name in term.grouping for term in specification.random):
            raise JaxblockError(
                f"{name!r} is random. Use ⟦blups({name!r})‖--blups {name!r}⟧ or its means alone, or make it a fixed "
                f"term."
            )
        if name not in variables:
            raise unknown_name(
                "fixed factor", name, [key for key, each in variables.items() if each.levels is not None]
            )
    return [variables[name] for name in names]


class _ReferenceGrid:
    """Combinations of the levels of fixed factors: all of them, but for a nested factor only those that occur."""

    def __init__(self, coding: Coding, present: np.ndarray, chosen: Columns) -> None:
        self.chosen = chosen  # the codes of the only levels that some factors take
        self.codes = {each: codes[present] for each, codes in coding.values.items() if each.levels is not None}
        terms = {each: {term for term in coding.terms if each in term.factors} for each in self.codes}
        # Nested in the data (each level lies in one level of the other) or in the model (it never appears without it).
        self.parents = {
            each: [
                other
                for other in self.codes
                if other is not each
                and (terms[each] < terms[other] or lies_within(self.codes[each], self.codes[other]))
            ]
            for each in self.codes
        }

    def closure(self, factors: Iterable[Variable]) -> list[Variable]:
        found = list(dict.fromkeys(factors))
        for each in found:
            found += [parent for parent in self.parents[each] if parent not in found]
        return found

    def linked(self, factors: list[Variable], targets: list[Variable]) -> list[Variable]:
        """The targets that restrict the levels of these factors."""
        linked: list[Variable] = []
        for _ in targets:
            reached = set(self.closure([*factors, *linked]))
            linked = [each for each in targets if reached.intersection(self.closure([each]))]
        return linked

    def join(self, factors: list[Variable], equal: Sequence[Variable] = ()) -> tuple[Columns, np.ndarray]:
        """The rows, and weights that are equal among a factor's levels within each level of what it is nested in."""
        rows: dict[Variable, np.ndarray] = {}
        weights = np.ones(1)
        for each in self.closure(factors):
            family = self.closure([each])
            cells = combine([self.codes[member] for member in family])[1]
            for member, codes in ((member, codes) for member, codes in self.chosen.items() if member in family):
                cells = cells[np.isin(cells[:, family.index(member)], codes)]
            nests = combine([np.zeros(len(cells), int), *cells.T[1:]])[0]
            shares = np.ones(len(cells)) if each in equal else 1 / np.bincount(nests)[nests]
            table = dict(zip(family, cells.T, strict=True))
            keys = [np.concatenate([rows[member], table[member]]) for member in family if member in rows]
            constant = np.zeros(len(weights) + len(cells), int)  # with no key in common, all rows match
            codes_of_keys = combine([constant, *keys])[0]
            left, right = _matches(*np.split(codes_of_keys, [len(weights)]))
            rows = {key: codes[left] for key, codes in rows.items()} | {
                key: codes[right] for key, codes in table.items()
            }
            weights = weights[left] * shares[right]
        return rows, weights


def lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of one factor has one level of the other. Beside at(), a plot may have no level."""
    if inner.min() < 0 or outer.min() < 0:
        return False
    cells = combine([inner, outer])[1]
    return len(cells) == len(np.unique(inner))


def _matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of every pair of equal keys: an inner join, without the cost of making tables."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    in_left = np.repeat(np.arange(len(left)), last - first)
    within = np.arange(len(in_left)) - np.searchsorted(in_left, in_left)
    return in_left, order[first[in_left] + within]


def reasons(estimable: np.ndarray, empty_cell: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Why each function is NaN, or nothing."""
    confounded = f"not estimable: {listing(names)} is confounded with other fixed effects, or a cell has no plots"
    return np.where(estimable, "", np.where(empty_cell, "not estimable: it involves a cell with no plots", confounded))
