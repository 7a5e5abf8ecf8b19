"""Which columns of a pedigree hold the individual and its two parents."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.frames import as_number

_INDIVIDUAL = re.compile(
    r"i?id|anim(al)?|ind(iv(idual)?)?|progeny|offspring|child|calf|lamb|line|gen(o(type)?)?|entry|variety|clone|tree"
    r"|tag|name|label|tier|individu[o]?"
)
_SIRE = re.compile(
    r"sire|father|dad|pat(ernal)?|male(parent)?|pollen(parent)?|ram|bull|(p|par|parent)1|vater|p[eè]re|padre"
)
_DAM = re.compile(r"dam|mother|m[uo]m|mat(ernal)?|female(parent)?|seedparent|ewe|(p|par|parent)2|mutter|m[eè]re|madre")
_NO_PARENT = re.compile(
    r"sex|gender|year|born|birth.*|[yd]ob|date|herd|flock|breed|generation|cohort|fam(ily)?|fid|mgs|mgd|.*grand.*"
)
_ROW_NUMBERS = re.compile(r"|unnamed\d+|column\d+|x|index|rownames?|row|obs|no")
_SEXES = {"m", "f", "male", "female"}
REMEDY = "Name the columns individual, sire and dam."


def _spellings(name: object) -> set[str]:
    """In lower case without punctuation; and without a word such as "id", so that Sire_ID is sire."""
    plain = re.sub(r"[\W_]", "", str(name).casefold())
    return {plain, re.sub(r"^id(?=..)|(?<=..)(id|no|code|name|tag|number)$", "", plain)}


def _named(pattern: re.Pattern[str], names: Iterable[Any]) -> list[Any]:
    return [name for name in names if any(map(pattern.fullmatch, _spellings(name)))]


def names_a_parent(name: object) -> bool:
    return bool(_named(_SIRE, [name]) or _named(_DAM, [name]))


def names_a_dam(name: object) -> bool:
    return bool(_named(_DAM, [name]))


def names_both_parents(names: list[Any]) -> bool:
    return bool(_named(_SIRE, names) and _named(_DAM, names))


def pedigree_columns(table: pd.DataFrame, preferred: object = None) -> list[Any]:
    """Clear names outrank position. Without them, the first three columns are taken, after any row numbers.

    `preferred` is the column of individuals where several would do.
    """
    names = list(table.columns)
    if len(names) < 3:
        raise JaxblockError(f"The pedigree has only the columns {listing(names)}. Give the individual and two parents.")
    sires, dams = _named(_SIRE, names), _named(_DAM, names)
    if sires and dams:
        # The order of the table is kept, since it decides the order of the founders.
        parents = sorted((_one_parent(sires, names), _one_parent(dams, names)), key=names.index)
        return [_individual(table, parents, preferred), *parents]
    numbered = len(names) > 3 and _named(_ROW_NUMBERS, names[:1]) and _counts_rows(table[names[0]])
    chosen = names[1:4] if numbered else names[:3]
    if len(own := _named(_INDIVIDUAL, chosen)) == 1:
        chosen = own + [name for name in chosen if name not in own]
    for name in chosen[1:]:
        if _named(_NO_PARENT, [name]) or _holds_sexes(table[name]):
            raise JaxblockError(
                f"By its place the column {name!r} of the pedigree would be a parent, and it looks like none. {REMEDY} "
                "If only one parent is recorded, add an empty column for the other."
            )
    if misplaced := [name for name in sires + dams if name not in chosen[1:]]:
        raise JaxblockError(f"The pedigree has the parent {misplaced[0]!r}, and no name shows the other. {REMEDY}")
    return chosen


def _one_parent(candidates: list[Any], names: list[Any]) -> Any:
    """Of sire and sire_name, say, the one that stands where a pedigree usually has it."""
    usual = candidates if len(candidates) == 1 else [name for name in candidates if name in names[1:3]]
    if len(usual) != 1:
        raise JaxblockError(f"The columns {listing(candidates)} of the pedigree name the same parent. Keep one.")
    return usual[0]


def _individual(table: pd.DataFrame, parents: list[Any], preferred: object) -> Any:
    names = list(table.columns)
    others = [name for name in names if name not in parents and not _named(_NO_PARENT, [name])]
    others = [name for name in others if not (names_a_parent(name) or _holds_sexes(table[name]))]
    unnamed = [name for name in _named(_ROW_NUMBERS, others) if _counts_rows(table[name])]
    candidates = _named(_INDIVIDUAL, others) or [name for name in others if name not in unnamed] or others
    is_index = _named(_ROW_NUMBERS, names[:1]) and _named(_INDIVIDUAL, others)
    stands_first = names[0] in others and names[1:3] == parents and not is_index
    candidates = list(dict.fromkeys([names[0]] * stands_first + candidates))
    if len(candidates) > 1:
        # Some parents have rows of their own, which shows the column that they are labelled by.
        labels = {name: set(map(as_number, table[name].dropna().unique())) for name in (*parents, *candidates)}
        of_parents = {label for name in parents for label in labels[name]}
        shared = [name for name in candidates if labels[name] & of_parents]
        candidates = shared or candidates
    if len(candidates) == 1:
        return candidates[0]
    if stands_first and names[0] in candidates:
        return names[0]
    if preferred in candidates:
        return preferred
    fault = f"Any of {listing(candidates)} could be" if candidates else f"None of {listing(names)} seems to be"
    raise JaxblockError(f"{fault} the individual of the pedigree. Keep only that column and the two parents.")


def _counts_rows(column: pd.Series) -> bool:
    """Rising whole numbers, as R and pandas write beside each row."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    return bool((np.diff(numbers) > 0).all())


def _holds_sexes(column: pd.Series) -> bool:
    labels = column.dropna().unique()
    if len(labels) > 4 or len(column) <= 3:
        return False
    spellings = {str(label).casefold() for label in labels}
    return len(spellings & _SEXES) > 1
