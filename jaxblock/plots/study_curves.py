"""One statistic of a simulation study across its scenarios, with Monte Carlo error."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fixed.linear import check_level
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.plots import canvas
from jaxblock.plots.canvas import COLOURS, GUIDE, LITERAL, MARKERS, Axes
from jaxblock.plots.selection import Where, conditions, selected
from jaxblock.studies.results import Study
from jaxblock.tables.frames import is_numeric

POWERS = {"f_power": "power of the F test", "t_power": "power of the t test", "best_picked": "best is ranked first"}
TITLES = POWERS | {"f_size": "size of the F test", "t_size": "size of the t test"}
RATES = (*TITLES, "coverage", "at_zero", "failed", "treatment_lost")
STYLES = ("-", "--", ":", "-.")
MOST_CURVES = 14


def study(
    result: Study,
    statistic: str = "f_power",
    target: str | None = None,
    *,
    x: str | None = None,
    where: Where = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The rows of `result.table(statistic, target)`, as a curve for each combination of whatever else varies.

    Parameters
    ----------
    result
        The result of `jb.study`.
    statistic
        As for `Study.table`.
    target
        As for `Study.table`.
    x
        A column of the scenario. By default the effect for power, and otherwise the first variance that varies.
    where
        The scenarios to draw, such as {"estimator": ["reml", "yates"], "missing": 0}.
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
        If the statistic or a column is unknown, or there would be too many curves.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1)
    >>> result = jb.study(book, {"block": 1, "residual": 1}, effects=3, estimators="known", replicates=200)
    >>> ax = jb.plots.study(result, "f_power")
    """
    canvas.require(result, Study, "jb.study")
    check_level(level)
    table = result.table(statistic, target)
    factors = result._factors
    table = table[selected(table[factors], where)]
    if table["estimate"].isna().all():
        raise JaxblockError(f"No replicate gave a value of {statistic!r} here. See result.table('failed').")
    if x != "effect" and statistic not in POWERS:
        table = _without_idle_effects(table, factors)
    varying = [name for name in factors if table[name].nunique(dropna=False) > 1]
    x = _default_axis(table, varying, statistic) if x is None else x
    if x not in factors:
        raise unknown_name("column of the scenario", x, factors)
    if table[x].isna().any():
        lacking = listing(table.loc[table[x].isna(), "layout"].unique())
        raise JaxblockError(f"The layout {lacking} has no {x}. Choose another x, or other layouts with ⟦where=⟧.")
    keys = _distinguishing(table, x, varying)
    curves = [rows for _, rows in table.groupby(keys, sort=False, dropna=False)] if keys else [table]
    if len(curves) > MOST_CURVES:
        raise JaxblockError(
            f"{len(curves)} curves are too many to tell apart, and the limit is {MOST_CURVES}. Choose among "
            f"{listing(keys)} with ⟦where=⟧."
        )
    firsts = [[rows[key].iloc[0] for key in keys] for rows in curves]
    labels = [", ".join(map(_shown, values)) for values in firsts]
    beside = len(curves) > 5
    ax = canvas.axes(ax, (6 + beside * (0.6 + 0.06 * max(map(len, labels))), 4))
    levels = None if is_numeric(table[x]) else pd.Index(table[x].unique())
    bounds = (0, 1) if statistic in RATES else (-np.inf, np.inf)
    z = -special.ndtri((1 - level) / 2)
    handles = []
    for number, (rows, style) in enumerate(zip(curves, _styles(curves, keys), strict=True)):
        dodge = 0.6 * ((number + 0.5) / len(curves) - 0.5)
        places = rows[x].to_numpy(float) if levels is None else levels.get_indexer(rows[x]) + dodge
        handles.append(_draw_curve(ax, places, rows, z, bounds, style, joined=levels is None))
    if levels is not None:
        letters = sum(len(str(each)) for each in levels)
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if letters > 40 else {}
        ax.set_xticks(range(len(levels)), list(map(str, levels)), **slant, **LITERAL)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    if keys:
        placing = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False} if beside else {"loc": "best"}
        canvas.legend(ax, handles, labels, ", ".join(keys).replace("_", " "), handlelength=3, **placing)
    _finish(ax, result, statistic, table["target"].iloc[0], x)
    others = [name for name in varying if name not in (x, *keys)]
    tied = [name for name in others if any(rows[name].nunique() > 1 for rows in curves)]
    chosen = [name for name in conditions(where) if name not in varying]
    notes = [
        ", ".join(f"{name.replace('_', ' ')} {_shown(table[name].iloc[0])}" for name in chosen),
        f"Changing with it: {listing(tied).replace('_', ' ')}" * bool(tied),
        f"{100 * level:g}% Monte Carlo limits" + ", study unfinished" * (not result.finished),
    ]
    canvas.caption(ax, notes)
    return ax


