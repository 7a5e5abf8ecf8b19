"""The data of a nonlinear fit, with the curve of each group."""

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.means import Names
from jaxblock.analysis.fixed.scales import inverse_of
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, COLOURS, MARKERS, Axes
from jaxblock.tables.frames import as_numbers, group_levels, positions_among
from jaxblock.tables.inputs import as_names

POINTS = 80
MOST_NAMED = 14  # groups. More share one colour


def curves(fit: Fit, x: str | None = None, by: Names | None = None, *, at: At = None, ax: Axes | None = None) -> Axes:
    """The responses, and the fitted curve of each level of some fixed or random factors.

    Parameters
    ----------
    fit
        The result of `jb.fit` with `nonlinear=`.
    x
        The column along the horizontal axis. By default the first in the curve.
    by
        The factors whose levels have a curve each. By default the parameters' first fixed factor, or else their first
        random one.
    at
        Values of other covariates, as for `Fit.means`.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        If the fit has no curve, or a name is not in it.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"dose": [0, 1, 2, 4, 8] * 2, "y": [1, 4, 6, 8, 9, 2, 5, 6, 9, 9]}
    >>> terms = dict.fromkeys(["top", "base", "rate"], "~ 1")
    >>> ax = jb.plots.curves(jb.fit("y ~ asymptotic(dose, top, base, rate)", trial, nonlinear=terms))
    """
    canvas.require(fit, Fit, "jb.fit")
    specification, present = fit._analysis.specification, fit._analysis.model.present
    curve = specification.model.predictors.curve
    if curve is None or not curve.columns:
        raise JaxblockError("This fit has no curve in a column. For a linear model use jb.plots.interaction.")
    x = curve.columns[0] if x is None else x
    if x not in curve.columns:
        raise unknown_name("column of the curve called", x, curve.columns)
    fixed = [each.name for each in specification.coding.values if each.levels is not None]
    random = [each.grouping[0] for each in specification.written if len(each.grouping) == 1]
    factors = [*fixed, *random][:1] if by is None else as_names(by)
    doses = as_numbers(specification.frame[x])[present]
    along = np.linspace(doses.min(), doses.max(), POINTS)
    table = fit.means(x, factors, at={**(at or {}), x: along.tolist()}, scale="response")
    observed, inverse = fit._observed[present], inverse_of(fit._analysis, "response")
    if inverse is not None and fit.link == "identity":  # the response was transformed
        observed = inverse.value(observed)
    groups, levels = np.zeros(len(doses), int), pd.Index([""])
    if factors:
        groups, levels = group_levels(specification.frame[present], factors, None)
        drawn = table.iloc[::POINTS, 1 : 1 + len(factors)].set_axis(factors, axis=1)
        codes, labels = group_levels(drawn, factors, None)
        levels, groups = labels[codes], positions_among(labels[codes], levels)[groups]
    ax = canvas.axes(ax)
    is_crowd, handles = len(levels) > MOST_NAMED, []
    for number, estimates in enumerate(table["estimate"].to_numpy().reshape(-1, POINTS)):
        colour = BLUE if is_crowd else COLOURS[number % len(COLOURS)]
        marker = "o" if is_crowd else MARKERS[number % len(MARKERS)]
        dashes = "-" if is_crowd or number < len(COLOURS) else "--"
        handles += ax.plot(along, estimates, dashes, color=colour, linewidth=0.6 if is_crowd else 1.4)
        own = groups == number
        ax.scatter(
            doses[own], observed[own], canvas.dot_area(len(doses)), colour, marker=marker, alpha=0.6, linewidths=0
        )
    if factors and not is_crowd:
        names = [", ".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in levels]
        canvas.legend(ax, handles, names, ", ".join(factors), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.spines[["top", "right"]].set_visible(False)
    canvas.name_axes(ax, x, canvas.response_name(fit))
    canvas.caption(ax, [f"a curve for each of {len(levels):,} levels of {', '.join(factors)}" * is_crowd])
    return ax
