"""Terms as columns of a model matrix, coded as R codes them but only for the cells that occur."""

import itertools
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.core.linalg.effects import Effect
from jaxblock.model.formulas.terms import Terms
from jaxblock.model.formulas.variables import Variable, read_variable
from jaxblock.tables.frames import combine

Values = Mapping[Variable, np.ndarray]


@dataclass(frozen=True, eq=False)
class CodedTerm:
    """A term's columns: for each of its `cells`, the product of its numeric variables."""

    variables: tuple[Variable, ...]
    reduced: tuple[Variable, ...]  # factors that lose a column, because the term's margin is in the model
    cells: np.ndarray  # (cells, indicators): the levels of each

    @property
    def name(self) -> str:
        return ":".join(variable.expression.name for variable in self.variables) or "Intercept"

    @property
    def factors(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.levels is not None]

    @property
    def covariates(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.levels is None]

    @property
    def indicators(self) -> list[Variable]:
        return [each for each in self.factors if each.contrasts is None or each not in self.reduced]

    @property
    def multipliers(self) -> list[Variable]:
        return [variable for variable in self.variables if variable not in self.indicators]

    @property
    def size(self) -> int:
        widths = [len(variable.suffixes) for variable in self.multipliers]
        return len(self.cells) * int(np.prod(widths))

    def contains(self, other: "CodedTerm") -> bool:
        return set(self.covariates) == set(other.covariates) and set(self.factors) >= set(other.factors)

    def column_names(self, short: bool = False) -> list[str]:
        """formulaic's names, such as gen[T.G02]:x. A `short` name of a term with one factor is its level."""
        names = []
        for cell in self.cells:
            labels = {each: each.labels[code] for each, code in zip(self.indicators, cell, strict=True)}
            parts = {each: f"[{'T.' * (each in self.reduced)}{label}]" for each, label in labels.items()}
            for suffixes in itertools.product(*(variable.suffixes for variable in self.multipliers)):
                parts |= dict(zip(self.multipliers, suffixes, strict=True))
                name = ":".join(each.expression.name + parts[each] for each in self.variables)
                names.append("`Intercept`" if name == "Intercept" else name or "Intercept")
            if short and len(self.variables) == len(labels) == 1 and not self.reduced:
                names[-1] = str(*labels.values())
        return names

    def observed(self, values: Values, present: np.ndarray) -> tuple["CodedTerm", Effect]:
        """The term with the cells that occur in these rows, and its columns there."""
        # Reversed, so that the first factor varies fastest.
        codes = [np.where(values[each] < (each in self.reduced), -1, values[each]) for each in self.indicators[::-1]]
        combined, cells = combine([present.astype(np.int32) - 1, *codes])
        products = None
        for variable in self.multipliers:
            columns = values[variable] if variable.contrasts is None else variable.contrasts[values[variable]]
            products = columns if products is None else products[:, :, None] * columns[:, None, :]
            products = products.reshape(len(present), -1)
        return CodedTerm(self.variables, self.reduced, cells[:, :0:-1]), Effect(combined, products, len(cells))

    def average(self, values: Values, weights: np.ndarray, groups: Effect) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Weighted totals of new rows by group: in the term's columns, and in those of cells that had no plots."""
        term, effect = self.observed(values, np.ones(len(weights), bool))
        known = {cell.tobytes(): position for position, cell in enumerate(self.cells.astype(np.int32))}
        places = np.array([known.get(cell.tobytes(), -1) for cell in term.cells.astype(np.int32)], int)
        unseen = places < 0
        places[unseen] = len(self.cells) + np.arange(unseen.sum())
        used = np.flatnonzero(effect.codes >= 0)
        entries = weights[used, None] * (1.0 if effect.values is None else effect.values[used])
        columns = places[effect.codes[used], None] * effect.width + np.arange(effect.width)
        rows = np.repeat(groups.codes[used], effect.width)
        shape = (groups.levels, (len(self.cells) + unseen.sum()) * effect.width)
        totals = sparse.csr_array((entries.ravel(), (rows, columns.ravel())), shape)
        return totals[:, : len(self.cells) * effect.width], totals[:, len(self.cells) * effect.width :]


@dataclass(frozen=True, eq=False)
class Coding:
    """Terms as they were coded on one table."""

    terms: tuple[CodedTerm, ...]
    effects: tuple[Effect, ...]  # each term's columns
    values: Values
    owners: tuple[str, ...] = ()  # with several predictors, that of each term

    def column_names(self, short: bool = False) -> list[str]:
        owned = zip(self.terms, self.owners or ("mean",) * len(self.terms), strict=True)
        return [owned_name(owner, name) for term, owner in owned for name in term.column_names(short)]

    def rows(self, frame: pd.DataFrame) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The model matrix of new rows, and their entries in columns that the trial did not have."""
        values = {variable: variable.evaluate(frame) for variable in self.values}
        each_row = Effect(np.arange(len(frame)), None, len(frame))
        weights = np.ones(len(frame))
        blocks = [term.average(values, weights, each_row) for term in self.terms]
        return side_by_side(blocks, len(frame))


def owned_name(predictor: str, name: str) -> str:
    """Of a coefficient or a term."""
    return name if predictor == "mean" else f"{predictor}[{name}]"


def side_by_side(
    parts: Sequence[tuple[sparse.csr_array, sparse.csr_array]], rows: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    known, unseen = zip((sparse.csr_array((rows, 0)),) * 2, *parts, strict=True)
    return sparse.hstack(known, format="csr"), sparse.hstack(unseen, format="csr")


def code_terms(terms: Terms, frame: pd.DataFrame, present: np.ndarray, factors: Container[str]) -> Coding:
    expressions = dict.fromkeys(expression for term in terms for expression in term)
    # Beside at(), a column may be missing in the rows that its term does not reach.
    rows = {}
    for expression in expressions:
        is_recorded = [frame[name].notna() for name in expression.columns]
        rows[expression] = present & np.all(is_recorded, 0)
    read = {each: read_variable(each, frame, rows[each], factors) for each in expressions}
    values = dict(read.values())
    coded: list[CodedTerm] = []
    effects = []
    for expressions_of_term in terms:
        variables = tuple(read[expression][0] for expression in expressions_of_term)
        spanned = []  # the variables without which an earlier term contains this one
        for variable in variables:
            margin = _without_cells(tuple(other for other in variables if other is not variable))
            if any(earlier.contains(margin) for earlier in coded):
                spanned.append(variable)
        reduced = tuple(each for each in spanned if each.levels is not None)
        term, effect = _without_cells(variables, reduced).observed(values, present)
        coded.append(term)
        effects.append(effect)
    return Coding(tuple(coded), tuple(effects), values)


def _without_cells(variables: tuple[Variable, ...], reduced: tuple[Variable, ...] = ()) -> CodedTerm:
    return CodedTerm(variables, reduced, np.zeros((0, 0), int))


def every_cell(variables: tuple[Variable, ...], values: Values, present: np.ndarray) -> tuple[CodedTerm, Effect]:
    """A term with no column left out, which is the same under every coding."""
    return _without_cells(variables).observed(values, present)


def as_columns(effect: Effect) -> np.ndarray:
    rows = np.flatnonzero(effect.codes >= 0)
    matrix = np.zeros((len(effect.codes), effect.levels, effect.width))
    matrix[rows, effect.codes[rows]] = 1 if effect.values is None else effect.values[rows]
    return matrix.reshape(len(matrix), effect.size)
