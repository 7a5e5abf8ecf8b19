"""Genetic groups: unknown parents that differ in their expected merit (Quaas, 1988).

The total value of an individual is u + Qg. The effects g are fixed, so ZQ joins the fixed part as covariates.
"""

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.covariance.relationships.pedigree import Pedigree
from jaxblock.core.linalg.arrays import take
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.memory import require_memory
from jaxblock.model.formulas.coding import Coding
from jaxblock.model.formulas.terms import Expression, Formula, RandomPart
from jaxblock.model.relatives.labelled import GeneticGroups, Relatives
from jaxblock.model.relatives.pedigree_labels import is_unknown_parent
from jaxblock.tables.frames import as_codes, recoded


def split_off(columns: list[pd.Series], groups: Any) -> tuple[list[pd.Series], pd.Index, np.ndarray]:
    """The pedigree's columns with each group as an unknown parent; the groups; and their codes (rows, 2), or -1."""
    names = _names(columns, groups)
    codes = np.column_stack([positions_in(names, column) for column in columns])
    is_declared = codes[:, 0] >= 0
    # ASReml declares groups in the first rows, with no parents.
    for row in np.flatnonzero(is_declared):
        parents = [each.iloc[row] for each in columns[1:]]
        has_parent = not all(pd.isna(each) or is_unknown_parent(each) for each in parents)
        if has_parent or not is_declared[:row].all():
            raise JaxblockError(
                f"{names[codes[row, 0]]} is a genetic group, and row {row + 1} of the pedigree lists it as an "
                "individual. Give the group or the individual another label."
            )
    if len(unused := np.setdiff1d(np.arange(len(names)), codes[:, 1:])):
        raise JaxblockError(f"No parent in the pedigree is the group {listing(names[unused])}. Check ⟦groups=⟧.")
    kept = [each.astype(object).mask(own >= 0)[~is_declared] for each, own in zip(columns, codes.T, strict=True)]
    return kept, names, codes[~is_declared, 1:]


def positions_in(names: pd.Index, column: pd.Series) -> np.ndarray:
    return recoded(*as_codes(column), names)


def _names(columns: list[pd.Series], groups: Any) -> pd.Index:
    if isinstance(groups, str) and groups == "negative":
        of_parents = [as_codes(column)[1] for column in columns[1:]]
        labels = {str(label) for own in of_parents for label in own}
        names: list[Any] = sorted((int(label) for label in labels if re.fullmatch(r"-\d+", label)), reverse=True)
    elif isinstance(groups, numbers.Integral) and not isinstance(groups, bool):
        names = columns[0].iloc[: max(int(groups), 0)].tolist()
    elif pd.api.types.is_list_like(groups):
        names = list(groups)
    else:
        raise JaxblockError(
            f'groups is {groups!r}. Give a list of their labels, "negative" for the negative parents of BLUPF90, or '
            "the number of first rows that are groups, as in ASReml."
        )
    if not names or len(set(names)) < len(names):
        raise JaxblockError(f"groups={groups!r} names no group of this pedigree, or one twice. Name each once.")
    return pd.Index(names, tupleize_cols=False)


def shares_of(pedigree: Pedigree, names: pd.Index, codes: np.ndarray) -> GeneticGroups:
    """`codes` (individuals, 2) has the group of each parent. A row of Q is the mean of the parents' rows."""
    require_memory(32 * len(codes) * len(names), f"The shares of {len(names):,} genetic groups", "Join some groups.")
    shares = np.asarray(pedigree.inherited(take(np.eye(len(names)), codes).mean(1)))
    # If every unknown parent has a group, the rows add up to 1, and the first group is aliased with the mean.
    first = int(np.allclose(shares.sum(1), 1))
    return GeneticGroups(tuple(map(str, names[first:])), shares[:, first:])


@dataclass(frozen=True, eq=False)
class Shares:
    """The rows of Q for the individuals in some columns, as the values of a variable."""

    owner: str  # the random term
    relatives: Relatives

    @property
    def suffixes(self) -> tuple[str, ...]:
        assert self.relatives.groups is not None
        return tuple(f"[{name}]" for name in self.relatives.groups.names)

    def numbers(self, columns: pd.DataFrame) -> np.ndarray:
        """Zero for an unknown parent."""
        assert self.relatives.groups is not None
        rows = [positions_in(self.relatives.labels, columns[name]) for name in columns]
        return np.sum([take(self.relatives.groups.shares, each) for each in rows], 0)


def with_groups(formula: Formula, parts: Sequence[RandomPart], relatives: Mapping[str, Relatives]) -> Formula:
    """With a fixed term of the groups for each effect of each random term that has them."""
    added = []
    for part in parts:
        own = relatives.get(part.name)
        if own is None or own.groups is None or not own.groups.names:
            continue
        if part.at or (len(part.grouping) > 1 and not part.overlaid):
            raise JaxblockError(
                f"Genetic groups need a term of individuals alone, unlike {part.name!r}. Leave them out."
            )
        aliases = tuple((f"_c{number}_", name) for number, name in enumerate(part.grouping))
        name = f"groups({part.factor})"
        expression = Expression(f"{name} of {part.name}", name, aliases, None, False, shares=Shares(part.name, own))
        added += [(*effect, expression) for effect in part.effects]
    return replace(formula, fixed=(*formula.fixed, *added))


def group_coefficients(coding: Coding, owner: str | None = None) -> np.ndarray:
    """Where those of one random term's groups stand among the coefficients, or those of all. Groups vary fastest."""
    shares = (term.variables[-1].expression.shares if term.variables else None for term in coding.terms)
    is_own = [each is not None and owner in (None, each.owner) for each in shares]
    return np.flatnonzero(np.repeat(is_own, [effect.size for effect in coding.effects]))


def warn_of_confounded_groups(coding: Coding, order: np.ndarray) -> None:
    """`order` is -1 for a coefficient that is aliased."""
    aliased = [index for index in group_coefficients(coding) if order[index] < 0]
    if aliased:
        names = coding.column_names()
        warn(
            f"The records cannot tell {listing(names[index] for index in aliased)} from the other fixed effects. Each "
            "is taken as zero, which the predictions of its descendants then rest on. Join such groups with others."
        )
