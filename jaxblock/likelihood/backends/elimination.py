"""Laying out a design for the bordered and general backends: what is eliminated in groups, and what is the border."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxblock.covariance.terms import Covariance
from jaxblock.likelihood.backends.bordered import Bordered, Bucket
from jaxblock.likelihood.backends.buckets import Members, into_buckets
from jaxblock.likelihood.backends.general import General, Plots
from jaxblock.linalg.effects import Effect, spans
from jaxblock.linalg.least_squares import LeastSquares
from jaxblock.memory import require_memory

# Rough nanoseconds for one evaluation with its gradient. Only their ratios matter.
INVERSE, PRODUCT, SCATTER = 0.1, 0.1, 8.0
BYTES_PER_ELEMENT = 100  # of `evaluation_size`: values, their gradients and the compiler's temporaries


def _columns(effects: Sequence[Effect], starts: Sequence[int], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns (n, k) of each row's entries, -1 for none, and the entries."""
    columns, entries = [np.zeros((rows, 0), np.int64)], [np.zeros((rows, 0))]
    for effect, start in zip(effects, starts, strict=True):
        used = effect.codes[:, None] >= 0
        columns.append(np.where(used, start + effect.codes[:, None] * effect.width + np.arange(effect.width), -1))
        entries.append(used * (1.0 if effect.values is None else effect.values))
    return np.concatenate(columns, 1), np.concatenate(entries, 1)


def _border_columns(effects: Sequence[Effect], in_border: Sequence[bool]) -> tuple[np.ndarray, np.ndarray, int]:
    border = list(itertools.compress(effects, in_border))
    starts = [span.start for span in spans(border)]
    return *_columns(border, starts, len(effects[0].codes)), sum(effect.size for effect in border)


def _is_nested(effect: Effect, groups: np.ndarray) -> bool:
    used = effect.codes >= 0
    home = np.zeros(effect.levels, groups.dtype)
    home[effect.codes[used]] = groups[used]
    return bool((home[effect.codes[used]] == groups[used]).all())


def _join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The finest grouping in which both are nested."""
    from scipy.sparse import coo_array, csgraph

    size = int(first.max()) + int(second.max()) + 2
    links = coo_array((np.ones(len(first), bool), (first, second + first.max() + 1)), (size, size))
    return csgraph.connected_components(links, directed=False)[1][first]


def _group_cost(border: int, count: np.ndarray, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The cheaper of updating only the border columns that a group reaches, and all of them by one product."""
    own = 300 * (size > 1) + 30 * size**2 + INVERSE * size**3
    return count * (own + np.minimum(*_update_costs(border, size, reach)))


