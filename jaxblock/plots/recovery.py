"""What the recovery of inter-block information did to each treatment's mean."""

import numpy as np

from jaxblock.classical.recovery import Recovery
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, GUIDE, VERMILION, Axes


def intra_vs_combined(recovery: Recovery, *, difference: bool = False, names: int = 8, ax: Axes | None = None) -> Axes:
    """Combined against intra-block means, with the line of equality.

    Parameters
    ----------
    recovery
        The result of `jb.recover`.
    difference
        Puts combined less intra-block up the page, which shows shifts that are small beside the means' range.
    names
        How many of the treatments that moved most to name.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        If the design is disconnected.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> recovery = jb.recover(trial)
    >>> ax = jb.plots.intra_vs_combined(recovery)
    """
    canvas.require(recovery, Recovery, "jb.recover")
    canvas.require_count("names", names, least=0)
    table = recovery.means[["intra", "combined"]]
    known = table.dropna()
    if known.empty:
        raise JaxblockError(
            "No mean is estimable within blocks, as happens in a disconnected design. See recovery.connected_sets, and "
            "draw the combined means with jb.plots.means(recovery.fit, ...)."
        )
    points = known.to_numpy()
    shifts = points[:, 1] - points[:, 0]
    agree = np.abs(shifts).max() <= 1e-9 * np.ptp(points)
    moved = np.argsort(-np.abs(shifts), kind="stable")[: 0 if agree and names < len(points) else names]
    points = np.column_stack([points[:, 0], shifts]) if difference else points
    x, y = points.T
    ax = canvas.axes(ax, (6, 4) if difference else (5.3, 5))
    ax.scatter(x, y, s=canvas.dot_area(len(points)), color=BLUE, alpha=0.8, linewidths=0, zorder=2)
    if len(moved) < len(points):
        ax.scatter(x[moved], y[moved], s=24, marker="D", color=VERMILION, linewidths=0, zorder=3)
    if difference:
        # Where both analyses agree, as in complete blocks, rounding errors must not fill the page.
        reach = 1.15 * max(np.abs(shifts).max(), 1e-3 * np.ptp(points[:, 0])) or 1
        ax.axhline(0, **GUIDE)
        ax.set_ylim(-reach, reach)
    else:
        margin = 0.08 * (np.ptp(points) or 1)
        limits = (points.min() - margin, points.max() + margin)
        ax.axline((limits[0], limits[0]), slope=1, **GUIDE)
        ax.set(xlim=limits, ylim=limits)
    canvas.name_points(ax, points[moved], list(map(str, known.index[moved])), np.where(shifts[moved] > 0, -1, 1))
    response = canvas.response_name(recovery.fit)
    canvas.name_axes(
        ax, f"{response}: intra-block mean", "combined less intra-block" if difference else f"{response}: combined mean"
    )
    zero = [name for name, variance in recovery.variances.items() if variance == 0]
    notes = [
        "The two analyses agree" * bool(agree),
        f"Named: the {len(moved)} of {len(points)} that moved most" * (0 < len(moved) < len(points)),
        f"Not drawn: {len(table) - len(known)} not estimable" * (len(known) < len(table)),
        f"The variance of {' and of '.join(zero)} is zero" * bool(zero),
    ]
    canvas.caption(ax, notes)
    return ax
