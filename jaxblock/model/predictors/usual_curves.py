"""The curves of agronomy, which find their own starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class UsualCurve(NamedTuple):
    arguments: tuple[str, ...]  # after x
    expression: str
    # For each argument in which it is not linear, the values to try, given the distinct values of x.
    candidates: dict[str, Callable[[np.ndarray], np.ndarray]]


def _within(x: np.ndarray) -> np.ndarray:
    """Between the doses, since a plateau that begins at one has no derivative there."""
    return x.min() + np.ptp(x) * np.linspace(0.013, 0.987, 40)


def _widths(x: np.ndarray) -> np.ndarray:
    return np.ptp(x) * np.outer([1, -1], np.geomspace(0.02, 1, 10)).ravel()


def _positive(x: np.ndarray) -> np.ndarray:
    return np.geomspace(x[x > 0].min(initial=x.max()) / 2, x.max(), 30)


USUAL_CURVES = {
    "linear_plateau": UsualCurve(("base", "slope", "join"), "base + slope * pmin(x, join)", {"join": _within}),
    "quadratic_plateau": UsualCurve(
        ("base", "top", "join"),
        "top + (base - top) * pmax(1 - x / join, 0) ** 2",
        {"join": lambda x: 1.5 * _within(x)},
    ),
    "asymptotic": UsualCurve(
        ("top", "base", "rate"),
        "top + (base - top) * exp(-exp(rate) * x)",
        {"rate": lambda x: np.log(np.geomspace(0.2, 30, 30) / np.ptp(x))},
    ),
    "logistic": UsualCurve(
        ("top", "middle", "width"), "top * plogis((x - middle) / width)", {"middle": _within, "width": _widths}
    ),
    "gompertz": UsualCurve(
        ("top", "middle", "width"), "top * exp(-exp((middle - x) / width))", {"middle": _within, "width": _widths}
    ),
    "log_logistic": UsualCurve(
        ("base", "limit", "ed50", "slope"),
        "limit + (base - limit) / (1 + (x / ed50) ** slope)",
        {"ed50": _positive, "slope": lambda x: np.geomspace(0.3, 10, 10)},
    ),
}