def _update_costs(border: int, size: np.ndarray, reach: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    def dense(width: np.ndarray | int) -> np.ndarray:
        return size * width * (3 * SCATTER + PRODUCT * (size + width))

    return dense(reach) + SCATTER * reach**2, dense(border)


@dataclass
class _Plan:
    groups: np.ndarray
    in_border: tuple[bool, ...]
    own: Members
    touched: Members
    buckets: list[np.ndarray]
    cost: float


def _plan(effects: Sequence[Effect], groups: np.ndarray, in_border: tuple[bool, ...]) -> _Plan:
    count = int(groups.max()) + 1
    reached, _, border = _border_columns(effects, in_border)
    own, touched = Members(groups, _own_columns(effects, in_border)[0], count), Members(groups, reached, count)
    used = np.flatnonzero(own.sizes)
    buckets: list[np.ndarray] = []
    cost = 0.0
    if len(used):
        buckets, cost = into_buckets(own.sizes[used], touched.sizes[used], lambda *shape: _group_cost(border, *shape))
    return _Plan(groups, in_border, own, touched, [used[each] for each in buckets], cost + INVERSE * border**3)


def _own_columns(effects: Sequence[Effect], in_border: Sequence[bool]) -> tuple[np.ndarray, np.ndarray]:
    own = [index for index, crosses in enumerate(in_border) if not crosses]
    return _columns([effects[i] for i in own], [spans(effects)[i].start for i in own], len(effects[0].codes))


def _best_plan(effects: Sequence[Effect], separable: Sequence[bool], present: np.ndarray) -> _Plan:
    factors = sorted(itertools.compress(effects, separable), key=lambda effect: -effect.size)
    groupings = [effect.codes + 1 for effect in factors]
    groupings += [_join(*pair) for pair in itertools.combinations(groupings[:3], 2)]
    options = {(True,) * len(effects): np.zeros(len(present), np.int32)}
    for groups in groupings:
        if len(np.unique(groups[present])) > 1:
            nested = (can and _is_nested(effect, groups) for effect, can in zip(effects, separable, strict=True))
            options.setdefault(tuple(not each for each in nested), groups)
    best = None
    for in_border in sorted(options, key=lambda mask: sum(e.size for e in itertools.compress(effects, mask))):
        border = sum(effect.size for effect in itertools.compress(effects, in_border))
        if best is None or INVERSE * border**3 < best.cost:
            plan = _plan(effects, np.where(present, options[in_border], -1), in_border)
            best = plan if best is None or plan.cost < best.cost else best
    assert best is not None
    return best


def bordered(least_squares: LeastSquares, covariance: Covariance, log_gram: np.ndarray) -> Bordered:
    effects, fixed = least_squares.effects + covariance.effects, len(least_squares.pivots)
    separable = [e.values is None for e in least_squares.effects] + [t.independent_levels for t in covariance.terms]
    plan = _best_plan(effects, separable, least_squares.weights > 0)
    reached, border_entries, border = _border_columns(effects, plan.in_border)
    own_entries = _own_columns(effects, plan.in_border)[1]
    width, elements, shapes = own_entries.shape[1] + reached.shape[1], border**2, []
    for groups in plan.buckets:
        size, reach = plan.own.sizes[groups].max(), max(plan.touched.sizes[groups].max(), 1)
        sparse = bool(np.less(*_update_costs(border, size, reach))) and plan.touched.sizes[groups].max() > 0
        shapes.append((int(size), int(reach if sparse else border), sparse))
        elements += len(groups) * (size * (size + shapes[-1][1]) + sparse * reach**2 / 3)
    _require(elements + len(reached) * width**2 / 3, border, plan.in_border, least_squares, covariance)
    count = len(plan.own.sizes) + 1  # the last stands for rows that are left out
    starts, orders, reaches, everything = (np.zeros(count, np.int64) for _ in range(4))
    buckets, end, total = [], 0, sum(effect.size for effect in effects)
    for groups, (size, reach, sparse) in zip(plan.buckets, shapes, strict=True):
        starts[groups] = end + np.arange(len(groups)) * size * (size + reach)
        orders[groups], reaches[groups], everything[groups] = size, reach, not sparse
        end += len(groups) * size * (size + reach)
        columns = plan.own.table(groups, total)
        touched = plan.touched.table(groups, border) if sparse else None
        entries = _prior_entries(columns, fixed, covariance)
        buckets.append(Bucket(columns, touched, entries, reach, int((columns < fixed).sum(1).max())))
    order, reached = orders[plan.groups, None], np.maximum(reached, 0)
    places = order + np.where(everything[plan.groups, None], reached, plan.touched.places)
    row_starts = starts[plan.groups, None] + plan.own.places * (order + reaches[plan.groups, None])
    indices = (np.concatenate([plan.own.places, places], 1), row_starts, reached)
    return Bordered(
        *(least_squares, covariance, log_gram, np.array(True), plan.in_border, tuple(buckets)),
        np.concatenate([own_entries, border_entries], 1),
        *(each.astype(np.int32) for each in indices),
    )


def _prior_entries(columns: np.ndarray, fixed: int, covariance: Covariance) -> np.ndarray:
    """Where G̃ of these columns stands in the list of the fixed columns' flags and the terms' blocks."""
    widths = np.concatenate([np.ones(fixed, int), *(np.full(e.size, e.width) for e in covariance.effects), [1]])
    within = np.concatenate([np.zeros(fixed, int), *(np.arange(e.size) % e.width for e in covariance.effects), [0]])
    row_starts = np.cumsum(widths) - widths
    if (widths[columns] == 1).all():
        return row_starts[columns].astype(np.int32)
    levels = columns - within[columns]
    entries = row_starts[columns][:, :, None] + within[columns][:, None, :]
    return np.where(levels[:, :, None] == levels[:, None, :], entries, row_starts[-1]).astype(np.int32)


def general(least_squares: LeastSquares, covariance: Covariance, log_gram: np.ndarray) -> General:
    residual, present = covariance.residual, least_squares.weights > 0
    groups = np.where(present, 0 if residual.blocks is None else residual.blocks, -1)
    count, effects = int(groups.max()) + 1, least_squares.effects + covariance.effects
    crossing = [count > 1 and not (t.independent_levels and _is_nested(t.effect, groups)) for t in covariance.terms]
    in_border = (*[True] * len(least_squares.effects), *crossing)
    reached, entries, border = _border_columns(effects, in_border)
    rows, touched = Members(groups, np.arange(len(groups))[:, None], count), Members(groups, reached, count)
    shapes = into_buckets(rows.sizes, touched.sizes, lambda g, m, b: g * (60 * m**2 + PRODUCT * (m + b) ** 3))[0]
    largest = int(rows.sizes.max())
    elements = sum(len(each) * (rows.sizes[each].max() + touched.sizes[each].max()) ** 2 for each in shapes)
    require_memory(
        2 * BYTES_PER_ELEMENT * float(elements),
        f"Correlated residuals in fields of up to {largest:,} plots",
        'Make fields independent, as in residual="by(site):ar1(col):ar1(row)", or use random rows and columns.',
    )
    _require(border**2, border, in_border, least_squares, covariance)
    buckets = []
    for members in shapes:
        table, columns = rows.table(members, len(groups)), touched.table(members, border)
        link = np.zeros((*table.shape, columns.shape[1] + 1))
        group, slot = np.nonzero(table < len(groups))
        plots = table[group, slot]
        np.add.at(link, (group[:, None], slot[:, None], touched.places[plots]), entries[plots])
        buckets.append(Plots(table, columns, link[:, :, :-1]))
    return General(least_squares, covariance, log_gram, np.array(True), in_border, tuple(buckets))


def _require(
    elements: float, border: int, in_border: Sequence[bool], least_squares: LeastSquares, covariance: Covariance
) -> None:
    names = ["the fixed effects"] * len(least_squares.effects) + [term.name for term in covariance.terms]
    crossed = " and ".join(dict.fromkeys(itertools.compress(names, in_border)))
    require_memory(
        BYTES_PER_ELEMENT * float(elements),
        f"This model, with a dense border of {border:,} columns ({crossed}),",
        "Drop or coarsen one of the terms with many levels that cross one another, or analyse in two stages.",
    )
