"""Planning the sparse system on the host: the nodes, their graph, and where each product goes."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.effects import spans
from jaxblock.core.linalg.sparse_pattern import TILE, Fill, Storage, analyse
from jaxblock.core.systems.equations.groups import Plots
from jaxblock.core.systems.equations.plans.buckets import Members, into_buckets
from jaxblock.core.systems.equations.plans.elimination import INVERSE, SCATTER, entry_columns, independent_groups
from jaxblock.core.systems.equations.sparse import Nodes, SparsePlan
from jaxblock.core.systems.model import MixedModel
from jaxblock.memory import memory_limit, require_memory

LARGEST_GROUP = 40  # of correlated plots. In a larger one they tie too many levels together
BYTES_PER_ELEMENT = 80  # of the factor: values, their gradients and the compiler's temporaries
REMEDY = (
    "Drop or coarsen a term whose many levels cross the others, prune the pedigree to the ancestors that matter, "
    "or fit fewer traits at a time."
)


def is_possible(model: MixedModel) -> bool:
    groups = independent_groups(model)
    return any(_sparse_terms(model)[0]) and np.bincount(groups[groups >= 0]).max() <= LARGEST_GROUP


def _sparse_terms(model: MixedModel) -> tuple[list[bool], int]:
    """Which terms have a node for each level, and the width of a node."""
    terms = model.covariance.terms
    able = [term.has_sparse_inverse or (term.between is None and term.effect.levels > 1) for term in terms]
    by_size = sorted(itertools.compress(terms, able), key=lambda term: -term.effect.size)
    leading = [*by_size[:1], *(term for term in terms if term.has_sparse_inverse)]
    width = max((term.effect.width for term in leading), default=1)
    return [can and term.effect.width <= width for term, can in zip(terms, able, strict=True)], width


def _entry_nodes(term: Term, first: int) -> np.ndarray:
    """The two nodes (2, entries) of each entry of the term's sparse inverse; -1 for none."""
    inverse = term.relationship.inverse
    assert inverse is not None
    pairs = np.stack([inverse.rows, inverse.columns])
    return np.where(pairs >= 0, first + pairs, -1)


