"""The arguments of `study`, checked and crossed into cells."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxblock import layouts
from jaxblock.errors import JaxblockError, listing, marked, unknown_name
from jaxblock.layouts.arguments import listed
from jaxblock.tables.frames import positions_among

Label = str | int | float


@dataclass(frozen=True, eq=False)
class Layout:
    """A field book as level codes."""

    name: Label
    treatments: pd.Index
    treatment: np.ndarray
    replicate: np.ndarray
    blocks: dict[str, np.ndarray]  # "block", or "row" and "col", whatever the columns are called

    @property
    def variance_names(self) -> tuple[str, ...]:
        return (*self.blocks, "residual")

    @property
    def draw_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the effects of each term, and of the residuals."""
        return {term: (int(codes.max()) + 1, 1) for term, codes in self.blocks.items()} | {
            "residual": self.treatment.shape
        }

    @property
    def random_treatments(self) -> tuple[int, ...]:
        """The random terms of the true model that are the treatments' effects."""
        return ()

    def params(self, variances: dict[str, float]) -> np.ndarray:
        """These variances, checked, as the parameters of the true model."""
        for term, value in variances.items():
            number(f"The {term} variance", value, 0)
        if variances["residual"] == 0:
            raise JaxblockError("The residual variance is 0, which leaves nothing to estimate. Give a positive one.")
        return np.array(list(variances.values()))

    def by_treatment(self, given: Any, what: str) -> np.ndarray:
        """A number for each treatment, from a list in their order, or by name with 0 for the others."""
        if not isinstance(given, Mapping | pd.Series):
            values = listed(what, given, "a list with a number for each treatment, or a dict by treatment")
            if len(values) != len(self.treatments):
                raise JaxblockError(
                    f"{what} has {len(values)} values, and layout {self.name!r} has {len(self.treatments)} treatments. "
                    "Give one for each, or a dict by treatment."
                )
            return np.array([number(what, each) for each in values])
        result = np.zeros(len(self.treatments))
        for label, value in given.items():
            (position,) = positions_among(self.treatments, [label])
            if position < 0:
                raise unknown_name(f"treatment of layout {self.name!r} called", label, self.treatments)
            result[position] += number(what, value)
        return result


class Cell(NamedTuple):
    """One set of replicates. Every estimator and every set of effects is judged on it."""

    layout: Layout
    variances: dict[str, float]
    missing: float


def number(what: str, value: Any, least: float = -math.inf, below: float = math.inf) -> float:
    real = isinstance(value, numbers.Real) or (np.shape(value) == () and getattr(value, "dtype", bool) in ("f4", "f8"))
    if isinstance(value, bool) or not real or not (math.isfinite(value) and least <= float(value) < below):
        span = f" from {least:g}" * (least > -math.inf) + f", below {below:g}" * (below < math.inf)
        raise JaxblockError(f"{what} holds {value!r}, where a finite number{span} is needed.")
    return float(value)


def several(what: str, given: Any) -> list:
    """One value or a list of them, as a list."""
    values = listed(what, given, "a value or a list of values") if pd.api.types.is_list_like(given) else [given]
    return distinct(what, values)


def distinct(what: str, values: list) -> list:
    if not values:
        raise JaxblockError(f"{what} is empty. Give at least one.")
    seen = [repr(each) for each in values]
    if len(set(seen)) < len(seen):
        raise JaxblockError(f"{what} holds {max(seen, key=seen.count)} more than once. Give each once.")
    return values


def _labels(what: str, named: Mapping) -> list[Label]:
    """Keys as they are stored: numbers stay numbers, so that they can be an axis of a plot."""
    plain = (key.item() if isinstance(key, np.generic) else key for key in named)
    labels = [key if isinstance(key, int | float) and math.isfinite(key) else str(key) for key in plain]
    return distinct(what, labels)


def named_tables(given: Any) -> dict[Label, Any]:
    def is_table(each: Any) -> bool:
        return hasattr(each, "columns") or isinstance(each, Mapping)

    if isinstance(given, list | tuple):
        given = dict(enumerate(given, 1))
    elif not (isinstance(given, Mapping) and all(map(is_table, given.values()))):
        given = {"layout": given}
    return dict(zip(_labels("layouts", given), given.values(), strict=True))


