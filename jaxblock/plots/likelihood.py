"""The profile likelihood of one parameter, with the steps that the solver took."""

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.linear import check_level
from jaxblock.analysis.variances.intervals import RATIO, Profile
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, GUIDE, VERMILION, Axes

DEEPEST = 12  # a step further below the maximum than this would flatten the profile, and is left out of view


def profile(
    fit: Fit, parameter: str | None = None, *, level: float = 0.95, path: bool = True, ax: Axes | None = None
) -> Axes:
    """`Fit.profile` less its maximum, with the profile interval shaded.

    Parameters
    ----------
    fit
        The result of `jb.fit`.
    parameter
        A parameter or a ratio such as "block/residual". By default the first that was estimated.
    level
        Of the interval.
    path
        Draws `Fit.history`. Its points lie below the curve until the other parameters are at their best.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        As `Fit.profile` does.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
    >>> ax = jb.plots.profile(fit, "residual")
    """
    from scipy.special import chdtri

    canvas.require(fit, Fit, "jb.fit")
    check_level(level)
    name = _first_free(fit) if parameter is None else parameter
    curve = fit.profile(name).to_numpy()
    estimate, lower, upper = fit.confint(name, level=level).loc[name, ["estimate", "lower", "upper"]]
    history = fit.history
    held = history[name] if name in history else history[name.removesuffix(RATIO)] / history["residual"]
    steps = pd.DataFrame({"x": held, "y": history["loglik"] - fit.loglik}).replace([np.inf, -np.inf], np.nan).dropna()
    low, high = curve[0, 0], curve[-1, 0]
    near = steps[steps["x"].between(2 * low - high, 2 * high - low) & (steps["y"] > -DEEPEST) & path]
    wanted = np.array([low, high, lower, upper, *near["x"]])
    left = wanted[np.isfinite(wanted)].min()
    right = wanted[np.isfinite(wanted)].max()
    beyond = [np.linspace(end, edge, 12, endpoint=False) for end, edge in ((left, low), (right, high)) if end != edge]
    if beyond:
        curve = np.concatenate([curve, fit.profile(name, np.concatenate(beyond).tolist()).to_numpy()])
    curve = curve[np.argsort(curve[:, 0])] - [0, fit.loglik]
    cut = -chdtri(1, 1 - level) / 2
    depth = min(1.3 * cut, max(curve[np.isfinite(curve[:, 1]), 1].min(), -DEEPEST), *near["y"])

    ax = canvas.axes(ax)
    handles = [
        ax.plot(*curve.T, color=BLUE, linewidth=2)[0],
        ax.axvspan(max(lower, left), min(upper, right), color=BLUE, alpha=0.1, linewidth=0),
        ax.plot(estimate, 0, "*", color="black", markersize=11, zorder=4)[0],
    ]
    labels = ["profile", f"{100 * level:g}% interval: {lower:.3g} to {upper:.3g}", f"estimate: {estimate:.3g}"]
    ax.axhline(cut, **GUIDE)
    ax.set(xlim=(left - 0.04 * (right - left), right + 0.04 * (right - left)), ylim=(1.06 * depth, -0.1 * depth))
    if path:
        handles += ax.plot(steps["x"], steps["y"], "o-", color=VERMILION, linewidth=1, markersize=4, zorder=3)
        unseen = ", from out of view" * (0 not in near.index)
        labels.append(f"solver: {fit.iterations} step{'s' * (fit.iterations != 1)}{unseen}")
        _number_steps(ax, near, estimate)
    canvas.legend(ax, handles, labels, loc="best")
    canvas.caption(ax, ["The fit did not converge" * (not fit.converged)])
    kind = " variance" * (name in fit.variances.index)
    canvas.name_axes(ax, name + kind, f"relative {fit.method.upper()} log-likelihood")
    return ax


def _first_free(fit: Fit) -> str:
    for name in fit.parameters.index:
        if Profile.is_possible(fit._analysis, name):
            return name
    raise JaxblockError("This fit has no parameter that can be profiled. Hold fewer, or see fit.confint.")


def _number_steps(ax: Axes, steps: pd.DataFrame, estimate: float) -> None:
    """Those that stand clear of the earlier ones: the last steps all but coincide."""
    points = steps.to_numpy()
    places = ax.transLimits.transform(points) * canvas.size_in_points(ax)
    clear = np.zeros(len(points), bool)
    for index, place in enumerate(places):
        clear[index] = (np.hypot(*(places[clear] - place).T) > 14).all()
    names = [str(step or "start") for step in steps.index[clear]]
    canvas.name_points(ax, points[clear], names, np.where(points[clear, 0] < estimate, -1, 1))
