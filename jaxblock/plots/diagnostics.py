"""The usual checks on residuals: against fitted values, against normal quantiles, as a histogram and in order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.residuals.adequacy import checked_residuals
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, GREY, GUIDE, VERMILION, Axes

KINDS = ("fitted", "qq", "histogram", "order")
MOST_NAMED = 5


def residuals(
    fit: Fit, kind: str | Sequence[str] = KINDS, *, studentized: bool = True, ax: Axes | Sequence[Axes] | None = None
) -> Axes | np.ndarray:
    """Conditional residuals. Outliers by Bonferroni's rule at 5% are marked, and the largest named by their index.

    A generalised fit has its `quantile_residuals` as normal scores, against the fitted values of its fixed effects.

    Parameters
    ----------
    fit
        The result of `jb.fit`.
    kind
        "fitted", "qq", "histogram" or "order", for one Axes; or several of them, for a flat array of axes.
    studentized
        Divides each residual by its own standard deviation. If false, a generalised fit has Pearson residuals.
    ax
        As many axes as kinds.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, or a flat array of them.

    Raises
    ------
    JaxblockError
        If a kind is unknown, or the axes are too few.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
    >>> jb.plots.residuals(fit).shape
    (4,)
    """
    canvas.require(fit, Fit, "jb.fit")
    kinds: list[Any] = list(kind) if isinstance(kind, list | tuple) and kind else [kind]
    for each in kinds:
        if each not in KINDS:
            raise unknown_name("kind of residual plot", each, KINDS)
    shown = checked_residuals(fit._analysis)
    scaled = pd.Series(shown.scores, fit.fitted.index)
    raw = fit.residuals if fit._is_linear else fit.pearson_residuals
    values = (scaled if studentized else raw).to_numpy()
    used = np.flatnonzero(np.isfinite(values))
    if len(used) < 2:
        raise JaxblockError("The model fits every plot exactly, so it leaves no residuals to check. Drop a term.")
    values = values[used]
    sizes = np.nan_to_num(np.abs(scaled.to_numpy()[used]))
    outliers = np.argsort(-sizes)[: (sizes > -special.ndtri(0.025 / len(used))).sum()]
    name = (
        shown.name if studentized else f"{canvas.response_name(fit) if fit.link == 'identity' else 'Pearson'} residual"
    )
    spread = 1.0 if studentized else float(np.sqrt(np.mean(values**2)))
    ranks = np.argsort(np.argsort(values, kind="stable"))
    across = {
        "fitted": (shown.fitted[used], f"fitted {canvas.response_name(fit)}"),
        "qq": (special.ndtri((ranks + 0.5) / len(used)), "normal quantile"),
        "order": (used + 1, "row of the table"),
    }
    panels = _panels(ax, len(kinds))
    for each, panel in zip(kinds, panels, strict=True):
        if each == "histogram":
            _histogram(panel, values, spread, name)
            continue
        x, title = across[each]
        points = np.column_stack([x, values])
        panel.scatter(x, values, s=canvas.dot_area(len(x)), color=BLUE, alpha=0.7, linewidths=0)
        panel.scatter(*points[outliers].T, s=24, marker="D", color=VERMILION, linewidths=0)
        panel.axline((0, 0), slope=spread, **GUIDE) if each == "qq" else panel.axhline(0, **GUIDE)
        named = outliers[:MOST_NAMED]
        canvas.name_points(panel, points[named], list(map(str, scaled.index[used[named]])), [1] * len(named))
        canvas.name_axes(panel, title, name)
    if exact := fit.n_obs - len(used):
        canvas.caption(panels[0], [f"Not drawn: {exact} fitted exactly"])
    return panels[0] if isinstance(kind, str) else panels


def _panels(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        rows, columns = (2, 2) if count == 4 else (1, count)
        return canvas.new_axes((1 + 3.3 * columns, 0.6 + 2.6 * rows), rows, columns)
    panels = np.array([canvas.axes(each) for each in np.ravel(ax)], object)
    if len(panels) != count:
        raise JaxblockError(
            f'{count} kinds of plot need {count} axes, not {len(panels)}. For one, give ⟦kind="fitted"⟧.'
        )
    return panels


def _histogram(ax: Axes, values: np.ndarray, spread: float, name: str) -> None:
    counts, edges = np.histogram(values, int(np.clip(2 * len(values) ** (1 / 3), 5, 50)))
    width = edges[1] - edges[0]
    ax.bar(edges[:-1], counts, width, align="edge", color=BLUE, alpha=0.7, edgecolor="white", linewidth=0.5)
    z = np.linspace(-3.5, 3.5, 141)
    density = np.exp(-(z**2) / 2) / (spread * np.sqrt(2 * np.pi))
    ax.plot(spread * z, len(values) * width * density, color=GREY)
    canvas.whole_ticks(ax.yaxis)
    canvas.name_axes(ax, name, "plots")
