"""Planning the bordered and general systems on the host: what is eliminated in groups, and what stays dense."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.effects import Effect, spans
from jaxblock.core.systems.equations.bordered import FEW_ENTRIES, BorderedPlan, Bucket
from jaxblock.core.systems.equations.general import GeneralPlan
from jaxblock.core.systems.equations.groups import Plots
from jaxblock.core.systems.equations.kinship_factors import FactoredPlan
from jaxblock.core.systems.equations.low_rank import LowRankPlan
from jaxblock.core.systems.equations.plans.buckets import Members, into_buckets
from jaxblock.core.systems.model import MixedModel
from jaxblock.memory import require_memory

# Rough nanoseconds for one evaluation with its gradient. Only their ratios matter.
INVERSE, PRODUCT, SCATTER = 0.1, 0.1, 8.0
BYTES_PER_ELEMENT = 100  # of `evaluation_size`: values, their gradients and the compiler's temporaries


def entry_columns(effects: Sequence[Effect], starts: Sequence[int], rows: int) -> np.ndarray:
    """The columns (n, k) of each row's entries, or -1 for none. Only the codes are read."""
    columns = [np.zeros((rows, 0), np.int64)]
    for effect, start in zip(effects, starts, strict=True):
        for member in effect.memberships:
            codes = member.codes[:, None]
            columns.append(np.where(codes >= 0, start + codes * effect.width + np.arange(effect.width), -1))
    return np.concatenate(columns, 1)


def _dense_columns(effects: Sequence[Effect], in_dense: Sequence[bool]) -> tuple[np.ndarray, int]:
    dense = list(itertools.compress(effects, in_dense))
    starts = [span.start for span in spans(dense)]
    return entry_columns(dense, starts, len(effects[0].codes)), sum(effect.size for effect in dense)


def _is_nested(effect: Effect, groups: np.ndarray) -> bool:
    if effect.also is not None:
        return False
    used = effect.codes >= 0
    group_of_level = np.zeros(effect.levels, groups.dtype)
    group_of_level[effect.codes[used]] = groups[used]
    return bool((group_of_level[effect.codes[used]] == groups[used]).all())


def _join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The finest grouping in which both are nested."""
    from scipy.sparse import coo_array, csgraph

    size = int(first.max()) + int(second.max()) + 2
    links = coo_array((np.ones(len(first), bool), (first, second + first.max() + 1)), (size, size))
    return csgraph.connected_components(links, directed=False)[1][first]


def _group_cost(dense: int, count: np.ndarray, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The cheaper of updating only the dense columns that a group reaches, and all of them by one product."""
    own = 300 * (size > 1) + 30 * size**2 + INVERSE * size**3
    return count * (own + np.minimum(*_update_costs(dense, size, reach)))


