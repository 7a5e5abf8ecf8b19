"""The small pictures of the HTML report, as inline SVG.

Matplotlib is an extra, and would take minutes for a report of hundreds of fits.
"""

from html import escape

import numpy as np

WIDTH, HEIGHT, MARGIN = 260, 200, 36
MOST_POINTS = 1500
MOST_CELLS = 20_000
# Sequential, and diverging about zero. Both stay ordered in grey and under colour blindness.
RISING = np.array([(247, 252, 240), (123, 204, 196), (8, 64, 129)])
DIVERGING = np.array([(33, 102, 172), (247, 247, 247), (178, 24, 43)])
SHADES = 15


def _figure(title: str, content: str, note: str = "") -> str:
    picture = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">{content}</svg>'
    return f"<figure><figcaption>{escape(title)}<small>{escape(note)}</small></figcaption>{picture}</figure>"


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'


def field(title: str, rows: np.ndarray, columns: np.ndarray, axes: str, values: np.ndarray, centred: bool) -> str:
    """A map with a key. A plot that is missing stays grey."""
    shown = np.isfinite(values) & (rows >= 0) & (columns >= 0)
    if not 0 < shown.sum() <= MOST_CELLS:
        return ""
    most = np.abs(values[shown]).max() if centred else values[shown].max()
    least = -most if centred else values[shown].min()
    shades = np.minimum(((values[shown] - least) / (most - least or 1) * SHADES).astype(int), SHADES - 1)
    cells, key = [], []
    for shade in range(SHADES):
        channels = (
            np.interp(shade, [0, SHADES // 2, SHADES - 1], each) for each in (DIVERGING if centred else RISING).T
        )
        colour = "#" + "".join(f"{int(each):02x}" for each in channels)
        squares = zip(columns[shown][shades == shade], rows[shown][shades == shade], strict=True)
        cells.append(f'<path fill="{colour}" d="{"".join(f"M{x} {y}h1v1h-1z" for x, y in squares)}"/>')
        key.append(f'<rect x="{70 + 8 * shade}" y="{HEIGHT - 14}" width="8" height="10" fill="{colour}"/>')
    height, width = rows.max() + 1, columns.max() + 1
    scaled = f'<g transform="scale({WIDTH / width:.5g} {(HEIGHT - 20) / height:.5g})" shape-rendering="crispEdges">'
    plots = f'{scaled}<rect width="{width}" height="{height}" fill="#bbb"/>{"".join(cells)}</g>'
    ends = _text(66, HEIGHT - 5, f"{least:.4g}", "end") + _text(74 + 8 * SHADES, HEIGHT - 5, f"{most:.4g}", "start")
    return _figure(title, plots + "".join(key) + ends, axes)


def scatter(title: str, across: str, x: np.ndarray, y: np.ndarray, slope: float) -> str:
    """With a line of that slope through the origin. In a crowd, the extreme points and an even sample are drawn."""
    x, y = (each[np.isfinite(x) & np.isfinite(y)] for each in (x, y))
    if not len(x):
        return ""
    order, note = np.argsort(-np.abs(y)), f"{MOST_POINTS:,} of {len(x):,} plots" * (len(x) > MOST_POINTS)
    kept = (
        np.union1d(order[:200], order[np.linspace(0, len(x) - 1, min(len(x), MOST_POINTS - 200)).astype(int)])
        if note
        else order
    )
    least, most, reach = x.min(), x.max(), max(np.ceil(np.abs(y).max()), 3)

    def place(x: np.ndarray, y: np.ndarray) -> list[str]:
        left = MARGIN + 4 + (x - least) / (most - least or 1) * (WIDTH - MARGIN - 10)
        return [f"{a:.0f} {b:.0f}" for a, b in zip(left, 4 + (1 - y / reach) / 2 * (HEIGHT - MARGIN - 6), strict=True)]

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
