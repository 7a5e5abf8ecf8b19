"""The random terms of a formula, with their levels, kinships and covariance structures."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.covariance.factor_analytic import FactorAnalytic
from jaxblock.covariance.independent import Independent
from jaxblock.covariance.kinship import Kinship
from jaxblock.covariance.placed import Placed
from jaxblock.covariance.structure import BaseStructure
from jaxblock.covariance.terms import Term
from jaxblock.covariance.uniform_correlation import UniformCorrelation
from jaxblock.covariance.unstructured import Unstructured
from jaxblock.covariance.user import Structure, UserDefined
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.linalg.effects import Effect
from jaxblock.model.aliasing import ALIASED
from jaxblock.model.coding import Coding, as_columns, code_terms
from jaxblock.model.kinship import labelled_kinship
from jaxblock.model.matrices import checked_covariance
from jaxblock.model.separable_syntax import OF_LABELS, Separable, parse_calls, shared_position
from jaxblock.model.terms import RandomPart
from jaxblock.tables.frames import group_levels, positions_among, row_name, rows_at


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

    @property
    def name(self) -> str:
        return self.term.name

    @property
    def all_levels(self) -> pd.Index:
        """The labels of the rows of a structure among the levels, which may have more than the trial has."""
        labels = self.chosen.labels if isinstance(self.chosen, Structure) else None
        return self.levels if labels is None else pd.Index(labels)

    def levels_of(self, frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
        """Codes and labels of the levels in new rows."""
        return _levels(self.part, frame, _rows_of_part(self.part, frame, strict=False))

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """The multipliers (n, width) of a level's effects in new rows."""
        if self.coding is None:
            return np.ones((len(frame), 1))
        return self.coding.rows(frame)[0].toarray()[:, self.column_order]


def _rows_of_part(part: RandomPart, frame: pd.DataFrame, strict: bool = True) -> np.ndarray:
    return rows_at(frame[part.at[0]], part.at[1:], strict) if part.at else np.ones(len(frame), bool)


