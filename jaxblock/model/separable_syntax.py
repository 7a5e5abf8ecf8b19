"""Products of structures along columns of the table, such as "id(site):ar1(col):ar1(row)" or "exp(x, y)"."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.core.covariance.autoregressive import Autoregressive
from jaxblock.core.covariance.distance import SMOOTHNESS, Distance
from jaxblock.core.covariance.factor_analytic import FactorAnalytic
from jaxblock.core.covariance.growing_variances import Antedependence, HeterogeneousAutoregressive
from jaxblock.core.covariance.independent import Independent
from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.structure import BaseStructure
from jaxblock.core.covariance.uniform_correlation import UniformCorrelation
from jaxblock.core.covariance.unstructured import Unstructured
from jaxblock.errors import JaxblockError
from jaxblock.model.grid_positions import grid_lines
from jaxblock.tables.frames import as_codes, as_numbers, combine, group_levels, row_name

_QUOTED = r"""`[^`]+`|"[^"]*"|'[^']*'"""
CALL = rf"""\s*(ar1h|ar1|by|id|at|us|diag|fa|corh|ante|exp|gau|mat)\(((?:{_QUOTED}|[^()`"'])+)\)\s*"""
DISTANCES = ("exp", "gau", "mat")
AMONG_LABELS = {"us": Unstructured, "diag": Independent, "corh": UniformCorrelation, "ante": Antedependence}
OF_LABELS = (*AMONG_LABELS, "fa")
WITH_SCALE = (*OF_LABELS, "ar1h")  # they have variances of their own


class Call(NamedTuple):
    kind: str
    arguments: tuple[str, ...]
    smoothness: float | None = None
    rank: int = 0


def parse_calls(text: str) -> list[Call] | None:
    """None unless the text is calls joined by colons. A call of ar1, by or id on several columns is one on each."""
    if not re.fullmatch(f"{CALL}(:{CALL})*", text):
        return None
    calls = []
    for kind, inside in re.findall(CALL, text):
        separators = "," if kind == "at" else ",:"
        words = [word.strip() for word in re.findall(rf"\s*(?:{_QUOTED})\s*|[^{separators}]+", inside)]
        given = re.fullmatch(r"nu\s*=\s*(\d+\.?\d*|\.\d+)", words[-1]) if kind == "mat" and words else None
        columns = words[:-1] if given else words
        names = tuple(word[1:-1] if re.fullmatch(_QUOTED, word) else word for word in columns)
        if not names:
            return None
        if kind == "fa":
            if len(names) != 2 or not re.fullmatch(r"[1-9]\d*", names[1]):
                return None
            calls.append(Call(kind, names[:1], rank=int(names[1])))
        elif kind in ("at", *DISTANCES):
            calls.append(Call(kind, names, float(given[1]) if given else None))
        else:
            calls += [Call(kind, (name,)) for name in names]
    return calls


@dataclass(frozen=True)
class Separable:
    independent: tuple[str, ...] = ()  # levels are independent, and share parameters
    factors: tuple[Call, ...] = ()

    @classmethod
    def of(cls, calls: list[Call]) -> "Separable":
        independent = tuple(call.arguments[0] for call in calls if call.kind == "id")
        return cls(independent, tuple(call for call in calls if call.kind not in ("id", "by", "at")))

    @property
    def labels(self) -> tuple[str, ...]:
        return self.independent + tuple(call.arguments[0] for call in self.factors if call.kind in OF_LABELS)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(name for call in self.factors if call.kind not in OF_LABELS for name in call.arguments)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.labels + self.axes

    def on(
        self, frame: pd.DataFrame, present: np.ndarray, outer: tuple[str, ...] = ()
    ) -> tuple[Kronecker, tuple[np.ndarray, ...]]:
        """The structure, and each row's position in each of its factors. Each level of `outer` stands alone."""
        fields = self.blocks(frame, present, outer)
        fields = present.astype(np.int32) - 1 if fields is None else fields
        # A field with two axes has its own spacing. A series along one axis, as of visits, may just have gaps.
        is_plane = sum(call.kind == "ar1" for call in self.factors) > 1
        sections = group_levels(frame, outer, present)[0] if outer else np.minimum(fields, 0)
        found = [_factor(call, frame, fields, fields if is_plane else sections) for call in self.factors]
        structures = tuple(structure for structure, _ in found)
        positions = tuple(own for _, own in found)
        return Kronecker(structures), positions

    def blocks(self, frame: pd.DataFrame, present: np.ndarray, outer: tuple[str, ...] = ()) -> np.ndarray | None:
        names = outer + self.independent
        return group_levels(frame, names, present)[0] if names else None


