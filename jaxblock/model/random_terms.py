"""The random terms of a formula, with their levels, kinships and pedigrees."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.covariance.kinship import Kinship
from jaxblock.covariance.structure import BaseStructure
from jaxblock.covariance.terms import Term
from jaxblock.covariance.unstructured import Unstructured
from jaxblock.covariance.user import Structure
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.linalg.effects import Effect
from jaxblock.model.aliasing import ALIASED
from jaxblock.model.coding import Coding, as_columns, code_terms
from jaxblock.model.kinship import labelled_kinship
from jaxblock.model.pedigree import LabelledPedigree, read_pedigree
from jaxblock.model.term_structures import among_columns, placed, separable_of, structure_rows
from jaxblock.model.terms import RandomPart
from jaxblock.tables.frames import as_codes, group_levels, positions_among, rows_at


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A random term with the labels that its arrays stand for."""

    term: Term
    grouping: tuple[str, ...]
    levels: pd.Index  # a MultiIndex for a combination of columns
    columns: tuple[str, ...]  # of the effects of one level
    coding: Coding | None  # of those columns; None for a plain (1 | group)
    column_order: np.ndarray
    kinship: pd.DataFrame | None  # as given, with the levels that have no plots
    chosen: str | Structure | None  # in covariance=
    part: RandomPart
    pedigree: LabelledPedigree | None = None

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def all_levels(self) -> pd.Index:
        """The labels of the rows of a structure among the levels, which may have more than the trial has."""
        if self.kinship is not None:
            return self.kinship.index
        if self.pedigree is not None:
            return self.pedigree.labels
        labels = self.chosen.labels if isinstance(self.chosen, Structure) else None
        return self.levels if labels is None else pd.Index(labels)

    def levels_of(self, frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
        """Codes (n, memberships) and labels of the levels in new rows."""
        return _levels(self.part, frame, _rows_of_part(self.part, frame, strict=False))

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """The multipliers (n, width) of a level's effects in new rows."""
        if self.coding is None:
            return np.ones((len(frame), 1))
        return self.coding.rows(frame)[0].toarray()[:, self.column_order]


def _rows_of_part(part: RandomPart, frame: pd.DataFrame, strict: bool = True) -> np.ndarray:
    return rows_at(frame[part.at[0]], part.at[1:], strict) if part.at else np.ones(len(frame), bool)


def _levels(part: RandomPart, frame: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    if part.overlaid:
        stacked = pd.concat([frame[name].astype(object) for name in part.grouping], ignore_index=True)
        codes, levels = as_codes(stacked.rename("level"), np.tile(rows, len(part.grouping)))
        return codes.reshape(len(part.grouping), -1).T, levels
    if not part.grouping:
        return rows[:, None].astype(np.int32) - 1, pd.Index([0])
    codes, levels = group_levels(frame, part.grouping, rows)
    return codes[:, None], levels


def random_terms(
    parts: Sequence[RandomPart],
    frame: pd.DataFrame,
    present: np.ndarray,
    factors: Container[str],
    kinship: Mapping[str, Any] | None,
    covariance: Mapping[str, str | Structure] | None,
    pedigree: Mapping[str, Any] | None,
) -> list[RandomTerm]:
    names = [part.name for part in parts]
    for name in names:
        if names.count(name) > 1:
            raise JaxblockError(
                f"Two variances would be called {name!r}. "
                f"Drop the repeated term, or for a permanent effect write (1 | ide({name}))."
            )
    kinships, chosen = _by_term("kinship", kinship, parts), _by_term("covariance", covariance, parts)
    tables = _by_term("pedigree", pedigree, parts)
    pedigrees = {key: read_pedigree(table) for key, table in {id(each): each for each in tables.values()}.items()}
    terms = []
    for part in parts:
        term = _random_term(part, frame, present, factors, chosen.get(part), parts)
        terms.append(_related(term, kinships.get(part), pedigrees.get(id(tables.get(part)))))
    return terms


def _by_term(option: str, given: Mapping[str, Any] | None, parts: Sequence[RandomPart]) -> dict[RandomPart, Any]:
    """A key is a term's name, or else a grouping, which stands for every term that has it."""
    if not isinstance(given, Mapping | None):
        raise JaxblockError(f'{option} must say which term it is for, as in {option}={{"gen": ...}}.')
    found: dict[RandomPart, Any] = {}
    for key, value in (given or {}).items():
        named = [part for part in parts if bare_name(part.name) == bare_name(key)]
        matches = named or [part for part in parts if _is_of(part, str(key))]
        if not matches:
            raise unknown_name(f"random term for {option}", key, [part.name for part in parts])
        found |= dict.fromkeys(matches, value)
    return found


def bare_name(name: object) -> str:
    """Without spaces, or brackets round the whole."""
    text = str(name).replace(" ", "")
    return (text[1:-1] if text.startswith("(") and text.endswith(")") else text).removeprefix("1|")


def _is_of(part: RandomPart, key: str) -> bool:
    spellings = [part.factor, *(part.grouping if part.overlaid else ())]
    return not part.is_spline and key.replace(" ", "") in [each.replace(" ", "") for each in spellings]


def _random_term(
    part: RandomPart,
    frame: pd.DataFrame,
    present: np.ndarray,
    factors: Container[str],
    chosen: str | Structure | None,
    parts: Sequence[RandomPart],
) -> RandomTerm:
    present = present & _rows_of_part(part, frame)
    if not present.any():
        raise JaxblockError(f"The random term {part.name!r} has no plots. Drop it.")
    members, levels = _levels(part, frame, present)
    codes, also = np.ascontiguousarray(members[:, 0]), members[:, 1:] if part.overlaid else None
    separable = separable_of(":".join(f"ar1(`{name}`)" for name in part.grouping) if chosen == "ar1" else chosen)
    coding, values, columns = None, None, ["Intercept"]
    if part.effects != ((),):
        coding = code_terms(part.effects, frame, present, factors)
        values, columns = np.concatenate([as_columns(e) for e in coding.effects], 1), coding.column_names(short=True)
    within: BaseStructure | None = among_columns(part, tuple(columns), None if separable else chosen)
    between: BaseStructure | None = None
    order, level_rows = np.arange(len(columns)), None
    if isinstance(chosen, Structure):
        what = f"The covariance structure of {part.name!r}"
        if values is not None:
            order = structure_rows(chosen, columns, what, exactly=True).argsort()
            values, columns = values[:, order], [columns[each] for each in order]
        else:
            within, between, level_rows = None, within, structure_rows(chosen, list(levels), what, exactly=False)
    if separable is not None:
        if part.overlaid:
            raise JaxblockError(
                f"The levels of {part.name!r} have no places in the field. Leave it out of ⟦covariance=⟧."
            )
        between = placed(part, separable, frame, codes)
    shared = sum(other.factor == part.factor and other.effects != ((),) and not other.is_spline for other in parts) > 1
    one_variance = part.is_spline or (len(columns) == 1 and not isinstance(chosen, Structure))
    prefix = part.name if one_variance or shared or part.at else part.factor
    prefix = part.name if prefix in ("residual", "nugget") else prefix
    term = Term(Effect(codes, values, len(levels), also), part.name, prefix, within, between, level_rows)
    return RandomTerm(term, part.grouping, levels, tuple(columns), coding, order, None, chosen, part)


def _related(random: RandomTerm, kinship: Any, pedigree: LabelledPedigree | None) -> RandomTerm:
    """With the covariance among its levels that the user gave."""
    term = random.term
    if (kinship is not None) + (pedigree is not None) + (term.between is not None) > 1:
        raise JaxblockError(f"{term.name!r} has both a kinship and a pedigree or structure over its levels. Give one.")
    if pedigree is not None:
        rows = _rows_among("pedigree", pedigree.labels, random)
        return replace(random, term=replace(term, between=pedigree.structure, level_rows=rows), pedigree=pedigree)
    if kinship is None:
        return random
    kinship = labelled_kinship(term.name, kinship)
    rows, matrix = _rows_among("kinship", kinship.index, random), kinship.to_numpy()
    among = matrix if np.array_equal(rows, np.arange(len(matrix))) else matrix.take(rows, 0).take(rows, 1)
    return replace(random, term=replace(term, between=Kinship(among)), kinship=kinship)


def _rows_among(what: str, labels: pd.Index, random: RandomTerm) -> np.ndarray:
    rows, levels = positions_among(labels, random.levels), random.levels
    if (rows < 0).any():
        raise JaxblockError(
            f"The {what} of {random.name!r} lacks {(rows < 0).sum()} of the trial's levels: "
            f"{listing(levels[rows < 0])}. "
            f"Its own labels are {listing(labels, 4)}. Add those levels, or drop their plots."
        )
    return rows


def with_orthonormal_columns(random: RandomTerm, held: Container[str]) -> RandomTerm:
    """An unstructured term in the basis that `Unstructured` describes. A held variance needs the user's own basis."""
    term = random.term
    if not isinstance(term.within, Unstructured) or any(name in held for name in term.parameters):
        return random
    used = np.asarray(term.effect.values)[term.effect.codes >= 0]
    # Reversed, so that the triangle is the lower one.
    triangle = np.flip(np.linalg.qr(used[:, ::-1], mode="r")) / np.sqrt(len(used))
    lengths = np.linalg.norm(triangle, axis=0)
    orthogonal = (np.abs(np.tril(triangle, -1)) <= 1e-10 * lengths).all()
    if orthogonal or len(triangle) < len(lengths) or (np.abs(triangle.diagonal()) <= ALIASED * lengths).any():
        return random
    triangle = np.sign(triangle.diagonal())[:, None] * triangle
    basis = np.tril(np.linalg.inv(triangle))
    effect = replace(term.effect, values=term.effect.values @ basis)
    within = replace(term.within, basis=basis, inverse_basis=triangle)
    return replace(random, term=replace(term, effect=effect, within=within))
