"""The p-values of a scan: along the genome, and against those of chance."""

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fixed.linear import check_level
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, GREY, GUIDE, LITERAL, SMALL, VERMILION, Axes
from jaxblock.studies.scan.results import Scan
from jaxblock.tables.frames import as_codes

CELLS = (900, 300)  # across and up. Of the points that fall in one, a single one is drawn
MOST_AS_VECTORS = 2000
MOST_NAMED = 40  # chromosomes


def manhattan(found: Scan, threshold: float | None = None, *, ax: Axes | None = None) -> Axes:
    """-log₁₀ p of each marker, along the chromosomes or else in the markers' order.

    Parameters
    ----------
    found
        The result of `jb.scan`.
    threshold
        A p-value to draw a line at, such as `found.threshold()`. By default Bonferroni's for 5%.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes. Points that would hide one another are drawn once, so a million markers make a small file.

    Raises
    ------
    JaxblockError
        If it is given anything else.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABCDEF") * 2, "y": [4, 6, 9, 11, 7, 3, 6, 7, 10, 12, 6, 4]}
    >>> markers = {"gen": list("ABCDEF"), "m1": [0, 0, 2, 2, 1, 0], "m2": [2, 0, 0, 2, 1, 1]}
    >>> ax = jb.plots.manhattan(jb.scan(jb.fit("y ~ (1 | gen)", trial), markers, "gen"))
    """
    canvas.require(found, Scan, "jb.scan")
    table = found.table
    line = 0.05 / max(table["p_value"].count(), 1) if threshold is None else threshold
    check_level(line, "threshold")
    ax = canvas.axes(ax, (9, 3.4))
    codes, x = np.zeros(len(table), int), np.arange(1.0, len(table) + 1)
    if "chromosome" in table:
        codes, names = as_codes(table["chromosome"])
        within = pd.Series(table["position"].to_numpy(float) if "position" in table else x)[codes >= 0].groupby(
            codes[codes >= 0]
        )
        lengths = (within.max() - within.min()).fillna(0).to_numpy()
        starts = np.cumsum(lengths + max(lengths.sum() / 150, 1e-9)) - lengths
        x = (within.obj - within.transform("min")).reindex(range(len(table))).to_numpy() + starts[codes]
        named = np.sort(np.argsort(-lengths, kind="stable")[:MOST_NAMED])
        ax.set_xticks((starts + lengths / 2)[named], list(map(str, names[named])), fontsize=SMALL, **LITERAL)
    heights = _heights(table["p_value"].to_numpy())
    shown = _distinct(x, heights)
    colours = np.where(heights > -np.log10(line), VERMILION, np.where(codes % 2, GREY, BLUE))
    for colour in (GREY, BLUE, VERMILION):
        _dots(ax, x[own := shown[colours[shown] == colour]], heights[own], colour)
    ax.axhline(-np.log10(line), **GUIDE)
    ax.set_ylim(bottom=0)
    ax.margins(x=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    canvas.name_axes(ax, "chromosome" if "chromosome" in table else "marker", "-log10 p")
    unplaced = int((np.isnan(x) & np.isfinite(heights)).sum())
    said = f"{table['p_value'].count():,} markers; the line is at p = {line:.2g}" + ", Bonferroni's for 5%" * (
        threshold is None
    )
    canvas.caption(ax, [said + f"; {unplaced:,} have no position" * bool(unplaced)])
    return ax


def quantiles(found: Scan, *, ax: Axes | None = None) -> Axes:
    """-log₁₀ p against its expectation with no effects, and the pointwise 95% band of independent tests.

    Parameters
    ----------
    found
        The result of `jb.scan`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        If it is given anything else.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABCDEF") * 2, "y": [4, 6, 9, 11, 7, 3, 6, 7, 10, 12, 6, 4]}
    >>> markers = {"gen": list("ABCDEF"), "m1": [0, 0, 2, 2, 1, 0], "m2": [2, 0, 0, 2, 1, 1]}
    >>> ax = jb.plots.quantiles(jb.scan(jb.fit("y ~ (1 | gen)", trial), markers, "gen"))
    """
    canvas.require(found, Scan, "jb.scan")
    ax = canvas.axes(ax, (4.2, 4.2))
    observed = _heights(np.sort(found.table["p_value"].dropna().to_numpy()))
    count = len(observed)
    expected = -np.log10((np.arange(count) + 0.5) / max(count, 1))
    ranks = np.unique(np.geomspace(1, max(count, 1), 60).round())[:count]
    band = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, each)) for each in (0.025, 0.975))
    ax.fill_between(expected[ranks.astype(int) - 1], *band, color=GREY, alpha=0.2, linewidth=0)
    ax.axline((0, 0), slope=1, **GUIDE)
    _dots(ax, expected[shown := _distinct(expected, observed)], observed[shown], BLUE)
    ax.spines[["top", "right"]].set_visible(False)
    canvas.name_axes(ax, "expected -log10 p", "observed -log10 p")
    canvas.caption(ax, [f"inflation {found.inflation:.2f}"])
    return ax


def _heights(p_values: np.ndarray) -> np.ndarray:
    return -np.log10(np.maximum(p_values, np.finfo(float).tiny))


def _distinct(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The positions of the highest point in each cell."""
    usable = np.flatnonzero(np.isfinite(x + y))
    usable = usable[np.argsort(-y[usable], kind="stable")]
    if not len(usable):
        return usable
    across, up = (
        (each[usable] - each[usable].min()) / (np.ptp(each[usable]) or 1) * size
        for each, size in zip((x, y), CELLS, strict=True)
    )
    return usable[np.unique(across.astype(int) * (CELLS[1] + 1) + up.astype(int), return_index=True)[1]]


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    ax.plot(x, y, "o", color=colour, markersize=2.5, markeredgewidth=0, rasterized=len(x) > MOST_AS_VECTORS)
