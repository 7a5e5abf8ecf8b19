"""The functions that a formula may call, with R's names and meanings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxblock.model.formulas.arithmetic import ARITHMETIC
from jaxblock.model.formulas.operators import OPERATORS, as_number
from jaxblock.tables.frames import as_codes, rows_at


class Labels(NamedTuple):
    """Labels, with the order of their levels and their coding where the user chose those."""

    labels: pd.Series
    levels: Sequence[Any] | None = None
    contrasts: Any = None
    reference: Any = None  # a level to put first


def _factor(labels: Any, contrasts: Any = None, *, levels: Any = None, ordered: bool = False) -> Labels:
    known = labels if isinstance(labels, Labels) else Labels(pd.Series(labels))
    if isinstance(contrasts, list) and np.ndim(contrasts) == 1:  # the second argument of R's factor()
        contrasts, levels = None, contrasts
    if contrasts is None:
        contrasts = TRANSFORMS["contr"].poly if ordered else known.contrasts
    return known._replace(levels=known.levels if levels is None else list(levels), contrasts=contrasts)


def _ordered(labels: Any, levels: Any = None) -> Labels:
    return _factor(labels, levels=levels, ordered=True)


def _relevel(labels: Any, ref: Any) -> Labels:
    return _factor(labels)._replace(reference=ref)


def _interaction(*columns: Any, drop: bool = False, sep: str = ".") -> Labels:
    first, *others = (_as_text(_factor(column).labels) for column in columns)
    return Labels(first.str.cat(others, sep=sep))


def _as_text(column: Any) -> pd.Series:
    codes, levels = as_codes(_factor(column).labels)
    return pd.Series(levels.astype(str)[codes])


@stateful_transform
def _as_numeric(column: Any, _state: dict[str, Any]) -> pd.Series:
    """As in R, a factor gives the numbers of its levels, and text gives the numbers that it spells."""
    factor = _factor(column)
    if "levels" not in _state:
        spelt = pd.to_numeric(factor.labels.astype(object), errors="coerce").notna().all()
        is_categorical = isinstance(factor.labels.dtype, pd.CategoricalDtype)
        is_factor = isinstance(column, Labels) or is_categorical or not spelt
        # A level without rows keeps its number, unless factor() has made the levels anew.
        keeps_all = is_categorical and not isinstance(column, Labels)
        levels = factor.labels.cat.categories if keeps_all else as_codes(factor.labels)[1]
        _state["levels"] = (factor.levels or list(levels)) if is_factor else None
    if _state["levels"] is None:
        return pd.to_numeric(factor.labels).astype(float)
    codes = pd.Index(_state["levels"]).get_indexer(factor.labels)
    return pd.Series(np.where(codes < 0, np.nan, codes + 1))


@stateful_transform
def _b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
    **of_formulaic: Any,
) -> Any:
    options = {"include_intercept": intercept}
    if Boundary_knots is not None:
        options |= {"lower_bound": min(Boundary_knots), "upper_bound": max(Boundary_knots)}
    if knots is not None:  # which overrule df, as in R
        df, knots = None, sorted(np.atleast_1d(knots))
    return TRANSFORMS["bs"](x, df, knots, degree, _state=_state, **options | of_formulaic)


@stateful_transform
def _polynomial(x: Any, degree: int = 1, *more: Any, raw: bool = False, _state: Any = None) -> Any:
    if more or np.ndim(degree):
        raise TypeError("poly() takes one column and its degree. For two columns write poly(a, 2) * poly(b, 2)")
    return TRANSFORMS["poly"](as_number(x), degree, raw=raw, _state=_state)


def _lag(*_: Any, **__: Any) -> None:
    raise TypeError("lag() shifts nothing in R, and the rows have no order here. Make the earlier value a column")


@stateful_transform
def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """The cubic B-splines whose second derivatives vanish at the boundary knots. Beyond those they are lines."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        ends = np.sort((x.min(), x.max()) if Boundary_knots is None else Boundary_knots)
        if knots is None:
            count = max((df or 1) - 1 - intercept, 0)
            knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], np.linspace(0, 1, count + 2)[1:-1])
        _state["knots"] = np.sort([*np.repeat(ends, 4), *np.atleast_1d(knots)])
    sequence = _state["knots"]
    splines = BSpline(sequence, np.eye(len(sequence) - 4)[:, (0 if intercept else 1) :], 3)
    inside = np.clip(x, sequence[0], sequence[-1])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    natural = np.linalg.qr(splines(sequence[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    return dict(enumerate((basis @ natural).T, start=1))


def _checks(column: Any, *names: str) -> Labels:
    """A level for each check, and one for all other entries."""
    labels = pd.Series("(new)", range(len(column)), object).where(pd.notna(np.asarray(column)))
    for name in names:
        labels[rows_at(column, [name], strict=False)] = name
    return Labels(labels, reference="(new)")


FUNCTIONS = {
    "checks": _checks,
    **TRANSFORMS,
    **ARITHMETIC,
    **OPERATORS,
    "bs": _b_spline,
    "poly": _polynomial,
    "lag": _lag,
    "at": lambda column, *levels: 1.0 * rows_at(column, levels, strict=False),
    "offset": lambda x: x,
    "ns": _natural_spline,
    "C": _factor,
    "ordered": _ordered,
    "as_ordered": _ordered,
    "relevel": _relevel,
    "interaction": _interaction,
    "as_numeric": _as_numeric,
    "as_double": _as_numeric,
    "as_integer": stateful_transform(lambda column, _state: np.trunc(_as_numeric(column, _state=_state))),
    "as_character": _as_text,
}
