"""The field from above: a colour for each plot, and outlines round the blocks."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import LITERAL, SMALL, Axes
from jaxblock.plots.field import Direction, PlacedPlots, read_field
from jaxblock.plots.selection import Where
from jaxblock.tables.frames import as_codes, combine
from jaxblock.tables.inputs import as_names

GROUND = "#C4C4C4"  # neither scale of colours has a grey
LEAST_FONT = 4


def field_map(
    data: Table,
    values: str | ArrayLike | None = None,
    *,
    row: str = "row",
    col: str | None = "col",
    block: str | Sequence[str] = (),
    label: str | None = None,
    where: Where = None,
    centre: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the plots. A missing value is a cross on grey, and a place with no plot is plain grey.

    Parameters
    ----------
    data
        A table with a row for each plot, or the path of one.
    values
        A column of numbers or of labels, a `Fit` for its residuals, a number for each row, or None for the bare plan.
    row
        The column of positions down the map: numbers on an even grid, or labels.
    col
        The same across it. None sets out the plots of each row in the order of the table.
    block
        The column to outline, or nested ones such as ["rep", "block"], of which the first is drawn boldest.
    label
        A column to write in the plots.
    where
        The part to draw, such as {"site": "A"}.
    centre
        The middle of a diverging scale. Residuals have one about 0 by default.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        If two plots lie at one position, or the positions are on no grid.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> ax = jb.plots.field_map(trial, "y", row="block", col=None, label="gen")
    """
    if centre is not None and (values is None or not isinstance(centre, numbers.Real) or not np.isfinite(centre)):
        raise JaxblockError(f"centre must be a finite number, and needs values to colour. Got {centre!r}.")
    blocks = as_names(block)
    field = read_field(data, values, row, col, where, [*blocks, *([] if label is None else [label])])
    shape = np.array([field.columns.size, field.rows.size])
    texts = [] if label is None else _texts(field, label)
    letters = 0.65 * max([2, *map(len, texts)])  # the width of the longest label, in font sizes
    inches = np.clip(shape * 0.4, (3, 2), (7, 6))
    if texts:
        inches = np.maximum(inches, np.minimum(shape * np.array([letters + 0.6, 1.6]) * 7 / 72, 40))
    ax = canvas.axes(ax, tuple(inches * 1.1 + (1.5, 0.7)))
    if field.labels is not None and centre is not None:
        raise JaxblockError(f"{field.name!r} holds labels, which have no middle. Leave out ⟦centre=⟧.")
    centre = 0 if centre is None and field.are_residuals else centre
    mesh = _colour(ax, field, centre, plan=values is None)
    ax.set(facecolor=GROUND, xlim=(-0.5, shape[0] - 0.5), ylim=(shape[1] - 0.5, -0.5))
    cell = canvas.size_in_points(ax) / shape
    missing = np.isnan(field.values) & (values is not None)
    if missing.any():
        side = min(0.5 * cell.min(), 4 if texts else 9)
        corner = (0.5 - 3.5 / cell) * bool(texts)  # clear of a label
        x, y = field.columns.index[missing] + corner[0], field.rows.index[missing] - corner[1]
        ax.scatter(x, y, s=side**2, marker="x", color="black", linewidths=0.8)
        canvas.caption(ax, [f"× missing ({missing.sum()})"])
    for depth in range(len(blocks), 0, -1):
        codes = combine([as_codes(field.plots[name])[0] for name in blocks[:depth]])[0]
        thinnest = float(np.clip(cell.min() / 10, 0.4, 1.1))
        width = thinnest * (1 + 1.4 * (len(blocks) - depth))
        _outline(ax, field.spread(codes, -1), width)
    if texts:
        _write(ax, field, texts, mesh, min(9, cell[0] / (letters + 0.4), cell[1] / 1.2))
    _ticks(ax.xaxis, field.columns, cell[0], upright=False)
    _ticks(ax.yaxis, field.rows, cell[1], upright=True)
    canvas.name_axes(ax, field.columns.name, field.rows.name)
    return ax


