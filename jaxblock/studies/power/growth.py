"""A field book with more or fewer levels of one column."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.analysis.fixed.means import lies_within
from jaxblock.errors import JaxblockError
from jaxblock.model.residual_syntax import parse_residual
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import as_codes, combine, is_numeric

MOST_IN_A_STEP = 3  # levels of each group, on average. Groups in a more awkward ratio are not kept in it exactly


@dataclass(frozen=True, eq=False)
class Growth:
    """New levels copy the old ones in turn, from each group in proportion. A smaller book is the start of a larger."""

    book: pd.DataFrame
    levels: np.ndarray  # of each plot
    groups: np.ndarray  # of each level, such as the treatment of each subject
    renamed: tuple[str, ...]  # the column, and those that are nested in it

    @classmethod
    def of(cls, book: pd.DataFrame, specification: Specification, along: str) -> "Growth":
        levels = as_codes(book[along])[0]
        _refuse_fixed_sets(specification, along)
        if levels.min() < 0:
            raise JaxblockError(f"Some plots have no {along}. Label them, or remove them.")
        count = levels.max() + 1
        fixed = {each.name for each in specification.coding.values if each.levels is not None}
        labels = fixed | {name for term in specification.written for name in term.grouping}
        labels |= set(parse_residual(specification.options["residual"]).labels)
        nested, between = [], [0 * levels]
        for name in (each for each in specification.frame if each != along and not each.startswith("<")):
            codes = as_codes(book[name])[0]
            distinct = codes.max() + 1
            # A fixed factor with one level for each of ours is a treatment without replication.
            if name in labels and lies_within(codes, levels) and (name not in fixed or distinct > count > 1):
                _refuse_fixed_sets(specification, name)
                nested.append(name)
            elif lies_within(levels, codes) and (name in labels or 2 * distinct <= count):
                between.append(codes)
        return cls(book, levels, combine(between)[0][np.unique(levels, return_index=True)[1]], (along, *nested))

    @property
    def size(self) -> int:
        """Of the book itself."""
        return len(self.groups)

    @property
    def step(self) -> int:
        """The sizes that keep the groups in proportion are multiples of this."""
        counts = np.bincount(self.groups)
        step = self.size // math.gcd(*counts)
        return step if step <= MOST_IN_A_STEP * len(counts) else 1

    def of_size(self, size: int) -> pd.DataFrame:
        counts = np.bincount(self.groups)
        turns = (pd.Series(self.groups).groupby(self.groups).cumcount().to_numpy() + 0.5) / counts[self.groups]
        order = np.lexsort((self.groups, turns))
        by_level = np.split(np.argsort(self.levels, kind="stable"), np.bincount(self.levels).cumsum()[:-1])
        rows = [by_level[order[place % self.size]] for place in range(size)]
        copies = np.repeat(np.arange(size) // self.size, [len(each) for each in rows])
        book = self.book.iloc[np.concatenate(rows)].reset_index(drop=True)
        book.attrs = {}  # which may number the rows of a file
        return book.assign(**{name: _relabelled(book[name], self.book[name], copies) for name in self.renamed})


def _relabelled(column: pd.Series, original: pd.Series, copies: np.ndarray) -> pd.Series:
    if is_numeric(original):  # so that positions stay evenly spaced
        return column + copies * (original.max() - original.min() + 1)
    labels = [f"{label} (copy {copy})" if copy else str(label) for label, copy in zip(column, copies, strict=True)]
    return pd.Series(pd.Categorical(labels, list(dict.fromkeys(labels))))


def _refuse_fixed_sets(specification: Specification, name: str) -> None:
    """A column whose new levels the model could not place."""
    codings = [specification.coding, *(term.coding for term in specification.written if term.coding)]
    numbers = {
        own for coding in codings for each in coding.values if each.levels is None for own in each.expression.columns
    }
    if name in numbers | set(specification.formula.known_columns) | set(
        parse_residual(specification.options["residual"]).axes
    ):
        raise JaxblockError(
            f"{name!r} is a number in the model, so it cannot grow: its new values are unknown. If its values are "
            f"labels, pass ⟦factors=[{name!r}]⟧. Or make a field book of each size."
        )
    if any(name in term.grouping and term.relatives is not None for term in specification.written):
        raise JaxblockError(
            f"{name!r} has a kinship or pedigree, so it cannot grow: new levels would have no place in that. Make a "
            "field book of each size."
        )
