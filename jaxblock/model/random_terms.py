"""The random terms of a formula, with their levels, kinships and pedigrees."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.covariance.structure import BaseStructure
from jaxblock.core.covariance.terms import Term
from jaxblock.core.covariance.unstructured import Unstructured
from jaxblock.core.covariance.user import Structure
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError, listing, unknown_name, warn
from jaxblock.model.aliasing import ALIASED
from jaxblock.model.formulas.coding import Coding, as_columns, code_terms
from jaxblock.model.formulas.terms import RandomPart, as_factor
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.model.term_options import bare_name, structures_by_term
from jaxblock.model.term_structures import among_columns, placed, separable_of, structure_rows
from jaxblock.tables.frames import as_codes, as_numbers, group_levels, positions_among, rows_at

MOST_COVARIANCES = 5000


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """A random term with the labels that its arrays stand for."""

    term: Term
    grouping: tuple[str, ...]
    levels: pd.Index  # a MultiIndex for a combination of columns
    columns: tuple[str, ...]  # of the effects of one level
    coding: Coding | None  # of those columns; None for a plain (1 | group)
    column_order: np.ndarray
    chosen: str | Structure | None  # in covariance=
    part: RandomPart
    relatives: Relatives | None = None  # as given, with the levels that have no plots
    # Terms that share a covariance are one `term`. It has them as its members, and each has its span of the columns.
    members: tuple["RandomTerm", ...] = ()
    span: tuple[int, int] | None = None
    membership: int = 0

    @property
    def name(self) -> str:
        return self.term.name if self.span is None else self.part.name

    @property
    def codes(self) -> np.ndarray:
        """Its level in each row, or -1."""
        return self.term.effect.memberships[self.membership].codes

    @property
    def own_columns(self) -> slice:
        return slice(None) if self.span is None else slice(*self.span)

    @property
    def all_levels(self) -> pd.Index:
        """The labels of the rows of a structure among the levels, which may have more than the trial has."""
        if self.relatives is not None:
            return self.relatives.labels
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


def find_term(terms: Sequence[RandomTerm], name: Any) -> RandomTerm:
    """By its name, or by its grouping if no other term has that."""
    named = [each for each in terms if bare_name(each.name) == bare_name(name)]
    matches = named or [each for each in terms if bare_name(each.part.factor) == bare_name(name) and not each.members]
    if len(matches) != 1:
        raise unknown_name("random term", name, [each.name for each in terms])
    return matches[0]


def _rows_of_part(part: RandomPart, frame: pd.DataFrame, strict: bool = True) -> np.ndarray:
    return rows_at(frame[part.at[0]], part.at[1:], strict) if part.at else np.ones(len(frame), bool)


def _levels(part: RandomPart, frame: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    for name, marks in (*part.unknown_marks, *[(part.factor, part.checks)] * bool(part.checks)):
        frame = frame.assign(**{name: frame[name].astype(object).mask(rows_at(frame[name], marks, strict=False))})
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
    relatives: Mapping[str, Relatives],
    covariance: Mapping[str, str | Structure] | None,
) -> list[RandomTerm]:
    def columns_of(part: RandomPart) -> int:
        coding = code_terms(part.effects, frame, present & _rows_of_part(part, frame), factors)
        return sum(effect.size for effect in coding.effects)

    chosen = structures_by_term(covariance, parts, columns_of)
    terms = []
    for part in parts:
        rows = present & _rows_of_part(part, frame)
        if part.name in relatives and part.name not in chosen:
            part = _within_environments(part, frame, rows, relatives[part.name].labels)
        if part.name in relatives:
            rows &= ~_rows_needing_no_kinship(part, frame, rows, factors, relatives[part.name].labels)
        term = _random_term(part, frame, rows, factors, chosen.get(part.name), parts)
        terms.append(related(term, relatives[part.name]) if part.name in relatives else term)
    return terms


def _within_environments(part: RandomPart, frame: pd.DataFrame, rows: np.ndarray, known: pd.Index) -> RandomPart:
    """A kinship of genotypes for (1 | gen:env) relates them within each environment, with one variance for all."""
    if len(part.grouping) < 2 or part.overlaid or part.effects != ((),) or isinstance(known[0], tuple):
        return part
    shares = [(positions_among(known, group_levels(frame, [name], rows)[1]) >= 0).mean() for name in part.grouping]
    related = part.grouping[int(np.argmax(shares))]  # the first, if the kinship has the labels of several
    others = tuple(name for name in part.grouping if name != related)
    effects = (tuple(as_factor(name) for name in others),)
    return (
        replace(part, effects=effects, grouping=(related,), correlated=False, nested_in=others) if any(shares) else part
    )


def refuse_repeated_terms(parts: Sequence[RandomPart]) -> None:
    names = [part.name for part in parts]
    for name in names:
        if names.count(name) > 1:
            raise JaxblockError(
                f"Two variances would be called {name!r}. "
                f"Drop the repeated term, or for a permanent effect write (1 | ide({name}))."
            )


def _rows_needing_no_kinship(
    part: RandomPart, frame: pd.DataFrame, rows: np.ndarray, factors: Container[str], known: pd.Index
) -> np.ndarray:
    """The rows of levels that a kinship lacks and that have no effect, as the checks have none in (0 + new | gen)."""
    if part.effects == ((),) or not rows.any():
        return np.zeros(len(frame), bool)
    members, levels = _levels(part, frame, rows)
    lacking = np.append(positions_among(known, levels) < 0, False)[members].any(1)
    if not lacking.any():
        return lacking
    columns = [as_columns(effect) for effect in code_terms(part.effects, frame, rows, factors).effects]
    return lacking & ~np.concatenate(columns, 1).any(1)


def _random_term(
    part: RandomPart,
    frame: pd.DataFrame,
    present: np.ndarray,
    factors: Container[str],
    chosen: str | Structure | None,
    parts: Sequence[RandomPart],
) -> RandomTerm:
    if not present.any():
        raise JaxblockError(f"The random term {part.name!r} has no plots. Drop it.")
    members, levels = _levels(part, frame, present)
    if not len(levels):
        raise JaxblockError(f"No record has a known level of {part.name!r}. Drop the term.")
    _warn_of_other_origins(part, frame, members[:, 0])
    codes = np.ascontiguousarray(members[:, 0])
    also = members[:, 1:] if part.overlaid else None
    along_each_axis = ":".join(f"ar1(`{name}`)" for name in part.grouping)
    separable = separable_of(along_each_axis if chosen == "ar1" else chosen)
    coding, values, columns = None, None, ["Intercept"]
    if part.effects != ((),):
        coding = code_terms(part.effects, frame, present, factors)
        values = np.concatenate([as_columns(e) for e in coding.effects], 1)
        columns = coding.column_names(short=True)
    _refuse_too_many_covariances(part, len(columns), int(present.sum()), chosen)
    within: BaseStructure | None = among_columns(part, tuple(columns), None if separable else chosen)
    between: BaseStructure | None = None
    order = np.arange(len(columns))
    level_rows = None
    if isinstance(chosen, Structure):
        what = f"The covariance structure of {part.name!r}"
        if values is not None:
            order = structure_rows(chosen, columns, what, exactly=True).argsort()
            values = values[:, order]
            columns = [columns[each] for each in order]
        else:
            within, between, level_rows = None, within, structure_rows(chosen, list(levels), what, exactly=False)
    if separable is not None:
        if part.overlaid:
            raise JaxblockError(
                f"The levels of {part.name!r} have no places in the field. Leave it out of ⟦covariance=⟧."
            )
        between = placed(part, separable, frame, codes)
    shared = sum(other.factor == part.factor and other.effects != ((),) and not other.is_spline for other in parts) > 1
    one_variance = part.is_spline or part.nested_in or (len(columns) == 1 and not isinstance(chosen, Structure))
    prefix = part.name if one_variance or shared or part.at else part.factor
    prefix = part.name if prefix in ("residual", "nugget") else prefix
    term = Term(Effect(codes, values, len(levels), also), part.name, prefix, within, between, level_rows)
    return RandomTerm(term, part.grouping, levels, tuple(columns), coding, order, chosen, part)


def _refuse_too_many_covariances(part: RandomPart, columns: int, plots: int, chosen: str | Structure | None) -> None:
    count = columns * (columns + 1) // 2
    is_unstructured = not part.is_spline and (chosen == "us" or (chosen is None and part.correlated))
    if is_unstructured and columns > 3 and (count > plots or count > MOST_COVARIANCES):
        raise JaxblockError(
            f"The term ({part.name}) has {columns:,} effects a level, and so {count:,} variances and covariances, "
            f"too many to estimate from {plots:,} plots. For one variance write (1 | {part.factor}:column); or give "
            f'⟦covariance={{"{part.factor}": "fa(1)"}}⟧ or "diag".'
        )


def _warn_of_other_origins(part: RandomPart, frame: pd.DataFrame, codes: np.ndarray) -> None:
    """The surfaces of site:spl2d() share their knots, so a site that is numbered on from another gets few of them."""
    surfaces = [each for term in part.effects for each in term if each.spline and each.spline.part == 0]
    for name in surfaces[0].columns if surfaces and part.grouping else ():
        by_site = pd.Series(as_numbers(frame[name]))[codes >= 0].groupby(codes[codes >= 0])
        spacings = by_site.agg(lambda values: np.diff(np.unique(values)).min(initial=np.inf))
        lengths = by_site.max() - by_site.min()
        origins_differ = np.ptp(by_site.min()) > lengths.max() / 3
        if origins_differ or spacings.max() > 1.2 * spacings.min():
            message = (
                f"The levels of {part.factor} differ in the origin or spacing of {name!r}, and their surfaces share "
                "one set of knots. Number the positions 1, 2, 3 at each, or give each its own with at()."
            )
            warn(message)


def related(random: RandomTerm, relatives: Relatives) -> RandomTerm:
    """With the covariance among its levels that the user gave."""
    term, labels, levels = random.term, relatives.labels, random.levels
    if term.between is not None:
        raise JaxblockError(f"{term.name!r} has both a {relatives.kind} and a structure over its levels. Give one.")
    rows = positions_among(labels, levels)
    if (rows < 0).any():
        raise JaxblockError(
            f"The {relatives.kind} of {random.name!r} lacks {(rows < 0).sum()} of the trial's levels: "
            f"{listing(levels[rows < 0])}. "
            f"Its own labels are {listing(labels, 4)}. Add those levels, or drop their plots."
        )
    between, level_rows = relatives.structure.for_levels(rows)
    return replace(random, term=replace(term, between=between, level_rows=level_rows), relatives=relatives)


def _reported_names(term: Term) -> list[str]:
    starts = np.array([own.start for own in term.parameters.values()])
    return [each.name for each in term.report(starts)]


def with_orthonormal_columns(random: RandomTerm, held: Container[str]) -> RandomTerm:
    """An unstructured term in the basis that `Unstructured` describes. A held variance needs the user's own basis."""
    term = random.term
    if (
        not isinstance(term.within, Unstructured)
        or random.members
        or any(name in held for name in _reported_names(term))
    ):
        return random
    used = np.asarray(term.effect.values)[term.effect.codes >= 0]
    # Reversed, so that the triangle is the lower one.
    triangle = np.flip(np.linalg.qr(used[:, ::-1], mode="r")) / np.sqrt(len(used))
    lengths = np.linalg.norm(triangle, axis=0)
    orthogonal = (np.abs(np.tril(triangle, -1)) <= 1e-10 * lengths).all()
    is_aliased = len(triangle) < len(lengths) or (np.abs(triangle.diagonal()) <= ALIASED * lengths).any()
    if orthogonal or is_aliased:
        return random
    triangle = np.sign(triangle.diagonal())[:, None] * triangle
    basis = np.tril(np.linalg.inv(triangle))
    effect = replace(term.effect, values=term.effect.values @ basis)
    within = replace(term.within, basis=basis, inverse_basis=triangle)
    return replace(random, term=replace(term, effect=effect, within=within))