def _texts(field: PlacedPlots, label: str) -> list[str]:
    codes, levels = as_codes(field.plots[label])
    names = [*(f"{each:.6g}" if isinstance(each, float) else str(each) for each in levels), ""]
    return [names[code] for code in codes]


def _colour(ax: Axes, field: PlacedPlots, centre: float | None, plan: bool) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    edges = np.arange(field.columns.size + 1) - 0.5, np.arange(field.rows.size + 1) - 0.5
    if plan:
        grid = field.spread(np.zeros(len(field.values)))
        return ax.pcolormesh(*edges, grid, cmap="Greys", vmin=0, vmax=1, edgecolors=GROUND, linewidth=0.3)
    if field.labels is not None:
        return _by_label(ax, field, field.labels, edges)
    # Without the darkest part of viridis, on which outlines vanish.
    scale: dict[str, Any] = {"cmap": ListedColormap(colormaps["viridis"](np.linspace(0.2, 1, 200)))}
    if centre is not None:
        reach = np.nanmax(np.abs(field.values - centre)) or 1
        scale = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach}
    mesh = ax.pcolormesh(*edges, field.spread(field.values), **scale)
    canvas.colour_bar(ax, mesh, field.name)
    return mesh


def _by_label(ax: Axes, field: PlacedPlots, labels: list[str], edges: tuple[np.ndarray, np.ndarray]) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    # The strong colours first and then the pale ones, without the two greys.
    palette = np.delete(colormaps["tab20"](np.arange(20)), [14, 15], 0)[np.r_[0:18:2, 1:18:2]]
    colours = palette[np.arange(len(labels)) % len(palette)]
    scale: dict[str, Any] = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(labels) - 0.5}
    mesh = ax.pcolormesh(*edges, field.spread(field.values), **scale)
    if len(labels) <= len(palette):
        patches = [Patch(color=each) for each in colours]
        canvas.legend(ax, patches, labels, field.name, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        ax.set_title(
            f"{field.name}: {len(labels):,} labels, whose colours repeat", loc="left", fontsize=SMALL, **LITERAL
        )
    return mesh


def _outline(ax: Axes, codes: np.ndarray, width: float) -> None:
    """Every side of a plot that has something else than its own block beyond it, whatever the block's shape."""
    from matplotlib.collections import LineCollection

    padded = np.pad(codes, 1, constant_values=-1)
    left = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, None, ::-1] + np.array([[0, 0], [0, 1]])
    upper = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, None, ::-1] + np.array([[0, 0], [1, 0]])
    sides = list(np.concatenate([left, upper]) - 0.5)
    lines = LineCollection(sides, colors="black", linewidths=width, capstyle="projecting")
    ax.add_collection(lines, autolim=False)


def _write(ax: Axes, field: PlacedPlots, texts: list[str], mesh: Any, font: float) -> None:
    if font < LEAST_FONT:
        raise JaxblockError(
            "The plots are too small to hold their labels. Give larger axes or ⟦where=⟧, or drop ⟦label=⟧."
        )
    dark = (mesh.to_rgba(field.values)[:, :3] @ [0.3, 0.59, 0.11] < 0.5) & ~np.isnan(field.values)
    for x, y, text, on_dark in zip(field.columns.index, field.rows.index, texts, dark, strict=True):
        colour = "white" if on_dark else "black"
        ax.text(x, y, text, ha="center", va="center", fontsize=font, color=colour, in_layout=False, **LITERAL)


def _ticks(axis: Any, direction: Direction, cell: float, upright: bool) -> None:
    """As many of the positions as can be read. `upright` is the axis that runs down the map."""
    width = 0.65 * SMALL * max(map(len, direction.labels.values())) + 5
    turned = not upright and width > max(cell, 35)
    every = int(np.ceil((SMALL + 4 if upright or turned else width) / cell))
    shown: list[int] = []
    for index in direction.labels:
        if not shown or index - shown[-1] >= every:
            shown.append(index)
    axis.set_ticks(shown, [direction.labels[each] for each in shown], fontsize=SMALL, rotation=90 * turned, **LITERAL)
