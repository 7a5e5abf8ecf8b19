"""The sample variogram of a field: half the mean squared difference between plots, by how far apart they lie."""

import numpy as np
from numpy.typing import ArrayLike

from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.plots import canvas
from jaxblock.plots.canvas import COLOURS, GUIDE, MARKERS, Axes
from jaxblock.plots.field import PlacedPlots, read_field
from jaxblock.plots.selection import Where

KINDS = ("curves", "surface")
FEW_PAIRS = 30


def variogram(
    data: Table,
    values: str | ArrayLike,
    *,
    row: str = "row",
    col: str | None = "col",
    where: Where = None,
    kind: str = "curves",
    max_lag: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Semivariance against the lag in plots.

    Parameters
    ----------
    data
        A table with a row for each plot, or the path of one.
    values
        As for `field_map`.
    row
        As for `field_map`.
    col
        As for `field_map`.
    where
        As for `field_map`.
    kind
        "curves" within rows and within columns, or the "surface" over both lags.
    max_lag
        By default half the field in each direction, since longer lags rest on its edges alone.
    ax
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Raises
    ------
    JaxblockError
        As `field_map` does.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxblock as jb
    >>> field = {"row": np.arange(64) // 8, "col": np.arange(64) % 8, "y": np.sin(np.arange(64))}
    >>> ax = jb.plots.variogram(field, "y")
    """
    if kind not in KINDS:
        raise unknown_name("kind of variogram", kind, KINDS)
    if values is None:
        raise JaxblockError("A variogram needs values. Give a column's name or a Fit.")
    canvas.require_count("max_lag", max_lag)
    field = read_field(data, values, row, col, where)
    down, across = (min(max_lag or each.size // 2, each.size - 1) + 1 for each in (field.rows, field.columns))
    semivariance, pairs = (each[:down, :across] for each in _semivariances(field.spread(field.values)))
    along_axes = pairs[0].any() or pairs[:, 0].any()
    has_pairs = pairs.any() if kind == "surface" else along_axes
    if not has_pairs:
        raise JaxblockError('No two plots with values lie at these lags. Raise max_lag, or try ⟦kind="surface"⟧.')
    ax = canvas.axes(ax)
    (_surface if kind == "surface" else _curves)(ax, field, semivariance, pairs)
    canvas.whole_ticks(ax.xaxis)
    return ax


def _semivariances(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the numbers of pairs, by rows apart and columns apart. Both diagonals count towards one lag."""
    padded = [2 * size - 1 for size in grid.shape]  # so that no lag wraps round

    def by_lag(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft2(first, padded) * np.fft.rfft2(second[::-1, ::-1], padded)
        sums = np.fft.irfft2(spectrum, padded)
        sums = sums + sums[::-1]
        sums = (sums + sums[:, ::-1])[grid.shape[0] - 1 :, grid.shape[1] - 1 :]
        # Each pair was met from both ends, and twice as often again where a lag is its own mirror image.
        sums[0] /= 2
        sums[:, 0] /= 2
        return sums / 2

    present = np.isfinite(grid).astype(float)
    centred = np.nan_to_num(grid - np.nanmean(grid))
    pairs = np.round(by_lag(present, present))
    pairs[0, 0] = 0
    half_squares = np.maximum(by_lag(centred**2, present) - by_lag(centred, centred), 0)
    return half_squares / np.where(pairs > 0, pairs, np.nan), pairs


def _curves(ax: Axes, field: PlacedPlots, semivariance: np.ndarray, pairs: np.ndarray) -> None:
    handles, labels, thin = [], [], False
    faces = (field.rows, semivariance[0], pairs[0]), (field.columns, semivariance[:, 0], pairs[:, 0])
    for (direction, curve, counts), colour, marker in zip(faces, COLOURS, MARKERS, strict=False):
        lags = np.flatnonzero(counts)
        if len(lags):
            handles += ax.plot(lags, curve[lags], color=colour, marker=marker, markersize=5 if len(lags) < 30 else 3)
            labels.append(f"within a {direction.name}")
            few = lags[counts[lags] < FEW_PAIRS]
            ax.scatter(few, curve[few], s=25, marker=marker, facecolor="white", edgecolor=colour, zorder=3)
            thin |= bool(len(few))
    variance = np.nanvar(field.values, ddof=1)
    handles.append(ax.axhline(variance, **GUIDE))
    ax.update_datalim([(0, 0), (1, 1.1 * variance)])
    ax.autoscale_view()
    ax.set(xlim=(0, None), ylim=(0, None))
    canvas.legend(ax, handles, [*labels, "variance of all plots"], loc="best")
    canvas.caption(ax, [f"Hollow: fewer than {FEW_PAIRS} pairs" * thin])
    canvas.name_axes(ax, "plots apart", f"semivariance of {field.name}")


def _surface(ax: Axes, field: PlacedPlots, semivariance: np.ndarray, pairs: np.ndarray) -> None:
    down, across = (np.arange(size + 1) - 0.5 for size in semivariance.shape)
    mesh = ax.pcolormesh(across, down, semivariance, cmap="viridis", vmin=0)
    canvas.colour_bar(ax, mesh, f"semivariance of {field.name}")
    few = np.argwhere((pairs > 0) & (pairs < FEW_PAIRS))
    ax.scatter(few[:, 1], few[:, 0], s=12, facecolor="white", edgecolor="black", linewidths=0.5)
    canvas.whole_ticks(ax.yaxis)
    canvas.caption(ax, [f"Dot: fewer than {FEW_PAIRS} pairs" * bool(len(few))])
    canvas.name_axes(ax, f"lag in {field.columns.name}", f"lag in {field.rows.name}")
