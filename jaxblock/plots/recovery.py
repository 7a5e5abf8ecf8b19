"""What the recovery of inter-block information did to each treatment's mean."""

import numpy as np

from jaxblock.classical.recovery import Recovery
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, GUIDE, VERMILION, Axes


def intra_vs_combined(recovery: Recovery, *, names: int = 8, ax: Axes | None = None) -> Axes:
    """Combined against intra-block means, with the line of equality. The `names` that moved most are named."""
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
    moved = np.argsort(-np.abs(shifts), kind="stable")[:names]
    ax = canvas.axes(ax, (5.3, 5))
    ax.scatter(*points.T, s=canvas.dot_area(len(points)), color=BLUE, alpha=0.8, linewidths=0, zorder=2)
    if len(moved) < len(points):
        ax.scatter(*points[moved].T, s=24, marker="D", color=VERMILION, linewidths=0, zorder=3)
    margin = 0.08 * (np.ptp(points) or 1)
    limits = (points.min() - margin, points.max() + margin)
    ax.axline((limits[0], limits[0]), slope=1, **GUIDE)
    ax.set(xlim=limits, ylim=limits)
    canvas.name_points(ax, points[moved], list(map(str, known.index[moved])), np.where(shifts[moved] > 0, -1, 1))
    response = canvas.response_name(recovery.fit)
    canvas.name_axes(ax, f"{response}: intra-block mean", f"{response}: combined mean")
    zero = [name for name, variance in recovery.variances.items() if variance == 0]
    notes = [
        f"Named: the {len(moved)} of {len(points)} that moved most" * (0 < len(moved) < len(points)),
        f"Not drawn: {len(table) - len(known)} not estimable" * (len(known) < len(table)),
        f"The variance of {' and of '.join(zero)} is zero" * bool(zero),
    ]
    canvas.caption(ax, notes)
    return ax
