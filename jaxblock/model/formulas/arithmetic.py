"""R's functions of numbers, with R's arguments. NumPy's would take a further column for `out` or `axis`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxblock.model.formulas.operators import as_logical, as_number

# A function is given only the rows that have all of its columns, so `na_rm` is accepted and has nothing to remove.


def _of_one(name: str, function: Callable[[Any], Any]) -> Callable[..., Any]:
    def call(x: Any, *more: Any) -> Any:
        if more:
            raise TypeError(f"{name}() takes one argument, and has {1 + len(more)}")
        return function(as_number(x))

    return call


def _of_all_values(function: Callable[[Any], Any]) -> Callable[..., Any]:
    def call(*values: Any, na_rm: bool = False) -> Any:
        return function(np.concatenate([np.ravel(as_number(each)) for each in values]))

    return call


def _row_by_row(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def call(*columns: Any, na_rm: bool = False) -> Any:
        return functools.reduce(function, map(as_number, columns))

    return call


def _flag(name: str, value: Any) -> None:
    if np.ndim(value):
        raise TypeError(f"{name}() takes one column. For a figure from several in each row, write the arithmetic out")


def _mean(x: Any, trim: float = 0, na_rm: bool = False) -> Any:
    _flag("mean", trim)
    values = np.sort(as_number(x))
    cut = int(len(values) * trim)
    return np.median(values) if trim >= 0.5 else values[cut : len(values) - cut].mean()


def _median(x: Any, na_rm: bool = False) -> Any:
    _flag("median", na_rm)
    return np.median(as_number(x))


def _variance(x: Any, y: Any = None, na_rm: bool = False) -> Any:
    return np.cov(as_number(x), as_number(x if y is None else y))[0, 1]


def _deviation(x: Any, na_rm: bool = False) -> Any:
    _flag("sd", na_rm)
    return np.sqrt(_variance(x))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False, names: bool = True) -> Any:
    return np.quantile(as_number(x), probs)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(as_number(x)) if base is None else np.log(as_number(x)) / np.log(base)


def _round(x: Any, digits: int = 0) -> Any:
    return np.round(as_number(x), digits)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(as_logical(test), yes, no)


def _combined(*values: Any) -> list[Any]:
    return [each for value in values for each in (value if np.ndim(value) else [value])]


_OF_ONE = {name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor", "trunc", "sin", "cos", "tan")}
_OF_ONE |= {
    name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log2", "log10", "log1p", "sinh", "cosh", "tanh")
}
_OF_ONE |= {name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")}
_OF_ONE |= {"ceiling": np.ceil, "logit": special.logit, "qlogis": special.logit, "plogis": special.expit}
_OF_ONE |= {"qnorm": special.ndtri, "pnorm": special.ndtr, "exp10": special.exp10, "length": np.size}

ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: _of_one(name, function) for name, function in _OF_ONE.items()},
    **{name: _of_all_values(getattr(np, name)) for name in ("min", "max", "sum", "prod")},
    "pmin": _row_by_row(np.minimum),
    "pmax": _row_by_row(np.maximum),
    "mean": _mean,
    "median": _median,
    "var": _variance,
    "sd": _deviation,
    "quantile": _quantile,
    "log": _log,
    "round": _round,
    "ifelse": _ifelse,
    "xor": lambda x, y: as_logical(x) != as_logical(y),
    "c": _combined,
}