def _shown(value: Any) -> str:
    if pd.isna(value):
        return "–"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _without_idle_effects(table: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """Efficiency, coverage and the like do not depend on the effects, whose curves would lie on one another."""
    others = [name for name in factors if name != "effect"]
    first = table.groupby(others, dropna=False)["estimate"].transform("first")
    has_no_effect = np.allclose(table["estimate"], first, rtol=1e-6, atol=0, equal_nan=True)
    return table.drop_duplicates(others) if has_no_effect else table


def _default_axis(table: pd.DataFrame, varying: list[str], statistic: str) -> str:
    if statistic in POWERS and "effect" in varying:
        return "effect"
    complete = [name for name in varying if table[name].notna().all()]
    return next(iter([name for name in complete if is_numeric(table[name])] + complete), "estimator")


def _distinguishing(table: pd.DataFrame, x: str, varying: list[str]) -> list[str]:
    """The columns that tell curves apart. A variance that merely follows from the layout is not one."""
    keys: list[str] = [name for name in ("layout", "estimator") if name in varying and name != x]
    for name in varying:
        if name not in (x, *keys) and table.duplicated([x, *keys, name]).sum() < table.duplicated([x, *keys]).sum():
            keys.append(name)
    return keys


def _styles(curves: list[pd.DataFrame], keys: list[str]) -> list[dict[str, Any]]:
    """A colour for the leading keys and a dash for the rest, if there are enough of each."""

    def codes(names: list[str]) -> np.ndarray:
        firsts = [repr(rows[names].iloc[0].tolist()) for rows in curves]
        return pd.factorize(pd.Series(firsts))[0]

    splits = ((codes(keys[:cut]), codes(keys[cut:])) for cut in range(1, len(keys) + 1))
    fitting = (
        (colours, dashes) for colours, dashes in splits if colours.max() < len(COLOURS) and dashes.max() < len(STYLES)
    )
    first, rest = next(fitting, np.divmod(np.arange(len(curves)), len(COLOURS))[::-1])
    return [
        {"color": COLOURS[i], "marker": MARKERS[(i + j) % len(MARKERS)], "linestyle": STYLES[j], "markersize": 4}
        for i, j in zip(first, rest, strict=True)
    ]


def _draw_curve(
    ax: Axes,
    places: np.ndarray,
    rows: pd.DataFrame,
    z: float,
    bounds: tuple[float, float],
    style: dict[str, Any],
    joined: bool,
) -> Any:
    order = np.argsort(places)
    places = places[order]
    estimates, errors = rows[["estimate", "mc_error"]].to_numpy(float)[order].T
    lower, upper = np.clip([estimates - z * errors, estimates + z * errors], *bounds)
    if joined and np.isfinite(estimates).sum() > 1:
        ax.fill_between(places, lower, upper, color=style["color"], alpha=0.2, linewidth=0)
    else:
        ax.vlines(places, lower, upper, color=style["color"])
        style = style | {"linestyle": "none", "markersize": 6}
    return ax.plot(places, estimates, **style)[0]


def _finish(ax: Axes, result: Study, statistic: str, target: str, x: str) -> None:
    alpha = result._definition["alpha"]
    nominal = {"efficiency": 1, "coverage": 1 - alpha, "bias": 0, "variance_bias": 0}
    nominal |= dict.fromkeys(("f_size", "t_size", "f_power", "t_power"), alpha)
    if statistic in nominal:
        ax.axhline(nominal[statistic], **GUIDE)
    if statistic in POWERS:
        ax.set_ylim(0, 1.02)
    title = (TITLES | {"efficiency": f"efficiency relative to {result._definition['baseline']}"}).get(
        statistic, statistic
    )
    canvas.name_axes(ax, x.replace("_", " "), title + f" ({target})" * (target not in ("", "pairs")))