@dataclass
class SymbolicFactorisation:
    """The symbolic step. Nodes are numbered term by term, with the dense block's last."""

    model: MixedModel
    in_dense: tuple[bool, ...]
    width: int
    slots: np.ndarray
    firsts: dict[int, int]  # the first node of each sparse term
    groups: np.ndarray
    entries: np.ndarray  # the slot of each plot's entries, or -1
    pattern: Members
    fill: Fill

    @property
    def cost(self) -> float:
        """In the units of `elimination`."""
        products = 3 * SCATTER * self.width**2 * (self.pattern.sizes.astype(float) ** 2).sum()
        return float(elimination_cost(self.width, self.fill.tiles, self.fill.dense) + products)

    def plan(self) -> SparsePlan:
        fill = self.fill
        width = self.width
        products = (self.pattern.sizes.astype(float) ** 2).sum()
        blocks = 2 * len(fill.rows) + fill.dense**2 + fill.tiles * TILE / 2 + products / 2
        what = (
            f"The sparse factor of {len(self.slots):,} effects, with {len(fill.rows) * width**2:,} entries and a dense "
            f"block of order {fill.dense * width:,},"
        )
        require_memory(BYTES_PER_ELEMENT * blocks * width**2 + 16 * TILE**2 * fill.tiles, what, REMEDY)
        storage = Storage(fill)
        numbers = np.append(fill.numbers, len(fill.numbers)).astype(np.uint32)
        rows = Members(self.groups, np.arange(len(self.groups))[:, None], len(self.pattern.sizes))

        def cost(count: np.ndarray, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
            return count * SCATTER * (size + width * reach) ** 2

        shapes = into_buckets(rows.sizes, self.pattern.sizes, cost)[0]
        buckets = [Plots(rows.table(each, len(self.groups)), numbers[self.pattern.table(each, -1)]) for each in shapes]
        terms = []
        for index, first in self.firsts.items():
            term = self.model.covariance.terms[index]
            nodes = numbers[first : first + term.relationship.size]
            of_levels = nodes if term.level_rows is None else nodes[term.level_rows]
            cells = storage.cells(*numbers[_entry_nodes(term, first)])
            terms.append(Nodes(index, of_levels, storage.cells(nodes, nodes), cells))
        patterns = [np.asarray(bucket.pattern) for bucket in buckets]
        return SparsePlan(
            self.in_dense,
            width,
            tuple(buckets),
            (self.pattern.places * width + self.entries % width).astype(np.int32),
            tuple(storage.cells(each[:, :, None], each[:, None]) for each in patterns),
            (numbers[self.slots // width] * width + self.slots % width).astype(np.uint32),
            tuple(terms),
            storage.schedule(),
        )


def elimination_cost(width: int, tiles: np.ndarray | int, dense: np.ndarray | int) -> np.ndarray | float:
    return 2 * SCATTER * (TILE * width) ** 2 * tiles + INVERSE * (1.0 * dense * width) ** 3


def analysed(model: MixedModel) -> SymbolicFactorisation:
    from scipy import sparse

    terms = model.covariance.terms
    effects = model.fixed.effects + model.covariance.effects
    is_sparse, width = _sparse_terms(model)
    in_dense = (*[True] * len(model.fixed.effects), *(not each for each in is_sparse))
    slots = np.full(sum(effect.size for effect in effects), -1)
    firsts = {}
    count = 0
    for index in np.flatnonzero(is_sparse).tolist():
        term = terms[index]
        span = spans(effects)[len(model.fixed.effects) + index]
        firsts[index] = count
        nodes = count + (np.arange(term.effect.levels) if term.level_rows is None else term.level_rows)
        slots[span] = (nodes[:, None] * width + np.arange(term.effect.width)).ravel()
        count += term.relationship.size
    dense = int((slots < 0).sum())
    slots[slots < 0] = count * width + np.arange(dense)
    kept = math.ceil(dense / width)
    groups = independent_groups(model)
    entries = np.append(slots, -1)[entry_columns(effects, [span.start for span in spans(effects)], len(groups))]
    pattern = Members(groups, entries // width, int(groups.max()) + 1)

    # Two nodes are neighbours if they share a group of plots, or an entry of a sparse inverse.
    plots, places = np.nonzero((entries >= 0) & (groups >= 0)[:, None])
    shape = (len(groups), count + kept)
    incidence = sparse.csr_array((np.ones(len(plots)), (groups[plots], entries[plots, places] // width)), shape)
    graph = incidence.T @ incidence
    for pairs in (_entry_nodes(terms[index], first) for index, first in firsts.items()):
        pairs = pairs[:, (pairs >= 0).all(0)]
        graph = graph + sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), graph.shape)

    def check(entries: int) -> None:
        require_memory(8 * entries * width**2, f"The sparse factor of {len(slots):,} effects, or even a part,", REMEDY)

    exceeds_memory_if_dense = BYTES_PER_ELEMENT * (count * width) ** 2 > memory_limit()
    if exceeds_memory_if_dense and not any(term.has_sparse_inverse for term in terms):
        from jaxblock.core.linalg.fill_estimate import dense_nodes

        # Ordering so many crossed levels takes up to a minute, which is wasted if they fill in.
        order = (dense_nodes(graph.tocsr()[:count, :count]) + kept) * width
        crossed = " and ".join(term.name for term in itertools.compress(terms, is_sparse))
        require_memory(
            BYTES_PER_ELEMENT * order**2, f"This model, with a dense block of about {order:,} ({crossed}),", REMEDY
        )
    fill = analyse(graph.tocsr(), kept, lambda tiles, dense: np.asarray(elimination_cost(width, tiles, dense)), check)
    return SymbolicFactorisation(model, in_dense, width, slots, firsts, groups, entries, pattern, fill)