def block_layout(name: Label, table: Any, roles: dict[str, Any]) -> Layout:
    if isinstance(roles["replicate"], numbers.Number):
        raise JaxblockError(
            "⟦replicate=⟧ names the column of replicates. The number of simulated trials is ⟦replicates=⟧."
        )
    try:
        found = layouts.evaluate(table, **roles)
    except JaxblockError as error:
        raise JaxblockError(f"Layout {name!r}: {marked(error)}") from None
    if found._dropped:
        raise JaxblockError(f"Layout {name!r} has {found._dropped} plots that lack a label. Label or remove them.")
    terms = ("block",) if len(found._blocks) == 1 else ("row", "col")
    blocks = dict(zip(terms, found._blocks.values(), strict=True))
    return Layout(name, found._names, found._treatment, found._replicate, blocks)


def read_cells(books: Sequence[Layout], variances: Any, missing: Any) -> list[Cell]:
    rates = distinct("missing", [number("missing", each, 0, 1) for each in several("missing", missing)])
    grids = [variances] if isinstance(variances, Mapping | pd.Series) else variances
    are_named = isinstance(grids, list | tuple) and all(isinstance(each, Mapping | pd.Series) for each in grids)
    if not are_named:
        raise JaxblockError(
            'Give variances by name, as in {"block": [0.5, 2], "residual": 1}, or a list of such dicts.'
        )
    by_name = {book.name: book for book in books}
    points: dict[Label, list[dict[str, float]]] = {name: [] for name in by_name}
    for grid in map(dict, grids):
        names = several("layout", grid.pop("layout", list(by_name)))
        for name in names:
            if name not in list(by_name):
                raise unknown_name("layout", name, by_name)
        known = dict.fromkeys(term for name in names for term in by_name[name].variance_names)
        for term in grid:
            if term not in known:
                raise unknown_name("variance", term, known)
        for name in names:
            points[name] += _crossed(by_name[name], grid)
    return [
        Cell(book, point, rate)
        for book in books
        for point in distinct(f"variances for layout {book.name!r}", points[book.name])
        for rate in rates
    ]


def _crossed(layout: Layout, grid: dict[str, Any]) -> list[dict[str, float]]:
    terms = layout.variance_names
    if lacking := [term for term in terms if term not in grid]:
        raise JaxblockError(f"Layout {layout.name!r} needs a variance for {listing(lacking)}. Add it to variances.")
    axes = [[number(f"The {term} variance", each) for each in several(term, grid[term])] for term in terms]
    points = [dict(zip(terms, values, strict=True)) for values in itertools.product(*axes)]
    for point in points:
        layout.params(point)
    return points


def read_effects(layout: Layout, effects: Any) -> tuple[list[Label], np.ndarray]:
    """The label of each set of true effects, and the effects (sets, treatments)."""
    if isinstance(effects, pd.Series):
        raise JaxblockError('Give a set of effects a name, as in ⟦effects={"expected": series}⟧.')
    if isinstance(effects, Mapping):
        rows = [layout.by_treatment(each, f"effects[{name!r}]") for name, each in effects.items()]
        return _labels("effects", effects), np.array(rows)
    sizes = distinct("effects", [number("effects", each) for each in several("effects", effects)])
    return sizes, np.outer(sizes, np.arange(len(layout.treatments)) == len(layout.treatments) - 1)


def read_contrasts(layout: Layout, contrasts: Any) -> dict[str, np.ndarray]:
    result = {}
    for name, given in named("contrasts", contrasts, "weights", ["pairs"]).items():
        result[name] = weights = layout.by_treatment(given, f"contrasts[{name!r}]")
        tolerance = 1e-9 * np.abs(weights).sum()
        if not weights.any() or abs(weights.sum()) > tolerance:
            raise JaxblockError(f"The weights of the contrast {name!r} must add up to 0, and not all be 0.")
    return result


def named(what: str, given: Any, values: str, taken: Sequence[str]) -> dict[str, Any]:
    """An optional dict, whose keys will be labels in the results."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise JaxblockError(f"{what} must be a dict from names to {values}.")
    if clashes := [name for name in given if name in taken]:
        raise JaxblockError(f"The results already use the name {listing(clashes)}. Choose another in {what}.")
    return dict(given)
