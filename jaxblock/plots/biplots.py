"""The picture of `jb.series.ammi` and `gge`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxblock.plots import canvas
from jaxblock.plots.canvas import Axes

MOST_NAMED = 30  # of each kind: those farthest from the origin


def biplot(treatments: pd.DataFrame, environments: pd.DataFrame, names: Sequence[str], ax: Axes | None) -> Axes:
    ax = canvas.axes(ax, (7, 6))
    ax.axhline(0, **canvas.GUIDE)
    ax.axvline(0, **canvas.GUIDE)
    for x, y in environments.to_numpy():
        (line,) = ax.plot([0, x], [0, y], color=canvas.VERMILION, linewidth=0.8, marker="^", markevery=[1])
    across, up = treatments.to_numpy().T
    points = ax.scatter(across, up, s=canvas.dot_area(len(treatments)), color=canvas.BLUE, zorder=3)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.1)
    ax.apply_aspect()
    farthest = (
        each.iloc[np.argsort(-(each.to_numpy() ** 2).sum(1))[:MOST_NAMED]] for each in (treatments, environments)
    )
    for each in farthest:
        parts = [label if isinstance(label, tuple) else (label,) for label in each.index]
        labels = [" ".join(map(str, own)) for own in parts]
        canvas.name_points(ax, each.to_numpy(), labels, np.where(each.iloc[:, 0] < 0, -1, 1))
    canvas.name_axes(ax, *names)
    canvas.legend(ax, [points, line], [":".join(each.index.names) for each in (treatments, environments)])
    return ax
