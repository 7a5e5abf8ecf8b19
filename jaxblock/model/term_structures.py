"""The `covariance=` option: the structure among the columns of a term, or among its levels."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.core.covariance.factor_analytic import FactorAnalytic
from jaxblock.core.covariance.growing_variances import HeterogeneousAutoregressive
from jaxblock.core.covariance.independent import Independent
from jaxblock.core.covariance.placed import Placed
from jaxblock.core.covariance.structure import BaseStructure
from jaxblock.core.covariance.user import Structure, UserDefined
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.formulas.terms import RandomPart
from jaxblock.model.matrices import checked_covariance
from jaxblock.model.separable_syntax import AMONG_LABELS, WITH_SCALE, Separable, parse_calls, shared_position
from jaxblock.runtime.placement import on_host
from jaxblock.tables.frames import positions_among, row_name

# Each is made from the names of a term's columns.
AMONG_COLUMNS: dict[str, Callable[[tuple[str, ...]], BaseStructure]] = {
    **AMONG_LABELS,
    "ar1h": HeterogeneousAutoregressive,
}


def separable_of(chosen: Any) -> Separable | None:
    """A correlation among a term's levels, such as "id(site):ar1(row)"."""
    calls = parse_calls(chosen) if isinstance(chosen, str) else None
    if calls is None or any(call.kind in ("by", "at", *WITH_SCALE) for call in calls):
        return None
    return Separable.of(calls)


def placing_columns(covariance: Any) -> list[str]:
    """The columns that `covariance=` names."""
    found = map(separable_of, covariance.values()) if isinstance(covariance, Mapping) else ()
    return [name for each in found if each is not None for name in each.columns]


def placed(part: RandomPart, separable: Separable, frame: pd.DataFrame, codes: np.ndarray) -> Placed:
    present = codes >= 0
    for name in separable.columns:
        if (missing := present & frame[name].isna().to_numpy()).any():
            raise JaxblockError(f"{name!r} is missing in {row_name(frame, int(missing.argmax()))}. Fill it in.")
    structure, positions = separable.on(frame, present)
    blocks = separable.blocks(frame, present)
    places = [0 * codes if blocks is None else blocks, *positions]
    firsts = np.flatnonzero(present)[np.unique(codes[present], return_index=True)[1]]
    one_place = all((each[firsts][codes] == each)[present].all() for each in places)
    if not (one_place and separable.factors) or shared_position(frame, [each[firsts] for each in places]):
        raise JaxblockError(
            f"Each level of {part.name!r} needs a place of its own in {' and '.join(separable.columns)}. Name every "
            'column of the term, as in "id(site):ar1(row)" for (1 | site:row).'
        )
    return Placed(structure, tuple(each[firsts] for each in positions), places[0][firsts])


def among_columns(part: RandomPart, columns: tuple[str, ...], chosen: str | Structure | None) -> BaseStructure:
    if part.is_spline:
        if chosen is not None:
            raise JaxblockError(f"The spline {part.name!r} has one variance. Leave it out of ⟦covariance=⟧.")
        return Independent(size=len(columns))
    if part.nested_in:
        return Independent(size=len(columns))
    if isinstance(chosen, Structure):
        return UserDefined.of(chosen)
    if len(columns) == 1 and chosen is not None:
        raise JaxblockError(
            f"⟦covariance={chosen!r}⟧ needs a term with several effects a level, such as (0 + env | gen)."
        )
    if len(columns) == 1:
        return Independent()
    chosen = chosen or ("us" if part.correlated else "diag")
    if isinstance(chosen, str) and chosen in AMONG_COLUMNS:
        return AMONG_COLUMNS[chosen](columns)
    match = re.fullmatch(r"fa\(?([1-9]\d*)\)?", str(chosen))
    if match is None:
        raise unknown_name("covariance structure", chosen, (*AMONG_COLUMNS, "fa(1)", "ar1", "a jb.Structure"))
    return FactorAnalytic.checked(columns, int(match[1]))


def structure_rows(structure: Structure, labels: Sequence[Any], what: str, exactly: bool) -> np.ndarray:
    """The row of a user's matrix for each label."""
    own = labels if structure.labels is None else structure.labels
    rows = positions_among(pd.Index(own, tupleize_cols=False), labels)
    if (rows < 0).any() or (exactly and len(own) != len(labels)):
        raise JaxblockError(f"{what} is labelled {listing(own)}, but the term has {listing(labels)}. Match its labels.")
    check_structure(structure, what, own)
    return rows


def check_structure(structure: Structure, what: str, labels: Any) -> None:
    with on_host():
        starts = jnp.array([parameter.start for parameter in structure.parameters.values()], float)
        checked_covariance(f"{what}, at its starting values,", UserDefined.of(structure).matrix(starts), labels)
