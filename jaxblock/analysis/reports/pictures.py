"""The pictures of the HTML report, as inline SVG.

Matplotlib is an extra, and would take minutes for a report of hundreds of fits.
"""

import math
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

WIDTH, HEIGHT, MARGIN = 260, 200, 36
TOP = 16  # of a map, under the numbers of its columns
MOST_POINTS = 1500
MOST_CELLS = 20_000
# Sequential, and diverging about zero. Both stay ordered in grey and under colour blindness.
RISING = np.array([(247, 252, 240), (123, 204, 196), (8, 64, 129)])
DIVERGING = np.array([(33, 102, 172), (247, 247, 247), (178, 24, 43)])
SHADES = 15


def _figure(title: str, content: str, note: str = "", width: float = WIDTH, height: float = HEIGHT) -> str:
    size = f'width="{width:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    picture = f'<svg {size} role="img" aria-label="{escape(title)}">{content}</svg>'
    return f"<figure><figcaption>{escape(title)}<small>{escape(note)}</small></figcaption>{picture}</figure>"


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'


class PlotGrid(NamedTuple):
    rows: np.ndarray  # of each plot, from 0; -1 if it has no place
    columns: np.ndarray
    row_labels: list[str]
    column_labels: list[str]
    note: str


def field(title: str, grid: PlotGrid, values: np.ndarray, marked: np.ndarray, centred: bool) -> str:
    """A map with a key. A missing plot stays grey, and one that is `marked` gets a ring and sets no end of the key."""
    shown = np.isfinite(values) & (grid.rows >= 0) & (grid.columns >= 0)
    if not 0 < (shown & ~marked).sum() <= MOST_CELLS:
        return ""
    usual = values[shown & ~marked]
    least = usual.min()
    most = usual.max()
    if centred:
        most = np.abs(usual).max()
        least = -most
    shades = np.clip(np.nan_to_num((values - least) / (most - least or 1) * SHADES), 0, SHADES - 1).astype(int)
    height = len(grid.row_labels)
    width = len(grid.column_labels)
    left = 8 + 7 * min(max(map(len, grid.row_labels)), 14)
    across = float(np.clip(470 / width, min(18, 1000 / width), 60))
    down = float(np.clip(900 / height, 4, 18))
    bottom = TOP + height * down
    cells = []
    key = []
    for shade in range(SHADES):
        channels = (
            np.interp(shade, [0, SHADES // 2, SHADES - 1], each) for each in (DIVERGING if centred else RISING).T
        )
        colour = "#" + "".join(f"{int(each):02x}" for each in channels)
        squares = zip(grid.columns[shown & (shades == shade)], grid.rows[shown & (shades == shade)], strict=True)
        cells.append(f'<path fill="{colour}" d="{"".join(f"M{x} {y}h1v1h-1z" for x, y in squares)}"/>')
        key.append(f'<rect x="{70 + 8 * shade}" y="{bottom + 8:.0f}" width="8" height="10" fill="{colour}"/>')
    scaled = f'<g transform="translate({left} {TOP}) scale({across:.5g} {down:.5g})" shape-rendering="crispEdges">'
    marks = [f'{scaled}<rect width="{width}" height="{height}" fill="#bbb"/>{"".join(cells)}</g>', *key]
    for x, y in zip(grid.columns[shown & marked], grid.rows[shown & marked], strict=True):
        centre = f'cx="{left + (x + 0.5) * across:.0f}" cy="{TOP + (y + 0.5) * down:.0f}"'
        marks.append(f'<circle class="outlier" {centre} r="7"/>')
    for row in range(0, height, math.ceil(11 / down)):
        marks.append(_text(left - 4, TOP + (row + 0.5) * down + 4, grid.row_labels[row], "end"))
    for column in range(0, width, math.ceil((3 + 7 * max(map(len, grid.column_labels))) / across)):
        marks.append(_text(left + (column + 0.5) * across, TOP - 4, grid.column_labels[column]))
    marks += [
        _text(66, bottom + 17, f"{least:.4g}", "end"),
        _text(74 + 8 * SHADES, bottom + 17, f"{most:.4g}", "start"),
    ]
    note = grid.note + "; outliers are ringed" * bool((shown & marked).any())
    return _figure(title, "".join(marks), note, max(left + width * across + 4, WIDTH), bottom + 22)


def power_curve(title: str, across: str, x: np.ndarray, rows: pd.DataFrame, target: float | None) -> str:
    """From the `power`, `mc_error` and `false_positive` of the rows of a `Power`."""
    width, height = 2 * WIDTH, 1.5 * HEIGHT
    left = MARGIN + 10 + (x - x.min()) / (np.ptp(x) or 1) * (width - MARGIN - 30)

    def top(share: np.ndarray | float) -> np.ndarray:
        return 4 + (1 - np.clip(np.nan_to_num(share), 0, 1)) * (height - MARGIN - 6)

    def points(shares: pd.Series) -> list[str]:
        return [f"{a:.1f} {b:.1f}" for a, b in zip(left, top(shares.to_numpy(float)), strict=True)]

    lower, upper = (points(rows["power"] + side * 1.96 * rows["mc_error"]) for side in (-1, 1))
    marks = [
        f'<rect class="frame" x="{MARGIN}" y="1" width="{width - MARGIN - 1}" height="{height - MARGIN:.0f}"/>',
        f'<path fill="#0072b2" stroke="#0072b2" opacity=".3" d="M{"L".join([*lower, *upper[::-1]])}z"/>',
        f'<path class="dots" d="{"".join(f"M{each}h0" for each in points(rows["power"]))}"/>',
        f'<path fill="none" stroke="#d55e00" d="M{"L".join(points(rows["false_positive"]))}h2"/>',
        *([] if target is None else [f'<path class="guide" d="M{MARGIN} {top(target):.1f}H{width}"/>']),
        *(_text(MARGIN - 4, float(top(each)) + 4, f"{each:g}", "end") for each in (0, 0.2, 0.4, 0.6, 0.8, 1)),
        *(_text(left[each], height - 22, f"{x[each]:g}") for each in {0, len(x) // 2, len(x) - 1}),
        _text((width + MARGIN) / 2, height - 8, across),
    ]
    return _figure(title, "".join(marks), "with 95% Monte Carlo limits; in orange, with no effect", width, height)


def scatter(title: str, across: str, x: np.ndarray, y: np.ndarray, slope: float) -> str:
    """With a line of that slope through the origin. In a crowd, the extreme points and an even sample are drawn."""
    x, y = (each[np.isfinite(x) & np.isfinite(y)] for each in (x, y))
    if not len(x):
        return ""
    order = np.argsort(-np.abs(y))
    note = f"{MOST_POINTS:,} of {len(x):,} plots" * (len(x) > MOST_POINTS)
    kept = order
    if note:
        evenly_spaced = np.linspace(0, len(x) - 1, MOST_POINTS - 200).astype(int)
        kept = np.union1d(order[:200], order[evenly_spaced])
    least = x.min()
    most = x.max()
    reach = max(np.ceil(np.abs(y).max()), 3)

    def place(x: np.ndarray, y: np.ndarray) -> list[str]:
        left = MARGIN + 4 + (x - least) / (most - least or 1) * (WIDTH - MARGIN - 10)
        top = 4 + (1 - y / reach) / 2 * (HEIGHT - MARGIN - 6)
        return [f"{a:.0f} {b:.0f}" for a, b in zip(left, top, strict=True)]

    ends = np.array([least, most])
    marks = f'<path class="guide" d="M{"L".join(place(ends, np.clip(slope * ends, -reach, reach)))}"/>'
    marks += f'<path class="dots" d="{"".join(f"M{each}h0" for each in place(x[kept], y[kept]))}"/>'
    frame = f'<rect class="frame" x="{MARGIN}" y="1" width="{WIDTH - MARGIN - 1}" height="{HEIGHT - MARGIN}"/>'
    labels = [
        _text(MARGIN - 4, 8 + (1 - each / reach) / 2 * (HEIGHT - MARGIN - 6), f"{each:g}", "end")
        for each in (-reach, 0, reach)
    ]
    labels += [_text(MARGIN, HEIGHT - 22, f"{least:.4g}", "start"), _text(WIDTH - 2, HEIGHT - 22, f"{most:.4g}", "end")]
    return _figure(title, frame + marks + "".join(labels) + _text((WIDTH + MARGIN) / 2, HEIGHT - 8, across), note)
