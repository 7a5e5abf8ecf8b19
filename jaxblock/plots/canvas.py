"""Axes, colours and literal text. Matplotlib loads on first drawing, so the package imports without it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxblock.analysis.fit import Fit
from jaxblock.errors import JaxblockError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

# Okabe and Ito's colours, which stay distinct under colour blindness, without their pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION, GREY = COLOURS[0], COLOURS[1], "#666666"
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
SMALL = 8  # points
# Users' labels are never mathtext or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1}


def new_axes(size: tuple[float, float], rows: int = 1, columns: int = 1) -> np.ndarray:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise JaxblockError("Plots need the plot extra. Install it with: pip install matplotlib") from error
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """The caller's axes, or those of a new figure of that size in inches."""
    if ax is None:
        return new_axes(size)[0]
    if not hasattr(ax, "transData"):
        raise JaxblockError(
            f"ax must be one matplotlib Axes, not a {type(ax).__name__}. Leave it out for a new figure."
        )
    return ax


def require(given: Any, kind: type, maker: str) -> None:
    if not isinstance(given, kind):
        hint = " Pass its .fit." if isinstance(getattr(given, "fit", None), kind) else ""
        raise JaxblockError(f"This plot needs the result of {maker}, not a {type(given).__name__}.{hint}")


def require_count(name: str, given: Any, least: int = 1) -> None:
    if given is not None and (isinstance(given, bool) or not isinstance(given, int | np.integer) or given < least):
        raise JaxblockError(f"{name} must be a whole number, {least} or more, not {given!r}.")


def response_name(fit: Fit) -> str:
    response = fit._analysis.specification.formula.response
    return "y" if response is None else response.column or response.name


def scaled_name(fit: Fit, scale: str) -> str:
    """Of the response, as its means are given."""
    name = response_name(fit)
    if scale == "link" and fit.link != "identity":
        return f"{fit.link} of {name}"
    return f"{name}, transformed back" if scale == "response" and fit.link == "identity" else name


def size_in_points(ax: Axes) -> np.ndarray:
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def name_axes(ax: Axes, x: object, y: object) -> None:
    ax.set_xlabel(str(x), **LITERAL)
    ax.set_ylabel(str(y), **LITERAL)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def caption(ax: Axes, lines: Iterable[str]) -> None:
    """Small print above the axes. It takes the right-hand title, and leaves the others to the caller."""
    ax.set_title("\n".join(filter(None, lines)), loc="right", fontsize=SMALL, color=GREY, **LITERAL)


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], title: str | None = None, **placing: Any) -> None:
    # Matplotlib leaves out labels that begin with an underscore, so the real ones go in afterwards.
    box = ax.legend(handles, ["-"] * len(labels), title=title, fontsize=SMALL, title_fontsize=SMALL, **placing)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
    box.get_title().set(**LITERAL)


def colour_bar(ax: Axes, mesh: Any, label: str) -> None:
    ax.figure.colorbar(mesh, ax=ax, fraction=0.05, pad=0.02).set_label(label, **LITERAL)


def dot_area(count: int) -> float:
    """In square points: smaller in a crowd."""
    return float(np.clip(260 / np.sqrt(max(count, 1)), 3, 32))


def name_points(ax: Axes, points: np.ndarray, names: Sequence[str], sides: Iterable[int]) -> None:
    """Names beside points, to the left (-1) or right (1) if there is room, each moved clear of the others."""
    ax.autoscale_view()
    size = size_in_points(ax)
    places = ax.transLimits.transform(points) * size
    taken = [(x, x, y) for x, y in places]  # each from left to right, at a height
    for point, (x, y), name, side in zip(points, places, names, sides, strict=True):
        width = 0.62 * SMALL * len(name) + 7
        if not 0 <= x + side * width <= size[0]:
            side = 1 if x < size[0] / 2 else -1
        left, right = sorted((x + side * 3, x + side * width))
        near = [height for start, end, height in taken if start < right and left < end]
        shifts = sorted((SMALL + 2) * np.arange(-12, 13), key=lambda each: abs(each + side))
        inside = (s for s in shifts if 4 < y + s < size[1] - 4)
        free = (s for s in inside if all(abs(y + s - each) > SMALL for each in near))
        shift = next(free, 0)
        taken.append((left, right, y + shift))
        leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "relpos": (int(side < 0), 0.5)}
        ax.annotate(
            name,
            tuple(point),
            (7 * side, shift),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=SMALL,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.6, "pad": 0.3},
            arrowprops=leader if shift else None,
            **LITERAL,
        ).set_in_layout(False)
