"""Power against the size of a trial, or against the effect."""

import numpy as np
from scipy import special

from jaxblock.analysis.fixed.linear import check_level
from jaxblock.plots import canvas
from jaxblock.plots.canvas import COLOURS, GREY, GUIDE, LITERAL, MARKERS, SMALL, Axes
from jaxblock.studies.power.results import Power


def power(found: Power, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The simulated power of each test, with its band, its false positives, and the target.

    Parameters
    ----------
    found
        The result of `jb.power`.
    level
        Of the pointwise bands of Monte Carlo error.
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
    >>> book = {"gen": list("ABCABC"), "block": list("PPPQQQ"), "expected": [0, 0, 2] * 2}
    >>> truth = {"variances": {"block": 1, "residual": 1}, "mean": "expected"}
    >>> ax = jb.plots.power(jb.power("~ gen + (1 | block)", book, **truth, along="block", sizes=[3, 5, 7]))
    """
    canvas.require(found, Power, "jb.power")
    check_level(level)
    ax = canvas.axes(ax)
    column, answer = found._axis
    z = -special.ndtri((1 - level) / 2)
    handles, names = [], []
    for number, (name, rows) in enumerate(found.table.groupby("test", sort=False)):
        colour = COLOURS[number % len(COLOURS)]
        lower, upper = (np.clip(rows["power"] + side * z * rows["mc_error"], 0, 1) for side in (-1, 1))
        if len(rows) > 1:
            ax.fill_between(rows[column], lower, upper, color=colour, alpha=0.25, linewidth=0)
        else:
            ax.vlines(rows[column], lower, upper, color=colour)
        handles += ax.plot(
            rows[column], rows["power"], color=colour, marker=MARKERS[number % len(MARKERS)], markersize=4
        )
        handles += ax.plot(rows[column], rows["false_positive"], color=colour, linestyle=":", marker=".")
        names += [str(name), f"{name}, with no effect"]
    if found.target is not None:
        ax.axhline(found.target, **GUIDE)
    if answer is not None:
        ax.vlines(answer, 0, found.target or 1, **GUIDE)
        ax.annotate(
            f"{answer:g}", (answer, 0.4), (4, 0), textcoords="offset points", color=GREY, fontsize=SMALL + 2, **LITERAL
        )
    if column == "size":
        canvas.whole_ticks(ax.xaxis)
    ax.set_ylim(0, 1.02)
    canvas.legend(ax, handles, names, frameon=False, loc="center right" if answer else "best")
    canvas.name_axes(ax, found._axis_name, "power")
    canvas.caption(ax, [f"{found.replicates:,} simulated trials at each point; {100 * level:g}% Monte Carlo limits"])
    return ax
