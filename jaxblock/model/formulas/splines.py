"""Penalised splines as mixed models: a polynomial that is fixed, and random columns with one variance each."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.frames import as_numbers

MOST_KNOTS = 50
KNOT_RANGE = 9  # the knots of spl() are scaled to this range, at which its variance is ASReml's
SURFACE_PARTS = ("f({0})", "f({1})", "f({0}):{1}", "{0}:f({1})", "f({0}):f({1})")


class Spline(NamedTuple):
    """As it stands in a formula."""

    knots: int | None = None  # of spl()
    segments: tuple[int, int] | None = None  # of spl2d()
    nest: tuple[int, int] = (2, 2)
    part: int | None = None  # of a surface: a position in SURFACE_PARTS, or None for its fixed columns


@dataclass(frozen=True, eq=False)
class SmoothingSpline:
    """The random part of the natural cubic smoothing spline (Green and Silverman, 1994; Verbyla and others, 1999)."""

    knots: np.ndarray
    at_knots: np.ndarray  # Q (Q'Q)⁻¹ G^½
    curvatures: np.ndarray  # the second derivatives of those columns at the knots

    @classmethod
    def of(cls, spline: Spline, x: np.ndarray, name: str) -> "SmoothingSpline":
        knots = np.unique(x)
        most = spline.knots or MOST_KNOTS
        if len(knots) < 3 or len(knots) < (spline.knots or 0):
            raise JaxblockError(
                f"{name} needs {max(spline.knots or 3, 3)} distinct values for its knots, and there are {len(knots)}. "
                "Ask for fewer knots, or fit a line."
            )
        knots = knots if len(knots) <= most else np.linspace(knots[0], knots[-1], most)
        unit = (knots[-1] - knots[0]) / KNOT_RANGE
        gaps = np.diff(knots) / unit
        q = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0).T
        on_diagonal = (gaps[:-1] + gaps[1:]) / 3
        beside_it = gaps[1:-1] / 6
        g = np.diag(on_diagonal) + np.diag(beside_it, 1) + np.diag(beside_it, -1)
        at_knots = np.linalg.pinv(q.T, rcond=0) @ np.linalg.cholesky(g)
        return cls(knots, at_knots, np.pad(np.linalg.solve(g, q.T @ at_knots), ((1, 1), (0, 0))) / unit**2)

    @property
    def suffixes(self) -> tuple[str, ...]:
        return tuple(f"[{column}]" for column in range(1, len(self.knots) - 1))

    def numbers(self, columns: pd.DataFrame) -> np.ndarray:
        """Cubic between the knots, and a line beyond them."""
        x = as_numbers(columns.iloc[:, 0])
        knots = self.knots
        left = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
        gap = (knots[left + 1] - knots[left])[:, None]
        share = (x - knots[left])[:, None] / gap

        def cubic(t: np.ndarray) -> np.ndarray:
            return np.where(t < 0, -t, np.where(t > 1, 2 * (t - 1), t**3 - t))

        line = (1 - share) * self.at_knots[left] + share * self.at_knots[left + 1]
        of_left = cubic(1 - share) * self.curvatures[left]
        of_right = cubic(share) * self.curvatures[left + 1]
        return line + gap**2 / 6 * (of_left + of_right)


class _Axis(NamedTuple):
    """Cubic B-splines on equal segments, with a penalty on the second differences of their coefficients."""

    name: str
    least: float
    most: float
    segments: int

    def basis(self, x: np.ndarray) -> np.ndarray:
        slack = 1e-9 * (self.most - self.least)
        if (x < self.least - slack).any() or (x > self.most + slack).any():
            raise JaxblockError(
                f"The surface was fitted for {self.name} from {self.least:g} to {self.most:g}, and says nothing "
                "beyond that. Leave out the rows that lie outside."
            )
        position = (x - self.least) / (self.most - self.least) * self.segments
        distance = np.abs(position[:, None] - np.arange(-1, self.segments + 2))
        return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6

    @property
    def constant(self) -> float:
        return 1 / math.sqrt(self.segments + 3)

    def line(self, x: np.ndarray) -> np.ndarray:
        centred = np.arange(self.segments + 3) - (self.segments + 2) / 2
        return self.basis(x) @ centred[:, None] / np.linalg.norm(centred)

    def smooth(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns that the penalty reaches, and its eigenvalues."""
        differences = np.diff(np.eye(self.segments + 3), 2, axis=0)
        eigenvalues, vectors = np.linalg.eigh(differences.T @ differences)
        vectors = vectors * np.where(vectors[0] < 0, -1, 1)  # so that every machine gives one basis
        return self.basis(x) @ vectors[:, 2:], eigenvalues[2:]


@dataclass(frozen=True, eq=False)
class Surface:
    """One part of the P-spline ANOVA surface (Lee, Durbán and Eilers, 2013; Rodríguez-Álvarez and others, 2018)."""

    axes: tuple[_Axis, ...]
    nested: tuple[_Axis, ...]  # with fewer segments, for the interaction
    part: int | None

    @classmethod
    def of(cls, spline: Spline, columns: pd.DataFrame, names: list[str], written: str) -> "Surface":
        axes, nested = [], []
        for axis, (name, nest) in enumerate(zip(names, spline.nest, strict=True)):
            positions = np.unique(as_numbers(columns.iloc[:, axis]))
            step = math.lcm(2, nest)
            segments = (
                step * math.ceil(len(positions) / (2 * step)) if spline.segments is None else spline.segments[axis]
            )
            if len(positions) < 3 or segments > 2 * len(positions):
                raise JaxblockError(
                    f"{written} has {segments} segments along {name}, which has only {len(positions)} positions. A "
                    "surface needs three positions each way, and at most two segments for each. Use fewer, or spl()."
                )
            if segments % nest:
                raise JaxblockError(f"{written} has {segments} segments along {name}. Give a multiple of nest, {nest}.")
            axes.append(_Axis(name, positions[0], positions[-1], segments))
            nested.append(axes[-1]._replace(segments=segments // nest))
        return cls(tuple(axes), tuple(nested), spline.part)

    @property
    def suffixes(self) -> tuple[str, ...]:
        first, second = self.axes
        if self.part is None:
            return f"[{first.name}]", f"[{second.name}]", f"[{first.name}:{second.name}]"
        sizes = [axis.segments + 1 for axis in (self.nested if self.part == 4 else [self.axes[self.part % 2]])]
        return tuple(f"[{column}]" for column in range(1, math.prod(sizes) + 1))

    def numbers(self, columns: pd.DataFrame) -> np.ndarray:
        positions = [as_numbers(columns.iloc[:, axis]) for axis in range(2)]
        if self.part == 4:
            (first, own), (second, other) = (axis.smooth(x) for axis, x in zip(self.nested, positions, strict=True))
            products = first[:, :, None] * second[:, None, :] / np.sqrt(own[:, None] + other)
            return products.reshape(len(columns), -1)
        lines = [axis.line(x) for axis, x in zip(self.axes, positions, strict=True)]
        if self.part is None:
            constants = [axis.constant for axis in self.axes]
            return np.column_stack([lines[0] * constants[1], constants[0] * lines[1], lines[0] * lines[1]])
        along = self.part % 2
        across = 1 - self.part % 2
        smooth, eigenvalues = self.axes[along].smooth(positions[along])
        return smooth / np.sqrt(eigenvalues) * (self.axes[across].constant if self.part < 2 else lines[across])
