"""Which rows have all that the model needs of them. A column that a row's own terms do not use may be missing there."""

from collections.abc import Container, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxblock.model.formulas.special_terms import chosen_levels
from jaxblock.model.formulas.terms import Expression, Formula
from jaxblock.tables.frames import rows_at


def complete_rows(formula: Formula, frame: pd.DataFrame, optional: Container[str]) -> np.ndarray:
    """`optional` columns, as the grouping of a random term, may be missing: the row then has no such effect."""
    needed = {name: np.zeros(len(frame), bool) for name in formula.columns}
    for columns, rows in _uses(formula, frame, optional):
        for name in columns:
            needed[name] = needed.get(name, False) | rows
    lacking = [frame[name].isna().to_numpy() & rows for name, rows in needed.items()]
    return ~np.any([np.zeros(len(frame), bool), *lacking], 0)


def _uses(formula: Formula, frame: pd.DataFrame, optional: Container[str]) -> Iterator[tuple[list[str], np.ndarray]]:
    """Columns, with the rows in which they are used."""
    everywhere = np.ones(len(frame), bool)

    def of_term(term: Sequence[Expression], rows: np.ndarray) -> Iterator[tuple[list[str], np.ndarray]]:
        for each in term:
            if each.code.startswith("at(") and "," in each.code:
                yield each.columns, rows
                rows = rows & rows_at(frame[each.columns[0]], [level for _, level in chosen_levels(each)], strict=False)
        yield [name for each in term for name in each.columns], rows

    for each in (formula.response, formula.failures, *formula.offsets):
        yield each.columns if each else [], everywhere
    yield list(formula.known_columns), everywhere
    for term in formula.all_fixed:
        yield from of_term(term, everywhere)
    for part in formula.random:
        rows = rows_at(frame[part.at[0]], part.at[1:], strict=False) if part.at else everywhere
        yield list(part.at[:1]), everywhere
        yield [name for name in part.grouping if name not in optional], rows
        for term in part.effects:
            yield from of_term(term, rows)
