"""Adjusted means: predictions averaged with equal weights over the other fixed factors, as emmeans averages them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.linalg.effects import Effect
from jaxblock.model.coding import Coding, side_by_side
from jaxblock.model.specification import Specification
from jaxblock.model.variables import Variable
from jaxblock.results.analysis import Analysis
from jaxblock.results.linear import Functions
from jaxblock.tables.frames import as_numbers, combine, is_numeric

Names = str | Sequence[str]
_TAKEN = {
    "estimate",
    "std_error",
    "df",
    "lower",
    "upper",
    "t",
    "p_value",
    "first",
    "second",
    "letters",
    "note",
    "contrast",
}


@dataclass(frozen=True, eq=False)
class Means:
    labels: pd.DataFrame  # the levels of each mean
    compared: list[str]
    by: list[str]
    functions: Functions
    empty_cell: np.ndarray  # whether a mean averages over a cell that had no plots

    def groups(self) -> list[np.ndarray]:
        """The means at each level of `by`."""
        if not self.by:
            return [np.arange(len(self.labels))]
        codes = self.labels.groupby(self.by, sort=False).ngroup().to_numpy()
        return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]

    def levels(self, rows: np.ndarray) -> pd.Index:
        """Of the compared factors: tuples if there are several."""
        columns = [self.labels[name].iloc[rows].tolist() for name in self.compared]
        return pd.Index(columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)), tupleize_cols=False)


def adjusted_means(analysis: Analysis, term: Names, by: Names | None, at: Mapping[str, float] | None) -> Means:
    specification, coding = analysis.specification, analysis.specification.coding
    compared, within = _factors(specification, term), _factors(specification, by or ())
    targets = [*within, *compared]
    if not compared or len(set(targets)) < len(targets):
        raise JaxblockError(f"Name at least one factor, and each only once in term and by: {term!r}, {by!r}.")
    grid, covariates = _Grid(coding, specification.model.present), _covariate_values(specification, at or {})
    cells = grid.join(targets)[0][targets].drop_duplicates().sort_values(targets, ignore_index=True)
    parts = []
    for coded in coding.terms:
        linked = grid.linked(coded.factors, targets)
        rows, weights = grid.join([*coded.factors, *linked], equal=targets)
        # Only the targets that bear on this term are crossed with it, and the result is repeated for the others.
        both = [np.concatenate([rows[each], cells[each]]) for each in linked]
        codes, distinct = combine([np.zeros(len(rows) + len(cells), int), *both])
        groups = Effect(codes[: len(rows)], None, len(distinct))
        values = {each: rows[each].to_numpy() for each in coded.factors}
        values |= {each: np.repeat(covariates[each], len(rows), 0) for each in coded.covariates}
        averaged = coded.average(values, weights / groups.times(groups.totals(weights)), groups)
        parts.append((averaged[0][codes[len(rows) :]], averaged[1][codes[len(rows) :]]))
    known, unseen = side_by_side(parts, len(cells))
    labels = pd.DataFrame({each.name: each.labels[cells[each]] for each in (*compared, *within)})
    functions, empty = Functions.of_coefficients(analysis, known, unseen), np.asarray(unseen.any(1))
    return Means(labels, [each.name for each in compared], [each.name for each in within], functions, empty)


def _factors(specification: Specification, names: Names) -> list[Variable]:
    variables = {key: each for each in specification.coding.values for key in (each.expression.name, each.name)}
    variables |= {each.name: each for each in specification.coding.values if each.levels is not None}
    if isinstance(names, str):
        names = [names] if names in variables else [name.strip().strip("`") for name in names.split(":")]
    for name in names:
        if name in variables and variables[name].levels is None:
            raise JaxblockError(
                f"{name!r} is numeric, so it was fitted as one slope and has no means. For a mean at each of its "
                f"values, refit with factors=[{name!r}]."
            )
        if name not in variables and any(name in term.grouping for term in specification.random):
            raise JaxblockError(f"{name!r} is random. Use blups({name!r}), or make it a fixed term for its means.")
        if name not in variables:
            raise unknown_name(
                "fixed factor", name, [key for key, each in variables.items() if each.levels is not None]
            )
        if variables[name].name in _TAKEN:
            raise JaxblockError(f"The factor {name!r} has the name of a column of the results. Rename it.")
    return [variables[name] for name in names]


def _covariate_values(specification: Specification, at: Mapping[str, float]) -> dict[Variable, np.ndarray]:
    """Each numeric variable where its columns are at their means over the plots, or `at` given values."""
    numeric = [variable for variable in specification.coding.values if variable.levels is None]
    columns = dict.fromkeys(name for variable in numeric for name in variable.expression.columns)
    for name in at:
        if name not in columns:
            raise unknown_name("covariate", name, columns)
    point = {}
    for name in columns:
        column = specification.frame[name]
        if np.ndim(at.get(name, 0)) or pd.isna(at.get(name, 0)) or not (name in at or is_numeric(column)):
            raise JaxblockError(f"The means need one value of {name!r}. Give it as at={{{name!r}: value}}.")
        point[name] = [at[name] if name in at else as_numbers(column)[specification.model.present].mean()]
    return {variable: variable.evaluate(pd.DataFrame(point)) for variable in numeric}


class _Grid:
    """Combinations of the levels of fixed factors: all of them, but for a nested factor only those that occur."""

    def __init__(self, coding: Coding, present: np.ndarray) -> None:
        self.codes = {each: codes[present] for each, codes in coding.values.items() if each.levels is not None}
        terms = {each: {term for term in coding.terms if each in term.factors} for each in self.codes}
        # Nested in the data (each level lies in one level of the other) or in the model (it never appears without it).
        self.parents = {
            each: [
                other
                for other in self.codes
                if other is not each
                and (
                    terms[each] < terms[other]
                    or len(combine([self.codes[each], self.codes[other]])[1]) == len(each.labels)
                )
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

    def join(self, factors: list[Variable], equal: Sequence[Variable] = ()) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows, and weights that are equal among a factor's levels within each level of what it is nested in."""
        rows = pd.DataFrame({"weight": [1.0]})
        for each in self.closure(factors):
            family = self.closure([each])
            cells = combine([self.codes[member] for member in family])[1]
            nests = combine([np.zeros(len(cells), int), *cells.T[1:]])[0]
            table = pd.DataFrame(dict(zip(family, cells.T, strict=True)))
            table["share"] = 1.0 if each in equal else 1 / np.bincount(nests)[nests]
            shared = [member for member in family if member in rows]
            rows = rows.merge(table, on=shared) if shared else rows.merge(table, how="cross")
            rows["weight"] *= rows.pop("share")
        return rows, rows["weight"].to_numpy()


def reasons(estimable: np.ndarray, empty_cell: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Why each function is NaN, or nothing."""
    confounded = f"not estimable: {listing(names)} is confounded with other fixed effects, or a cell has no plots"
    return np.where(estimable, "", np.where(empty_cell, "not estimable: it involves a cell with no plots", confounded))
