"""Which random terms the options `kinship=`, `pedigree=` and `covariance=` are for.

A key is a grouping, which stands for every term that has it and that the option fits; or one term, as in "1|gen".
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxblock.core.covariance.user import Structure
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.formulas.terms import RandomPart
from jaxblock.model.relatives.kinship import read_kinship
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.model.relatives.pedigree import read_pedigree
from jaxblock.model.term_structures import separable_of


def bare_name(name: object) -> str:
    """Without spaces, or brackets round the whole."""
    text = str(name).replace(" ", "")
    return (text[1:-1] if text.startswith("(") and text.endswith(")") else text).removeprefix("1|")


def _is_of(part: RandomPart, key: str) -> bool:
    spellings = [part.factor, *(part.grouping if part.overlaid else ())]
    return not part.is_spline and key.replace(" ", "") in [each.replace(" ", "") for each in spellings]


def _entries(option: str, given: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise JaxblockError(f'{option} must say which term it is for, as in {option}={{"gen": ...}}.')
    return given or {}


def _matches(option: str, given: Any, parts: Sequence[RandomPart]) -> Iterator[tuple[list[RandomPart], bool, Any]]:
    """For each entry: its terms, whether it names one term alone, and its value."""
    for key, value in _entries(option, given).items():
        grouped = [part for part in parts if _is_of(part, str(key))]
        named = [part for part in parts if bare_name(part.name) == bare_name(key)]
        if not (grouped or named):
            raise unknown_name(f"random term for {option}", key, [part.name for part in parts])
        yield grouped or named, not grouped, value


def read_relatives(option: str, given: Mapping[str, Any] | None) -> dict[str, Relatives]:
    """The kinships or pedigrees, checked. One that serves several keys is read once."""
    read: dict[Any, Relatives] = {}
    found = {}
    for key, table in _entries(option, given).items():
        identity = table if isinstance(table, str) else id(table)
        if identity not in read:
            read[identity] = read_pedigree(table) if option == "pedigree" else read_kinship(str(key), table)
        found[key] = read[identity]
    return found


def relatives_by_term(kinship: Any, pedigree: Any, parts: Sequence[RandomPart]) -> dict[str, Relatives]:
    """By the term's name. An entry for one term outranks one for its grouping."""
    found: dict[tuple[bool, str], Relatives] = {}
    for option, given in (("kinship", kinship), ("pedigree", pedigree)):
        matches = list(_matches(option, given, parts))
        earlier = set(found)
        for (terms, alone, _), relatives in zip(matches, read_relatives(option, given).values(), strict=True):
            for part in terms:
                if (alone, part.name) in earlier:
                    raise JaxblockError(f"{part.name!r} has both a kinship and a pedigree. Give one.")
                found[alone, part.name] = relatives
    return {name: found[alone, name] for alone, name in sorted(found)}


def individuals_by_column(relatives: Mapping[str, Relatives], parts: Sequence[RandomPart]) -> dict[str, pd.Index]:
    """For the columns that hold the individuals of a kinship or pedigree."""
    single = [part for part in parts if part.name in relatives and (part.overlaid or len(part.grouping) == 1)]
    return {name: relatives[part.name].labels for part in single for name in part.grouping}


def structures_by_term(
    covariance: Any, parts: Sequence[RandomPart], columns_of: Callable[[RandomPart], int]
) -> dict[str, str | Structure]:
    """By the term's name. `columns_of` gives the number of effects that a level has."""
    found: dict[str, str | Structure] = {}
    for terms, _, value in sorted(_matches("covariance", covariance, parts), key=lambda match: match[1]):
        fitting = terms
        if isinstance(value, Structure):  # it has one order, which cannot suit both the levels and their columns
            fitting = [part for part in terms if part.name == part.factor]
        elif len(terms) > 1 and value != "ar1" and separable_of(value) is None:
            fitting = [part for part in terms if columns_of(part) > 1]
        found |= {part.name: value for part in fitting or terms}
    return found
