"""Where the parameters of a curve start: at the least-squares curve that is the same for all plots."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.families.curves import Curve, evaluated
from jaxblock.core.linalg.inverses import independent
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.formulas.coding import Coding, as_columns
from jaxblock.model.formulas.terms import Formula
from jaxblock.model.predictors.usual_curves import USUAL_CURVES
from jaxblock.tables.frames import row_name

MOST_PLOTS = 2000  # that the search among candidates looks at
STEP = 1e-6  # of a parameter, as a share of its size


def split_start(start: Any, nonlinear: Any) -> tuple[Any, dict[str, Any] | None]:
    """The user's `start`, less the parameters of the curve; and those. A coefficient's name serves too."""
    if not (isinstance(nonlinear, Mapping) and isinstance(start, Mapping | pd.Series)):
        return start, None
    named = dict(start)
    of_curve = {name: named.pop(key) for name in nonlinear for key in (f"{name}[Intercept]", name) if key in named}
    return named or None, of_curve


@np.errstate(all="ignore")
def curve_start(
    formula: Formula, given: Mapping[str, Any], columns: np.ndarray, target: np.ndarray, rows: pd.DataFrame
) -> list[np.ndarray]:
    """The starts that are worth a try, the best first. `target` is on the scale of the link; NaN with no response."""
    curve = formula.predictors.curve
    assert curve is not None
    for name, value in given.items():
        if isinstance(value, bool) or not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise JaxblockError(f"{name} cannot start at {value!r}. Give a number.")
    start = np.array([given.get(name, np.nan) for name in curve.parameters], float)
    has_response = np.isfinite(target).all()
    if np.isnan(start).any() and has_response:
        chosen = np.unique(np.linspace(0, len(target) - 1, MOST_PLOTS).astype(int))
        start = _self_start(formula, curve, start, columns[chosen], target[chosen])
    if lacking := list(itertools.compress(curve.parameters, np.isnan(start))):
        raise JaxblockError(
            f"The curve needs a start for {listing(lacking)}, as in ⟦start={{{lacking[0]!r}: 1}}⟧. Given a response, "
            f"these find their own: {listing(USUAL_CURVES)}."
        )
    is_finite = np.isfinite(curve(start, columns) + _slopes(curve, start, columns).sum(1))
    if not is_finite.all():
        named = listing(f"{name} = {value:g}" for name, value in zip(curve.parameters, start, strict=True))
        raise JaxblockError(
            f"At {named} the curve or its slope is not finite in {row_name(rows, int(is_finite.argmin()))}. Give other "
            "values in ⟦start=⟧."
        )
    return [_least_squares(curve, start, columns, target), start] if has_response else [start]


def _self_start(
    formula: Formula, curve: Curve, start: np.ndarray, columns: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """The best of a grid of the parameters in which the curve is not linear. Least squares gives the others."""
    grids, linear = {}, []
    for name, (x, *arguments) in formula.usual_curves:
        doses = np.unique(evaluated(x, start, columns))
        for argument, node in zip(USUAL_CURVES[name].arguments, arguments, strict=True):
            if node[0] != "parameter" or not np.isnan(start[node[1]]) or not np.ptp(doses) > 0:
                continue
            if argument in USUAL_CURVES[name].candidates:
                grids[node[1]] = USUAL_CURVES[name].candidates[argument](doses)
            else:
                linear.append(node[1])
    best, least = start.copy(), np.inf
    if np.isnan(np.delete(start, [*grids, *linear])).any():
        best[[*grids, *linear]] = 0  # the others are what the user must give
        return best
    for values in itertools.product(*grids.values()):
        point = start.copy()
        point[list(grids)], point[linear] = values, 0
        rest = curve(point, columns)
        basis = (curve(point + np.eye(len(point))[linear, None], columns) - rest).T
        if not (np.isfinite(basis).all() and np.isfinite(rest).all()):
            continue
        point[linear] = np.linalg.lstsq(basis, target - rest)[0]
        if (squares := ((target - curve(point, columns)) ** 2).sum()) < least:
            best, least = point, squares
    return best


def _slopes(curve: Curve, point: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(plots, parameters)."""
    steps = np.diag(STEP * np.where(point == 0, 1, np.abs(point)))
    above, below = (curve(point + side * steps[:, None], columns) for side in (1, -1))
    return np.broadcast_to(above - below, (len(point), len(columns))).T / (2 * steps.diagonal())


def _least_squares(curve: Curve, point: np.ndarray, columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """By Gauss-Newton steps, each as long as gains most."""
    lengths = 0.5 ** np.arange(12)
    for _ in range(30):
        slopes, gaps = _slopes(curve, point, columns), target - curve(point, columns)
        if not np.isfinite(slopes).all():
            break
        sizes = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        tried = point + lengths[:, None] * np.linalg.lstsq(slopes / sizes, gaps, 1e-8)[0] / sizes
        squares = np.nan_to_num(((target - curve(tried[:, None], columns)) ** 2).sum(1), nan=np.inf)
        if not squares.min() < (1 - 1e-5) * (gaps @ gaps):
            break
        point = tried[squares.argmin()]
    return point


@np.errstate(all="ignore")
def identified(
    starts: list[np.ndarray], curve: Curve, columns: np.ndarray, codings: Mapping[str, Coding], present: np.ndarray
) -> np.ndarray:
    """The first start at which the curve tells its fixed effects apart, as far as their own terms do."""
    matrices = [
        np.concatenate([np.zeros((len(present), 0)), *map(as_columns, codings[name].effects)], 1)[present]
        for name in curve.parameters
    ]
    is_own = (
        np.concatenate([independent(each.T @ each, (each**2).sum(0)) if each.size else [] for each in matrices]) > 0
    )
    names = np.array([f"{name}[{each}]" for name in curve.parameters for each in codings[name].column_names()])[is_own]
    for start in starts:
        slopes = np.nan_to_num(_slopes(curve, start, columns), posinf=0, neginf=0)
        tangents = np.concatenate([each * own[:, None] for each, own in zip(matrices, slopes.T, strict=True)], 1)[
            :, is_own
        ]
        distinct = independent(tangents.T @ tangents, (tangents**2).sum(0))
        if distinct.all():
            return start
    raise JaxblockError(
        f"The data cannot tell {listing(names[~distinct])} from the curve's other parameters: it changes the curve as "
        "they do, or not at all. Drop a parameter or a term, add doses, or give other values in ⟦start=⟧."
    )
