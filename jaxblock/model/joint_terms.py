"""A covariance between random terms. They become one term, in which each has its own columns and its own codes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxblock.core.covariance.joint import Joint
from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.random_terms import RandomTerm, find_term, related
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.tables.frames import as_codes, recoded


def of_single_terms(covariance: Any) -> Any:
    """The entries of `covariance=` that join no terms."""
    if not isinstance(covariance, Mapping):
        return covariance
    return {key: value for key, value in covariance.items() if not isinstance(key, tuple)}


def joined(random: Sequence[RandomTerm], covariance: Any) -> list[RandomTerm]:
    """Each joint term stands where the first of its members stood."""
    terms, written = list(random), list(random)
    for key, kind in covariance.items() if isinstance(covariance, Mapping) else ():
        if not isinstance(key, tuple):
            continue
        members = [find_term(written, name) for name in key]
        if kind != "us":
            raise JaxblockError(f'The covariance between {listing(key)} is {kind!r}. Give "us", or leave it out.')
        different = set(members)
        if len(different) < max(len(key), 2) or not different.issubset(terms):
            raise JaxblockError(f"{key!r} must name two or more different random terms, each in one such entry alone.")
        terms[terms.index(members[0])] = _joint(members)
        terms = [each for each in terms if each not in members]
    return terms


def _are_alike(first: Relatives | None, second: Relatives | None) -> bool:
    if first is second or first is None or second is None:
        return first is second
    arrays = [jax.tree.leaves(each.structure) for each in (first, second)]
    if not first.labels.equals(second.labels) or len(arrays[0]) != len(arrays[1]):
        return False
    return all(map(np.array_equal, *arrays))


def _check(members: Sequence[RandomTerm]) -> None:
    for each in members:
        if (
            len(each.grouping) != 1
            or each.part.is_spline
            or each.chosen not in (None, "us")
            or not each.part.correlated
        ):
            raise JaxblockError(
                f"{each.name!r} cannot share a covariance with another term. That needs terms such as (1 | animal), "
                "each grouped by one column, with no structure of its own."
            )
        if not _are_alike(each.relatives, members[0].relatives):
            raise JaxblockError(
                f"{members[0].name!r} and {each.name!r} can be correlated only if they share one pedigree or kinship. "
                f"Give the same one for both, as in ⟦pedigree={{{members[0].name!r}: table, {each.name!r}: table}}⟧."
            )


def _joint(members: Sequence[RandomTerm]) -> RandomTerm:
    _check(members)
    levels = as_codes(pd.Series([label for each in members for label in each.levels], dtype=object))[1]
    ends = np.cumsum([len(each.columns) for each in members]).tolist()
    spans = [(end - len(each.columns), end) for each, end in zip(members, ends, strict=True)]
    codes = np.column_stack([recoded(each.term.effect.codes, each.levels, levels) for each in members])
    values = np.zeros((*codes.shape, ends[-1]))
    for index, (each, (start, stop)) in enumerate(zip(members, spans, strict=True)):
        values[:, index, start:stop] = 1 if each.term.effect.values is None else each.term.effect.values
    codes = codes.astype(np.int32)
    effect = Effect(np.ascontiguousarray(codes[:, 0]), values[:, 0], len(levels), codes[:, 1:], values[:, 1:])
    # Terms of one grouping, as in two predictors, have one level in a row. They can then be eliminated level by level.
    is_one_level = ((codes == codes.max(1, keepdims=True)) | (codes < 0)).all() and len(
        {each.grouping for each in members}
    ) == 1
    if is_one_level:
        effect = Effect(codes.max(1), (values * (codes >= 0)[..., None]).sum(1), len(levels))
    variances = [list(each.term.parameters)[: len(each.columns)] for each in members]
    labels = tuple(name for own in variances for name in own)
    name = "+".join(each.name for each in members)
    first = members[0]
    whole = replace(
        first,
        term=Term(effect, name, name, Joint(labels)),
        grouping=tuple(each.grouping[0] for each in members),
        levels=levels,
        columns=labels,
        relatives=None,
    )
    whole = whole if first.relatives is None else related(whole, first.relatives)
    views = (
        replace(
            each,
            term=whole.term,
            levels=levels,
            relatives=first.relatives,
            span=spans[index],
            membership=index * (not is_one_level),
        )
        for index, each in enumerate(members)
    )
    return replace(whole, members=tuple(views))