def _update_costs(dense: int, size: np.ndarray, reach: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    def cost(width: np.ndarray | int) -> np.ndarray:
        return size * width * (3 * SCATTER + PRODUCT * (size + width))

    return cost(reach) + SCATTER * reach**2, cost(dense)


@dataclass
class Grouping:
    groups: np.ndarray
    in_dense: tuple[bool, ...]
    own: Members
    pattern: Members
    buckets: list[np.ndarray]
    cost: float
    is_full: bool  # groups are single levels, and their updates fill the dense block: no ordering could do better


def _grouping(effects: Sequence[Effect], groups: np.ndarray, in_dense: tuple[bool, ...]) -> Grouping:
    count = int(groups.max()) + 1
    reached, dense = _dense_columns(effects, in_dense)
    own = Members(groups, _own_columns(effects, in_dense), count)
    pattern = Members(groups, reached, count)
    used = np.flatnonzero(own.sizes)
    buckets: list[np.ndarray] = []
    cost = 0.0
    if len(used):
        buckets, cost = into_buckets(own.sizes[used], pattern.sizes[used], lambda *shape: _group_cost(dense, *shape))
    is_full = own.sizes.max() == 1 and (pattern.sizes[used].astype(float) ** 2).sum() > dense**2
    return Grouping(
        groups, in_dense, own, pattern, [used[each] for each in buckets], cost + INVERSE * dense**3, is_full
    )


def _own_columns(effects: Sequence[Effect], in_dense: Sequence[bool]) -> np.ndarray:
    own = [index for index, crosses in enumerate(in_dense) if not crosses]
    starts = [spans(effects)[i].start for i in own]
    return entry_columns([effects[i] for i in own], starts, len(effects[0].codes))


def _best_grouping(
    effects: Sequence[Effect], separable: Sequence[bool], present: np.ndarray, must_group: bool
) -> Grouping:
    factors = sorted(itertools.compress(effects, separable), key=lambda effect: -effect.size)
    groupings = [np.asarray(effect.codes) + 1 for effect in factors]
    groupings += [_join(*pair) for pair in itertools.combinations(groupings[:3], 2)]
    options = {(True,) * len(effects): np.zeros(len(present), np.int32)}
    for groups in groupings:
        if len(np.unique(groups[present])) > 1:
            nested = (can and _is_nested(effect, groups) for effect, can in zip(effects, separable, strict=True))
            options.setdefault(tuple(not each for each in nested), groups)
    if must_group and len(options) > 1:
        del options[(True,) * len(effects)]
    best = None
    dense_sizes = {mask: sum(effect.size for effect in itertools.compress(effects, mask)) for mask in options}
    for in_dense, dense in sorted(dense_sizes.items(), key=lambda item: item[1]):
        if best is None or INVERSE * dense**3 < best.cost:
            plan = _grouping(effects, np.where(present, options[in_dense], -1), in_dense)
            best = plan if best is None or plan.cost < best.cost else best
    assert best is not None
    return best


def grouping_for(model: MixedModel) -> Grouping:
    """The factor that the bordered system would eliminate, with its cost."""
    separable = [effect.values is None for effect in model.fixed.effects]
    separable += [term.between is None and term.effect.also is None for term in model.covariance.terms]
    # One dense block is quickest to compile, but Newton's method for a mode factorises too often for that to pay.
    effects = model.fixed.effects + model.covariance.effects
    must_group = model.family is not None
    return _best_grouping(effects, separable, np.asarray(model.present), must_group)


def bordered(model: MixedModel, plan: Grouping) -> BorderedPlan:
    covariance = model.covariance
    effects = model.fixed.effects + covariance.effects
    fixed = sum(effect.size for effect in model.fixed.effects)
    reached, dense = _dense_columns(effects, plan.in_dense)
    width = sum(effect.width * len(effect.memberships) for effect in effects)
    elements = dense**2
    shapes = []
    for groups in plan.buckets:
        size = plan.own.sizes[groups].max()
        reach = max(plan.pattern.sizes[groups].max(), 1)
        sparse = bool(np.less(*_update_costs(dense, size, reach))) and plan.pattern.sizes[groups].max() > 0
        shapes.append((int(size), int(reach if sparse else dense), sparse))
        elements += len(groups) * (size * (size + shapes[-1][1]) + sparse * reach**2 / 3)
    require_dense_block(elements + len(reached) * width * min(width, FEW_ENTRIES) / 3, dense, plan.in_dense, model)
    count = len(plan.own.sizes) + 1  # the last stands for rows that are left out
    starts, orders, reaches, everything = (np.zeros(count, np.int64) for _ in range(4))
    buckets = []
    end = 0
    total = sum(effect.size for effect in effects)
    for groups, (size, reach, sparse) in zip(plan.buckets, shapes, strict=True):
        starts[groups] = end + np.arange(len(groups)) * size * (size + reach)
        orders[groups], reaches[groups], everything[groups] = size, reach, not sparse
        end += len(groups) * size * (size + reach)
        columns = plan.own.table(groups, total)
        pattern = plan.pattern.table(groups, dense) if sparse else None
        entries = _prior_entries(columns, fixed, covariance)
        buckets.append(Bucket(columns, pattern, entries, reach, int((columns < fixed).sum(1).max())))
    order = orders[plan.groups, None]
    reached = np.maximum(reached, 0)
    places = order + np.where(everything[plan.groups, None], reached, plan.pattern.places)
    row_starts = starts[plan.groups, None] + plan.own.places * (order + reaches[plan.groups, None])
    places = np.concatenate([plan.own.places, places], 1)
    return BorderedPlan(plan.in_dense, tuple(buckets), places.astype(np.int32), row_starts.astype(np.int32))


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


def general(model: MixedModel, groups: np.ndarray, factored: int | None = None) -> tuple[GeneralPlan, float, float]:
    """The plan, its cost, and the array elements of its groups. The term that is `factored` stays in the groups."""
    covariance = model.covariance
    count = int(groups.max()) + 1
    effects = model.fixed.effects + covariance.effects
    nested = [term.between is None and _is_nested(term.effect, groups) for term in covariance.terms]
    if factored is not None:
        nested[factored] = True
    in_dense = (*[True] * len(model.fixed.effects), *(count > 1 and not each for each in nested))
    reached, dense = _dense_columns(effects, in_dense)
    rows = Members(groups, np.arange(len(groups))[:, None], count)
    pattern = Members(groups, reached, count)

    def cost(count: np.ndarray, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return count * (300 * size**2 + PRODUCT * (size + reach) ** 3)

    shapes = into_buckets(rows.sizes, pattern.sizes, cost)[0]
    plots = len(groups)
    buckets = tuple(Plots(rows.table(each, plots), pattern.table(each, dense)) for each in shapes)
    sizes = np.array([(*each.rows.shape, each.pattern.shape[1]) for each in buckets], float).T
    elements = float(sizes[0] @ (sizes[1] + sizes[2]) ** 2)
    plan = GeneralPlan(in_dense, buckets, pattern.places.astype(np.int32))
    return plan, float(cost(*sizes).sum()) + INVERSE * dense**3, elements


def factored(model: MixedModel) -> tuple[FactoredPlan | None, float, float]:
    """As `general`, if a term with a kinship has a few factors and one column for each of many environments."""
    of_residual = independent_groups(model)
    present = model.present
    for index, term in enumerate(model.covariance.terms):
        values, within = term.effect.values, term.within
        if term.kinship is None or within is None or values is None or term.effect.also is not None:
            continue
        found = within.loadings(np.ones(len(within.parameters)))
        environments = np.abs(values).argmax(1)
        in_one = ((values != 0).sum(1) <= 1).all() and (term.effect.codes[present] >= 0).all()
        if found is not None and in_one and _is_nested(Effect(of_residual, None, len(present)), environments):
            groups = np.where(present, np.unique(np.where(present, environments, -1), False, True)[1], -1)
            plan, cost, elements = general(model, np.where(present, groups - groups[present].min(), -1), index)
            scores = term.effect.levels * found[1].shape[1]
            plan = FactoredPlan(plan.in_dense, plan.buckets, plan.places, index)
            return plan, cost + 2 * INVERSE * scores**3, elements + scores**2
    return None, np.inf, 0


def low_rank(model: MixedModel) -> tuple[LowRankPlan | None, float, float]:
    """As `factored`, for unrelated levels and independent residuals."""
    effects = model.fixed.effects + model.covariance.effects
    first = len(model.fixed.effects)
    for index, term in enumerate(model.covariance.terms):
        effect, within = term.effect, term.within
        if term.between is not None or within is None or effect.values is None or effect.also is not None:
            continue
        found = within.loadings(np.ones(len(within.parameters)))
        entries = (effect.values != 0).sum(1)
        if found is None or not found[1].size or (entries > 1).any() or model.covariance.residual.correlated:
            continue
        used = (effect.codes >= 0) & (entries == 1)
        numbers = effect.codes.astype(np.int64) * effect.width + np.abs(effect.values).argmax(1)
        distinct = np.unique(numbers[used])
        cells = np.where(used, np.searchsorted(distinct, numbers), -1)
        in_dense = tuple(place != first + index for place in range(len(effects)))
        dense = sum(each.size for each in itertools.compress(effects, in_dense))
        codes = (each.astype(np.int32) for each in (cells, *np.divmod(distinct, effect.width)))
        cost = len(distinct) * dense * (SCATTER * found[1].shape[1] + PRODUCT * dense) + INVERSE * dense**3
        return LowRankPlan(in_dense, index, *codes), cost, len(distinct) * dense + dense**2
    return None, np.inf, 0


def checked_low_rank(model: MixedModel, plan: LowRankPlan, elements: float) -> LowRankPlan:
    effects = itertools.compress(model.fixed.effects + model.covariance.effects, plan.in_dense)
    require_dense_block(elements, sum(effect.size for effect in effects), plan.in_dense, model)
    return plan


def checked_general(model: MixedModel, plan: GeneralPlan, elements: float) -> GeneralPlan:
    largest = max(each.rows.shape[1] for each in plan.buckets)
    require_memory(
        2 * BYTES_PER_ELEMENT * elements,
        f"Correlated residuals in fields of up to {largest:,} plots",
        'Make fields independent, as in ⟦residual="by(site):ar1(col):ar1(row)"⟧, or use random rows and columns.',
    )
    effects = itertools.compress(model.fixed.effects + model.covariance.effects, plan.in_dense)
    dense = sum(effect.size for effect in effects)
    require_dense_block(dense**2, dense, plan.in_dense, model)
    return plan


def independent_groups(model: MixedModel) -> np.ndarray:
    """Numbers for groups of plots whose residuals are independent, and -1 for a row that is left out."""
    rows = np.arange(len(model.present))
    groups = np.full(len(rows), -1)
    for part in model.covariance.residual.models:
        own = model.present & (part.section_of(rows) >= 0)
        blocks = rows * (not part.structure.factors) if part.blocks is None else part.blocks
        groups[own] = groups.max() + 1 + np.unique(blocks[own], return_inverse=True)[1]
    return groups


def require_dense_block(elements: float, dense: int, in_dense: Sequence[bool], model: MixedModel) -> None:
    names = ["the fixed effects"] * len(model.fixed.effects) + [term.name for term in model.covariance.terms]
    crossed = " and ".join(dict.fromkeys(itertools.compress(names, in_dense)))
    require_memory(
        BYTES_PER_ELEMENT * float(elements),
        f"This model, with a dense block of {dense:,} columns ({crossed}),",
        "Drop or coarsen one of the terms with many levels that cross one another, or analyse in two stages.",
    )