def shared_position(frame: pd.DataFrame, codes: list[np.ndarray]) -> str:
    """Names two rows that agree in all these codes, if there are any."""
    cells = combine(codes)[0]
    counts = np.bincount(cells[cells >= 0])
    if counts.max() <= 1:
        return ""
    first, second = np.flatnonzero(cells == counts.argmax())[:2]
    return f"{row_name(frame, first)} and {row_name(frame, second)}"


def _factor(
    call: Call, frame: pd.DataFrame, fields: np.ndarray, scales: np.ndarray
) -> tuple[BaseStructure, np.ndarray]:
    if call.kind in DISTANCES:
        return _distance(call, frame, fields)
    (name,) = call.arguments
    if call.kind == "ar1":
        lines = grid_lines(frame[name], fields, scales)
        return Autoregressive(name, int(lines.max()) + 1), lines
    codes, levels = as_codes(frame[name], fields >= 0)
    labels = tuple(map(str, levels))
    if call.kind == "fa":
        return FactorAnalytic.checked(labels, call.rank), np.maximum(codes, 0)
    if call.kind in ("ar1h", "corh", "ante") and len(labels) < 2:
        raise JaxblockError(f"{name!r} has one level, so {call.kind}({name}) has no correlation. Drop it.")
    if call.kind == "ar1h":
        together = np.zeros(len(levels), int)
        lags = np.diff(grid_lines(levels.to_series(), together, together))
        return HeterogeneousAutoregressive(labels, name, tuple(lags.tolist())), np.maximum(codes, 0)
    return AMONG_LABELS[call.kind](labels), np.maximum(codes, 0)


def _distance(call: Call, frame: pd.DataFrame, fields: np.ndarray) -> tuple[Distance, np.ndarray]:
    from scipy.spatial import KDTree

    written = f"{call.kind}({','.join(call.arguments)})"
    if call.smoothness is not None and not SMOOTHNESS.lower <= call.smoothness <= SMOOTHNESS.upper:
        raise JaxblockError(f"nu is {call.smoothness:g} in {written}. Give a smoothness from 0.25 to 10.")
    coordinates = np.column_stack([as_numbers(frame[name]) for name in call.arguments])
    present = fields >= 0
    # From each field's own corner: the way from one site to another says nothing about the range within them.
    coordinates = coordinates - pd.DataFrame(coordinates).groupby(fields).transform("min").to_numpy()
    points, own = np.unique(coordinates[present], axis=0, return_inverse=True)
    if len(points) < 3:
        raise JaxblockError(f"The plots lie at fewer than three points, so {written} means nothing. Drop it.")
    positions = np.zeros(len(frame), np.int32)
    positions[present] = own.ravel()
    points = points - points.mean(0)  # map coordinates are far from zero, which would cost float32 its digits
    extent = float(np.linalg.norm(np.ptp(points, axis=0)))
    # One more coordinate sets the fields far apart, so that a plot's nearest neighbour is in its own.
    apart = np.unique(np.column_stack([coordinates, 2 * extent * fields])[present], axis=0)
    nearest = KDTree(apart).query(apart, 2)[0][:, 1]
    lengths = np.median(nearest[nearest < 1.5 * extent]), extent
    spacing, extent = (float(2 ** np.round(np.log2(each))) for each in lengths)
    return Distance(points, call.kind, ",".join(call.arguments), spacing, extent, call.smoothness), positions
