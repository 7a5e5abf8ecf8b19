"""Records whose dam or sire is unknown. They stay in the analysis, with no effect of that parent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import warn
from jaxblock.model.formulas.terms import RandomPart
from jaxblock.model.relatives.pedigree_labels import is_unknown_parent
from jaxblock.tables.frames import as_codes, as_number, positions_among
from jaxblock.tables.pedigree_columns import names_a_parent


def with_unknown_parents(
    parts: Sequence[RandomPart], frame: pd.DataFrame, related: Mapping[str, pd.Index]
) -> tuple[RandomPart, ...]:
    """The terms, each with the labels of its columns that mark an unknown parent.

    `related` has the individuals of the pedigree or kinship of each column that has one.
    """
    marks: dict[str, tuple[Any, ...]] = {}
    for name in dict.fromkeys(name for part in parts for name in part.grouping):
        if is_parent(name, related):
            marks[name] = _marks(frame[name], related.get(name))
    return tuple(
        replace(part, unknown_marks=tuple((name, marks[name]) for name in part.grouping if name in marks))
        for part in parts
    )


def is_parent(column: str, related: Mapping[str, pd.Index]) -> bool:
    """By its name; or as the second column of one pedigree, after the animal itself."""
    first = next((name for name, labels in related.items() if labels is related.get(column)), column)
    return names_a_parent(column) or (column != first and not names_a_parent(first))


def _marks(column: pd.Series, individuals: pd.Index | None) -> tuple[Any, ...]:
    codes, levels = as_codes(column)
    marks = [label for label in levels if is_unknown_parent(label)]
    if individuals is not None:
        return tuple(label for label in marks if positions_among(individuals, [label])[0] < 0)
    numbers = [as_number(label) for label in levels]
    count_from_zero = numbers == list(range(len(levels)))
    if not count_from_zero or len(levels) < 2:
        return tuple(marks)
    # The labels 0, 1, 2 and so on may be codes, of which 0 is a parent like the others.
    records = np.bincount(codes[codes >= 0])
    if records[0] <= 2 * records[1:].max():
        return ()
    message = (
        f"{column.name} 0 has {records[0]:,} records, and is taken as an unknown parent that gives them no effect. "
        "If it is an individual, add 1 to the labels. If it is not, write unknown for it."
    )
    warn(message)
    return tuple(marks)
