"""The `residual=` option: "ar1(col):ar1(row)", "by(site)", "by(site):id(col):ar1(row) + nugget"."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.covariance.autoregressive import Autoregressive
from jaxblock.covariance.kronecker import Kronecker
from jaxblock.covariance.residuals import Residual, ResidualModel
from jaxblock.covariance.user import Structure, UserDefined
from jaxblock.errors import JaxblockError
from jaxblock.model.random_terms import check_structure, group_levels
from jaxblock.tables.frames import combine, row_name
from jaxblock.tables.positions import as_positions


@dataclass(frozen=True)
class ResidualSyntax:
    by: tuple[str, ...] = ()  # each level has its own parameters
    independent: tuple[str, ...] = ()  # levels are independent, and share parameters
    axes: tuple[str, ...] = ()
    nugget: bool = False
    own: Structure | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.by + self.independent + self.axes

    def on(self, frame: pd.DataFrame, present: np.ndarray) -> Residual:
        if self.own is not None:
            if self.own.labels is not None:
                raise JaxblockError(
                    "A residual structure has a row for each row of the table, in order. Drop its labels."
                )
            check_structure(self.own, "The residual structure", frame.index)
            return Residual((ResidualModel(Kronecker((UserDefined(self.own),)), (np.arange(len(frame)),)),))
        sections, names = None, []
        if self.by:
            sections, levels = group_levels(frame, self.by, present)
            names = [",".join(map(str, level)) if len(self.by) > 1 else str(level) for level in levels]
            if len(set(names)) < len(names):
                names = [repr(level) for level in levels]
            sections = np.maximum(sections, 0)
        if not self.axes:
            return Residual((ResidualModel(sections=sections, section_names=tuple(names)),))
        blocks = group_levels(frame, self.by + self.independent, present)[0] if self.by + self.independent else None
        positions = tuple(_grid_lines(frame[axis], present) for axis in self.axes)
        if not self.nugget:
            self._refuse_shared_positions(frame, [present - 1 if blocks is None else blocks, *positions])
        axes = tuple(
            Autoregressive(axis, int(lines.max()) + 1) for axis, lines in zip(self.axes, positions, strict=True)
        )
        return Residual((ResidualModel(Kronecker(axes), positions, sections, blocks, tuple(names), self.nugget),))

    def _refuse_shared_positions(self, frame: pd.DataFrame, codes: list[np.ndarray]) -> None:
        cells = combine(codes)[0]
        counts = np.bincount(cells[cells >= 0])
        if counts.max() > 1:
            first, second = np.flatnonzero(cells == counts.argmax())[:2]
            raise JaxblockError(
                f"{row_name(frame.index, first)} and {row_name(frame.index, second)} have the same "
                f"{' and '.join(self.columns)}, so their residuals would be equal. Name what sets them apart: "
                'another axis, as in "ar1(col):ar1(row)" or "id(col):ar1(row)", or separate fields, by "by(site):".'
            )


def parse_residual(residual: str | Structure | None) -> ResidualSyntax:
    if residual is None or isinstance(residual, Structure):
        return ResidualSyntax(own=residual)
    text, nuggets = re.subn(r"\+\s*nugget\s*$", "", str(residual).strip().removeprefix("~"))
    call = r"\s*(ar1|by|id)\(((?:`[^`]+`|[^()`])+)\)\s*"
    found: dict[str, list[str]] = {"by": [], "id": [], "ar1": []}
    for kind, inside in re.findall(call, text):
        found[kind] += [name.strip().strip("`") for name in re.findall(r"\s*`[^`]+`\s*|[^:]+", inside)]
    syntax = ResidualSyntax(tuple(found["by"]), tuple(found["id"]), tuple(found["ar1"]), bool(nuggets))
    needs_axis = (syntax.nugget or syntax.independent) and not syntax.axes
    if not re.fullmatch(f"{call}(:{call})*", text) or needs_axis or len(set(syntax.columns)) < len(syntax.columns):
        raise JaxblockError(
            f"⟦residual={residual!r}⟧ is not supported. Join ar1(column), id(column) and by(column) with colons, each "
            'column once, and end with "+ nugget" if you want one: "by(site):ar1(col):ar1(row) + nugget". id() and a '
            "nugget need an ar1(). For any other covariance give a jb.Structure."
        )
    return syntax


def _grid_lines(column: pd.Series, present: np.ndarray) -> np.ndarray:
    """Positions in steps of the grid, so that a correlation is between neighbours in any unit. Gaps count."""
    values = as_positions(column)
    distinct = np.unique(values[present])
    if len(distinct) < 2:
        raise JaxblockError(f"Every plot has the same {column.name!r}, so ar1({column.name}) means nothing. Drop it.")
    gaps = np.diff(distinct)
    step = np.gcd.reduce(gaps.astype(np.int64)) if (gaps == np.round(gaps)).all() else gaps.min()
    lines = np.where(present, values - distinct[0], 0) / step
    if np.abs(lines - np.round(lines)).max() > 1e-3 or lines.max() > 1e5:
        raise JaxblockError(
            f"The values of {column.name!r} are not on an evenly spaced grid. Number the plots' positions 1, 2, 3, "
            "or give a jb.Structure for a correlation that decays with distance."
        )
    return np.round(lines).astype(np.int32)
