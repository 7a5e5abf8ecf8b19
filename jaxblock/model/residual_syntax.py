"""The `residual=` option: "ar1(col):ar1(row) + nugget", "by(site)", "at(site, A):ar1(row) + at(site, B)"."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.residuals import Residual, ResidualModel
from jaxblock.core.covariance.user import Structure, UserDefined
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.separable_syntax import CALL, WITH_SCALE, Separable, parse_calls, shared_position
from jaxblock.model.term_structures import check_structure
from jaxblock.tables.frames import group_levels, rows_at


@dataclass(frozen=True)
class Part:
    """The model of all plots, or of those at some levels of a column."""

    by: tuple[str, ...] = ()  # each level has its own parameters
    levels: tuple[str, ...] | None = None  # those of `by` that this part is for
    separable: Separable = field(default_factory=Separable)
    nugget: bool = False

    def on(self, frame: pd.DataFrame, present: np.ndarray) -> ResidualModel:
        sections, names = None, []
        if self.by:
            sections, levels = group_levels(frame, self.by, present)
            combinations = levels if len(self.by) > 1 else [(level,) for level in levels]
            names = [",".join(map(str, each)) for each in combinations]
            if len(set(names)) < len(names):
                names = [repr(level) for level in levels]
        if not self.separable.factors:
            return ResidualModel(sections=sections, section_names=tuple(names))
        structure, positions = self.separable.on(frame, present, self.by)
        blocks = self.separable.blocks(frame, present, self.by)
        if not self.nugget and (
            rows := shared_position(frame, [present - 1 if blocks is None else blocks, *positions])
        ):
            raise JaxblockError(
                f"{rows} have the same {' and '.join(self.by + self.separable.columns)}, so their residuals would be "
                'equal. Name what sets them apart: another axis, as in "ar1(col):ar1(row)" or "id(col):ar1(row)", or '
                'separate fields, by "by(site):".'
            )
        return ResidualModel(structure, positions, sections, blocks, tuple(names), self.nugget)


@dataclass(frozen=True)
class ResidualSyntax:
    parts: tuple[Part, ...] = (Part(),)
    own: Structure | None = None

    @property
    def labels(self) -> list[str]:
        return [name for part in self.parts for name in part.by + part.separable.labels]

    @property
    def axes(self) -> list[str]:
        return [name for part in self.parts for name in part.separable.axes]

    @property
    def scales(self) -> list[str]:
        """The columns whose levels have variances of their own."""
        own = [call.arguments[0] for part in self.parts for call in part.separable.factors if call.kind in WITH_SCALE]
        return list(dict.fromkeys([*(name for part in self.parts for name in part.by), *own]))

    def complete(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows that have every column which their own part needs."""
        complete = np.ones(len(frame), bool)
        for part in self.parts:
            own = True if part.levels is None else rows_at(frame[part.by[0]], part.levels)
            for name in part.by + part.separable.columns:
                complete &= ~(frame[name].isna().to_numpy() & (own | (name in part.by)))
        return complete

    def on(self, frame: pd.DataFrame, present: np.ndarray) -> Residual:
        if self.own is not None:
            if self.own.labels is not None:
                raise JaxblockError(
                    "A residual structure has a row for each row of the table, in order. Drop its labels."
                )
            check_structure(self.own, "The residual structure", frame.index)
            return Residual((ResidualModel(Kronecker((UserDefined.of(self.own),)), (np.arange(len(frame)),)),))
        if self.parts[0].levels is None:
            return Residual((self.parts[0].on(frame, present),))
        column = frame[self.parts[0].by[0]]
        rows = [present & rows_at(column, part.levels or ()) for part in self.parts]
        for wrong, fault in ((np.sum(rows, 0) > 1, "two models"), (present & ~np.any(rows, 0), "no model")):
            if wrong.any():
                raise JaxblockError(
                    f"⟦residual=⟧ gives {fault} for {column.name} {listing(column[wrong].unique())}. Name each level "
                    f"in one at(). For independent plots, at({column.name}, {column[wrong].iloc[0]}) alone is enough."
                )
        models = [part.on(frame, own) for part, own in zip(self.parts, rows, strict=True) if own.any()]
        if any(model.structure.factors for model in models):  # each independent plot is then a field of its own
            each_plot = np.arange(len(frame))
            models = [model if model.structure.factors else replace(model, blocks=each_plot) for model in models]
        return Residual(tuple(models))


def parse_residual(residual: str | Structure | None) -> ResidualSyntax:
    if residual is None or isinstance(residual, Structure):
        return ResidualSyntax(own=residual)
    text = str(residual).strip().removeprefix("~")
    pattern = rf"((?:{CALL})(?::{CALL})*)(\+\s*nugget\s*)?"
    parts = []
    for found in re.finditer(pattern, text):
        has_nugget = bool(found.groups()[-1])
        parts.append(_part(found[1], has_nugget))
    valid = [part for part in parts if part is not None]
    by_level = all(part.levels is not None and part.by == valid[0].by for part in valid)
    if (
        not re.fullmatch(rf"{pattern}(\+{pattern})*", text)
        or len(valid) < len(parts)
        or not (len(parts) == 1 or by_level)
    ):
        raise JaxblockError(
            f"⟦residual={residual!r}⟧ is not supported. Join ar1(column), ar1h(column), corh(column), ante(column), "
            "us(column), exp(x, y), gau(x, y), mat(x, y), "
            'id(column) and by(column) with colons, each column once, and end with "+ nugget" if you want one: '
            '"by(site):ar1(col):ar1(row) + nugget". id() and a nugget need a correlation. For different models at '
            'different sites write "at(site, A, B):ar1(row) + at(site, C)". For any other covariance give a '
            "jb.Structure."
        )
    return ResidualSyntax(tuple(valid))


def _part(text: str, nugget: bool) -> Part | None:
    calls = parse_calls(text)
    if calls is None:
        return None
    separable = Separable.of(calls)
    chosen = [call for call in calls if call.kind == "at"]
    by = tuple(call.arguments[0] for call in calls if call.kind in ("by", "at"))
    levels = (chosen[0].arguments[1:] or None) if chosen else None  # at(site) alone is by(site)
    columns = by + separable.columns
    inconsistent = (
        len(set(columns)) < len(columns)
        or (levels is not None and len(by) > 1)
        or ((nugget or separable.independent) and not separable.factors)
        or sum(call.kind in WITH_SCALE for call in separable.factors) > 1  # two scales could not be told apart
    )
    return None if inconsistent else Part(by, levels, separable, nugget)
