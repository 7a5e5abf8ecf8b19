"""An interaction or a time course: the means of one factor, as a line for each level of another."""

import numpy as np
import pandas as pd

from jaxblock.analysis.estimands import estimands
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.means import Names, covariate_columns
from jaxblock.errors import JaxblockError, listing
from jaxblock.plots import canvas
from jaxblock.plots.canvas import COLOURS, LITERAL, MARKERS, Axes
from jaxblock.tables.frames import as_numbers, doses_of

STYLES = ("-", "--", ":", "-.")
MOST_LINES = 14
MOST_POINTS = 12  # a covariate with more values is drawn as a curve
POINTS_OF_A_CURVE = 41


def interaction(
    fit: Fit,
    term: str,
    by: Names | None = None,
    *,
    ddf: str | None = None,
    level: float = 0.95,
    at: At = None,
    scale: str = "link",
    ax: Axes | None = None,
) -> Axes:
    """The table of `Fit.means` as lines, with intervals. Doses and times lie at their own values.

    Parameters
    ----------
    fit
        The result of `jb.fit`.
    term
        The factor or covariate along the horizontal axis.
    by
        The factors whose levels have a line each. The lines differ in marker and dash too, for print in grey.
    ddf
        As for `Fit.means`.
    level
        Of the confidence limits.
    at
        As for `Fit.means`. By default a covariate in `term` is at each of its values, or along its range.
    scale
        "link" or "response", as for `Fit.means`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        As `Fit.means` does, or if there would be too many lines.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("AB") * 6, "dose": [0, 0, 1, 1, 4, 4] * 2, "y": [1, 2, 2, 4, 4, 9, 2, 2, 3, 5, 4, 8]}
    >>> ax = jb.plots.interaction(jb.fit("y ~ gen * dose", trial), "dose", by="gen")
    """
    canvas.require(fit, Fit, "jb.fit")
    specification = fit._analysis.specification
    if term in covariate_columns(specification) and term not in (at or {}):
        values = np.unique(as_numbers(specification.frame[term])[specification.model.present])
        along = values if len(values) <= MOST_POINTS else np.linspace(values[0], values[-1], POINTS_OF_A_CURVE)
        at = {**(at or {}), term: along.tolist()}
    found = estimands(fit._analysis, term, by, at)
    if len(found.compared) != 1:
        raise JaxblockError(f"One factor lies along the axis, not {listing(found.compared)}. Put the others in ⟦by=⟧.")
    groups = found.groups()
    if len(groups) > MOST_LINES:
        raise JaxblockError(f"{len(groups)} lines are too many to tell apart. Choose some levels with ⟦at=⟧.")
    table = fit.means(term, by, ddf=ddf, level=level, at=at, scale=scale)
    codes, levels = pd.factorize(found.labels[found.compared[0]])
    doses = doses_of(term, levels, most=np.inf)
    places = np.arange(len(levels), dtype=float) if doses is None else doses
    is_curve = term in covariate_columns(specification) and len(levels) > MOST_POINTS
    spread = (
        0.0
        if is_curve
        else min(0.015 * np.ptp(places), 0.6 * np.diff(np.sort(places)).min(initial=np.inf) / len(groups))
    )
    ax = canvas.axes(ax, (6, 4))
    handles = []
    for number, rows in enumerate(groups):
        rows = rows[np.argsort(places[codes[rows]], kind="stable")]
        x = places[codes[rows]] + spread * (number - (len(groups) - 1) / 2)
        estimate, lower, upper = table[["estimate", "lower", "upper"]].iloc[rows].to_numpy(float).T
        colour = COLOURS[number % len(COLOURS)]
        if is_curve:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.15, linewidth=0)
        else:
            ax.vlines(x, lower, upper, color=colour, linewidth=1)
        marker = "" if is_curve else MARKERS[number % len(MARKERS)]
        dashes, finite = STYLES[number % len(STYLES)], np.where(np.isfinite(estimate), estimate, np.nan)
        handles += ax.plot(x, finite, color=colour, marker=marker, markersize=5, linestyle=dashes)
    if len(levels) <= MOST_POINTS or doses is None:
        names = [f"{each:g}" if isinstance(each, float) else str(each) for each in levels]
        ax.set_xticks(places, names, rotation=45 * (sum(map(len, names)) > 50), **LITERAL)
    if found.by:
        names = [", ".join(map(str, found.labels[found.by].iloc[rows[0]])) for rows in groups]
        canvas.legend(ax, handles, names, ", ".join(found.by), frameon=False, handlelength=3)
    ax.spines[["top", "right"]].set_visible(False)
    canvas.name_axes(ax, term, f"{canvas.scaled_name(fit, scale)}: mean and {100 * level:g}% interval")
    unknown = int((~np.isfinite(table["estimate"])).sum())
    canvas.caption(ax, [f"{unknown} not estimable" * bool(unknown)])
    return ax
