"""Adjusted means, a row each, with their intervals and letters."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.estimands import estimands
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.letters import letter_display
from jaxblock.analysis.fixed.means import Names
from jaxblock.errors import JaxblockError
from jaxblock.plots import canvas
from jaxblock.plots.canvas import BLUE, GREY, LITERAL, SMALL, Axes
from jaxblock.tables.frames import doses_of

MOST_NAMED = 80  # a new figure grows to name this many means
LEAST_ROW = 6  # points that a name needs
LEADERS = 10  # listed when the rest cannot be named


def means(
    fit: Fit,
    term: Names,
    by: Names | None = None,
    *,
    letters: bool | str | None = None,
    sort: bool = True,
    top: int | None = None,
    ddf: str | None = None,
    level: float = 0.95,
    at: At = None,
    scale: str = "link",
    ax: Axes | None = None,
) -> Axes:
    """The table of `Fit.means`, whose arguments these are. Means too many for the axes are numbered, not named.

    Parameters
    ----------
    fit
        The result of `jb.fit`.
    term
        A fixed factor, or a combination such as "gen:nitro".
    by
        Other fixed factors, within whose levels the results are given.
    letters
        True for Tukey's, another adjustment, or False. By default Tukey's, if the means can be named.
    sort
        Highest first, or if False in the order of the levels. Doses and times always keep their order.
    top
        Draws only so many of the highest means, for each level of `by`. Tests still allow for all of them.
    ddf
        As for `Fit.means`.
    level
        Of the confidence limits.
    at
        Values of covariates, such as {"dose": 10}. A list is averaged over. By default each is at its mean.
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
        As `Fit.means` does.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
    >>> ax = jb.plots.means(fit, "gen")
    """
    canvas.require(fit, Fit, "jb.fit")
    canvas.require_count("top", top)
    found = estimands(fit._analysis, term, by, at)
    sort = sort and all(doses_of(name, found.labels[name].unique()) is None for name in found.compared)
    families = found.groups()
    heading_rows = len(families) if found.by else 0
    rows = sum(len(family[:top]) for family in families) + heading_rows
    room = MOST_NAMED if ax is None else canvas.size_in_points(canvas.axes(ax))[1] / LEAST_ROW
    named = bool(rows <= room) or (ax is None and bool(letters or top))
    if letters and not named:
        raise JaxblockError(f"These axes have no room for {rows} rows of letters. Give ⟦top=⟧, or taller axes.")
    letters = (named and found.functions.random is None) if letters is None else letters
    table = fit.means(term, by, ddf=ddf, level=level, at=at, letters=letters, scale=scale)
    table["estimate"] = table["estimate"].where(np.isfinite(table["estimate"]))
    if table["estimate"].isna().all():
        raise JaxblockError(f"No mean can be drawn: {table['note'].iloc[0]}. See fit.means.")
    total = len(table)
    table = table.drop(columns=found.labels.columns)
    table["name"] = _joined(found.labels[found.compared])
    groups = [_chosen(table.iloc[family], sort, top, bool(letters)) for family in families]
    headings = [", ".join(f"{name} {found.labels[name].iloc[each[0]]}" for name in found.by) for each in families]
    shown = pd.concat(groups)
    if ax is None:
        text = shown["name"].str.len().max()
        text += shown["letters"].str.len().max() if letters else 0
        row_height = 0.25 if rows < 16 else 0.17
        inches = (5 + 0.07 * text, 1.3 + rows * row_height) if named else (6.5, 5)
        ax = canvas.axes(None, inches)
    font = min(9, 0.85 * canvas.size_in_points(ax)[1] / rows)
    ticks: list[int] = []
    start = 1
    for group, heading in zip(groups, headings, strict=True):
        if heading:
            _heading(ax, heading, start, font if named else SMALL, ruled=start > 1)
        y = start + bool(heading) + np.arange(len(group))
        _draw_rows(ax, group, y, font if named else None)
        ticks = [*ticks, *y]
        start = y[-1] + 1
    margin = 0.6 if named else 0.02 * rows
    ax.set_ylim(rows + margin, 1 - margin)
    compared = ":".join(found.compared)
    if named:
        ax.set_yticks(ticks, shown["name"].tolist(), fontsize=font, **LITERAL)
    elif found.by:
        ax.set_yticks([])
    else:
        ranks = [each for each in ax.get_yticks() if rows / 20 < each <= rows and each % 1 == 0]
        ax.set_yticks([1, *ranks])
        _list_leaders(ax, shown)
    order = "" if named else ", by rank" if sort else ", in the order of its levels"
    canvas.name_axes(ax, f"{canvas.scaled_name(fit, scale)}: mean and {100 * level:g}% interval", compared + order)
    ax.grid(axis="x", color="#E5E5E5")
    ax.set_axisbelow(True)
    unknown = table["estimate"].isna().sum()
    adjustment = "Tukey" if letters is True else str(letters).capitalize()
    adjustment = "unadjusted" if letters == "none" else adjustment
    notes = [
        f"The highest {len(shown)} of {total}" * (len(shown) < total),
        f"{unknown} not estimable" * bool(unknown and (top or not named)),
        f"Shared letter: no significant difference ({adjustment}, {100 * (1 - level):g}%)" * bool(letters),
    ]
    canvas.caption(ax, notes)
    return ax


def _joined(labels: pd.DataFrame) -> list[str]:
    return [":".join(map(str, row)) for row in labels.itertuples(index=False)]


def _chosen(family: pd.DataFrame, sort: bool, top: int | None, letters: bool) -> pd.DataFrame:
    ranked = family.sort_values("estimate", ascending=False, kind="stable").iloc[:top]
    if letters:
        ranked = ranked.assign(letters=_aligned(ranked["letters"].tolist(), afresh=len(ranked) < len(family)))
    return ranked if sort else ranked.sort_index()


def _aligned(letters: list[str], afresh: bool) -> list[str]:
    """Each letter in a column of its own. `afresh` says the same with as few letters as these means need."""
    sets = [re.findall(r"[A-Za-z]\d*", each) for each in letters]
    if afresh:
        known = [set(each) for each in sets if each]
        alike = np.array([not one.isdisjoint(other) for one, other in itertools.product(known, repeat=2)], bool)
        fewer = letter_display(alike.reshape(len(known), len(known)))
        return _aligned(fewer + [""] * (len(sets) - len(known)), afresh=False)
    used = {letter for each in sets for letter in each}
    columns = sorted(used, key=lambda each: (each[1:], each[0].swapcase()))

    def aligned(own: Any) -> str:
        cells = [letter if letter in own else " " * len(letter) for letter in columns]
        return "".join(cells)

    return [aligned(each).rstrip() for each in sets]


def _heading(ax: Axes, text: str, y: int, font: float, ruled: bool) -> None:
    if ruled:
        ax.axhline(y - 0.5, color=GREY, linewidth=0.5)
    place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "top"}
    ax.annotate(text, (0, y - 0.5), (4, -3), fontsize=font, fontweight="bold", **place, **LITERAL)


def _draw_rows(ax: Axes, group: pd.DataFrame, y: np.ndarray, font: float | None) -> None:
    """Without a `font` the rows are too close for text."""
    known = group["estimate"].notna().to_numpy()
    rows = group[known]
    width = 1.4 if font else 1
    ax.hlines(y[known], rows["lower"], rows["upper"], color=BLUE if font else "#A6CEE8", linewidth=width)
    ax.scatter(rows["estimate"], y[known], s=0.35 * font**2 if font else 4, color=BLUE, linewidths=0, zorder=3)
    if font is None:
        return
    style: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "va": "center", "fontsize": font, **LITERAL}
    for height in y[~known]:
        ax.annotate("not estimable", (0.5, height), ha="center", color=GREY, fontstyle="italic", **style)
    for height, text in zip(y[known], rows.get("letters", ()), strict=False):
        ax.annotate(text, (1, height), (5, 0), textcoords="offset points", family="monospace", **style)


def _list_leaders(ax: Axes, table: pd.DataFrame) -> None:
    count = int(np.clip(canvas.size_in_points(ax)[1] / 28, 1, LEADERS))
    names = table.dropna(subset="estimate").nlargest(count, "estimate")["name"]
    text = "\n".join(["Highest", *(f"{rank}. {name}" for rank, name in enumerate(names, 1))])
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 2}
    ax.text(0.02, 0.98, text, transform=ax.transAxes, va="top", fontsize=SMALL, bbox=box, **LITERAL)