def _levels(part: RandomPart, frame: pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    return group_levels(frame, part.grouping, rows) if part.grouping else (rows.astype(np.int32) - 1, pd.Index([0]))


def _separable(chosen: Any) -> Separable | None:
    """A correlation among a term's levels, such as "id(site):ar1(row)"."""
    calls = parse_calls(chosen) if isinstance(chosen, str) else None
    if calls is None or any(call.kind in ("by", "at", *OF_LABELS) for call in calls):
        return None
    return Separable.of(calls)


def placing_columns(covariance: Any) -> list[str]:
    """The columns that `covariance=` names."""
    found = map(_separable, covariance.values()) if isinstance(covariance, Mapping) else ()
    return [name for each in found if each is not None for name in each.columns]


def _placed(part: RandomPart, separable: Separable, frame: pd.DataFrame, codes: np.ndarray) -> Placed:
    present = codes >= 0
    for name in separable.columns:
        if (missing := present & frame[name].isna().to_numpy()).any():
            raise JaxblockError(f"{name!r} is missing in {row_name(frame.index, int(missing.argmax()))}. Fill it in.")
    (structure, positions), blocks = separable.on(frame, present), separable.blocks(frame, present)
    places = [0 * codes if blocks is None else blocks, *positions]
    firsts = np.flatnonzero(present)[np.unique(codes[present], return_index=True)[1]]
    one_place = all((each[firsts][codes] == each)[present].all() for each in places)
    if not (one_place and separable.factors) or shared_position(frame.index, [each[firsts] for each in places]):
        raise JaxblockError(
            f"Each level of {part.name!r} needs a place of its own in {' and '.join(separable.columns)}. Name every "
            'column of the term, as in "id(site):ar1(row)" for (1 | site:row).'
        )
    return Placed(structure, tuple(each[firsts] for each in positions), places[0][firsts])


def random_terms(
    parts: Sequence[RandomPart],
    frame: pd.DataFrame,
    present: np.ndarray,
    factors: Container[str],
    kinship: Mapping[str, Any] | None,
    covariance: Mapping[str, str | Structure] | None,
) -> list[RandomTerm]:
    names = [part.name for part in parts]
    for name in names:
        if names.count(name) > 1:
            raise JaxblockError(f"Two variances would be called {name!r}. Drop the repeated term.")
    kinships, chosen = _by_term("kinship", kinship, parts), _by_term("covariance", covariance, parts)
    return [_random_term(part, frame, present, factors, kinships.get(part), chosen.get(part), parts) for part in parts]


def _by_term(option: str, given: Mapping[str, Any] | None, parts: Sequence[RandomPart]) -> dict[RandomPart, Any]:
    """A key is a term's name, or else a grouping, which stands for every term that has it."""
    if not isinstance(given, Mapping | None):
        raise JaxblockError(f'{option} must say which term it is for, as in {option}={{"gen": ...}}.')
    found: dict[RandomPart, Any] = {}
    for key, value in (given or {}).items():
        named = [part for part in parts if part.name.replace(" ", "") == str(key).replace(" ", "").strip("()")]
        matches = named or [part for part in parts if ":".join(part.grouping) == key and not part.is_spline]
        if not matches:
            raise unknown_name(f"random term for {option}", key, [part.name for part in parts])
        found |= dict.fromkeys(matches, value)
    return found


def _random_term(
    part: RandomPart,
    frame: pd.DataFrame,
    present: np.ndarray,
    factors: Container[str],
    kinship: Any,
    chosen: str | Structure | None,
    parts: Sequence[RandomPart],
) -> RandomTerm:
    present = present & _rows_of_part(part, frame)
    if not present.any():
        raise JaxblockError(f"The random term {part.name!r} has no plots. Drop it.")
    codes, levels = _levels(part, frame, present)
    separable = _separable(":".join(f"ar1(`{name}`)" for name in part.grouping) if chosen == "ar1" else chosen)
    coding, values, columns = None, None, ["Intercept"]
    if part.effects != ((),):
        coding = code_terms(part.effects, frame, present, factors)
        values, columns = np.concatenate([as_columns(e) for e in coding.effects], 1), coding.column_names(short=True)
    within: BaseStructure | None = _structure(part, tuple(columns), None if separable else chosen)
    between: BaseStructure | None = None
    order, level_rows = np.arange(len(columns)), None
    if isinstance(chosen, Structure):
        what = f"The covariance structure of {part.name!r}"
        if values is not None:
            order = _rows_of(chosen, columns, what, exactly=True).argsort()
            values, columns = values[:, order], [columns[each] for each in order]
        elif kinship is None:
            within, between, level_rows = None, within, _rows_of(chosen, list(levels), what, exactly=False)
        else:
            raise JaxblockError(f"{part.name!r} has both a kinship and a structure over its levels. Give one of them.")
    if separable is not None:
        if kinship is not None:
            raise JaxblockError(f"{part.name!r} has both a kinship and a structure over its levels. Give one of them.")
        between = _placed(part, separable, frame, codes)
    if kinship is not None:
        kinship = labelled_kinship(part.name, kinship)
        between = Kinship(_among_levels(part.name, kinship, levels))
    shared = (
        sum(other.grouping == part.grouping and other.effects != ((),) and not other.is_spline for other in parts) > 1
    )
    one_variance = part.is_spline or (len(columns) == 1 and not isinstance(chosen, Structure))
    prefix = part.name if one_variance or shared or part.at else ":".join(part.grouping)
    prefix = part.name if prefix in ("residual", "nugget") else prefix
    term = Term(Effect(codes, values, len(levels)), part.name, prefix, within, between, level_rows)
    return RandomTerm(term, part.grouping, levels, tuple(columns), coding, order, kinship, chosen, part)


def _among_levels(name: str, kinship: pd.DataFrame, levels: pd.Index) -> np.ndarray:
    rows = positions_among(kinship.index, levels)
    if (rows < 0).any():
        raise JaxblockError(
            f"The kinship of {name!r} lacks {(rows < 0).sum()} of the trial's levels: {listing(levels[rows < 0])}. "
            f"Its own labels are {listing(kinship.index, 4)}. Add those levels, or drop their plots."
        )
    return kinship.to_numpy()[np.ix_(rows, rows)]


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


def _structure(part: RandomPart, columns: tuple[str, ...], chosen: str | Structure | None) -> BaseStructure:
    if part.is_spline:
        if chosen is not None:
            raise JaxblockError(f"The spline {part.name!r} has one variance. Leave it out of ⟦covariance=⟧.")
        return Independent(size=len(columns))
    if isinstance(chosen, Structure):
        return UserDefined(chosen)
    if len(columns) == 1 and chosen is not None:
        raise JaxblockError(
            f"⟦covariance={chosen!r}⟧ needs a term with several effects a level, such as (0 + env | gen)."
        )
    if len(columns) == 1:
        return Independent()
    chosen = chosen or ("us" if part.correlated else "diag")
    if chosen in ("us", "diag"):
        return Unstructured(columns) if chosen == "us" else Independent(columns)
    if chosen == "corh":
        return UniformCorrelation(columns)
    match = re.fullmatch(r"fa\(?([1-9]\d*)\)?", str(chosen))
    if match is None:
        raise unknown_name("covariance structure", chosen, ("us", "diag", "corh", "fa(1)", "ar1", "a jb.Structure"))
    size, count = len(columns), int(match[1])
    if count >= size or (size - count) ** 2 < size + count:
        raise JaxblockError(
            f'{chosen} has more parameters than a full covariance matrix of order {size}. Use fewer factors, or "us".'
        )
    return FactorAnalytic(columns, count)


def _rows_of(structure: Structure, labels: Sequence[Any], what: str, exactly: bool) -> np.ndarray:
    """The row of a user's matrix for each label."""
    own = labels if structure.labels is None else structure.labels
    rows = positions_among(pd.Index(own, tupleize_cols=False), labels)
    if (rows < 0).any() or (exactly and len(own) != len(labels)):
        raise JaxblockError(f"{what} is labelled {listing(own)}, but the term has {listing(labels)}. Match its labels.")
    check_structure(structure, what, own)
    return rows


def check_structure(structure: Structure, what: str, labels: Any) -> None:
    with jax.enable_x64():
        starts = jnp.array([parameter.start for parameter in structure.parameters.values()], float)
        checked_covariance(f"{what}, at its starting values,", UserDefined(structure).matrix(starts), labels)
