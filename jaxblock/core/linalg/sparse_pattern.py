"""The symbolic step of a sparse factorisation, on the host: the ordering, the fill, and the schedule of the updates.

A node is a block of equations. Most are eliminated in rounds of independent pivots. Those that fill in stay as one
dense matrix, together with any that the caller keeps there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from jaxblock.core.linalg.arrays import STATIC, Array, SparseMatrix, divided_up, pytree

TILE = 4  # a pivot's update is cut into squares of this order, so that all steps have one shape
LONGEST_COLUMN = 600  # a node with more neighbours is always quicker in the dense matrix

Cost = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of so many tiles, and a dense matrix of so many nodes


@pytree
class Schedule:
    """The blocks of the matrix are stored in one array: see `Fill.cells`. Padding points to blocks of zeros."""

    tile_pivots: Annotated[Array, "steps, tiles"]
    tile_rows: Annotated[Array, "steps, tiles, TILE"]  # entries of the pivot's column
    tile_columns: Annotated[Array, "steps, tiles, TILE"]  # entries of its row
    tile_targets: Annotated[Array, "steps, tiles, TILE, TILE"]
    # The two nodes of each entry below the diagonal, in the order in which they are stored.
    entry_pivots: Annotated[Array, "steps of a solution, entries"]
    entry_rows: Annotated[Array, "steps of a solution, entries"]
    pivots: int = field(metadata=STATIC)  # the nodes that are eliminated sparsely come first
    dense: int = field(metadata=STATIC)  # then these; and then one node for padding

    @property
    def cell_count(self) -> int:
        return self.pivots + 1 + 2 * self.entry_rows.size + self.dense**2 + 1


@dataclass(frozen=True)
class Fill:
    """The pattern of the factor. Its size is known before any schedule is made."""

    numbers: np.ndarray  # of the caller's nodes, in the order of elimination
    rounds: np.ndarray  # of each sparse pivot
    counts: np.ndarray  # its entries below the diagonal
    rows: np.ndarray  # those entries, pivot by pivot, in increasing order

    @property
    def dense(self) -> int:
        return len(self.numbers) - len(self.counts)

    @property
    def tiles(self) -> int:
        return int(_tiles(self.counts).sum())


def _tiles(counts: np.ndarray) -> np.ndarray:
    return divided_up(counts, TILE) ** 2


def _minimum_degree(graph: SparseMatrix) -> np.ndarray:
    """The nodes in SuperLU's order. SciPy gives it only with a factorisation, so this asks for the least one."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    dominant = (graph + sparse.diags_array(2.0 * graph.sum(1) + 1)).tocsc()
    options = {"SymmetricMode": True}
    return spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c.argsort()


def analyse(graph: SparseMatrix, kept: int, cost: Cost, check: Callable[[int], None]) -> Fill:
    """`graph` is a symmetric SciPy matrix, whose last `kept` nodes stay dense. `check` sees the entries grow."""
    from scipy import sparse

    free = graph.shape[0] - kept
    order = np.concatenate([_minimum_degree(graph[:free, :free]), np.arange(free, free + kept)])
    columns, rounds, longest = _columns(sparse.triu(graph[order][:, order], 1, "csr"), free, check)
    counts = np.array([len(each) for each in columns])
    # A node is dense if its column or a descendant's is longer than a limit. The cheapest limit is taken.
    by_length = np.argsort(longest, kind="stable")
    possible = np.flatnonzero(np.diff(np.minimum(longest[by_length], LONGEST_COLUMN + 1), append=LONGEST_COLUMN + 1))
    costs = cost(np.cumsum(_tiles(counts[by_length]))[possible], len(order) - 1.0 - possible)
    pivots = by_length[: possible[costs.argmin()] + 1] if len(possible) else by_length[:0]
    pivots = pivots[: max(free - 1, 1)]  # XLA has been seen to miscompile a program whose dense part is empty
    pivots = pivots[np.argsort(rounds[pivots], kind="stable")]
    renumbered = np.concatenate([pivots, np.setdiff1d(np.arange(len(order)), pivots)]).argsort()
    rows = renumbered[np.concatenate([np.zeros(0, int), *(columns[each] for each in pivots)])]
    owners = np.repeat(np.arange(len(pivots)), counts[pivots])
    rows = np.sort(owners * len(order) + rows) % len(order)
    return Fill(renumbered[order.argsort()], rounds[pivots], counts[pivots], rows)


def _columns(
    upper: SparseMatrix, free: int, check: Callable[[int], None]
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """For each node: its column of the factor, its height in the elimination tree, and the longest column beneath it.

    A column is the node's own neighbours and the columns of its children. None is found above one that is too long.
    """
    neighbours, starts = upper.indices.tolist(), upper.indptr.tolist()
    inherited: dict[int, set[int]] = {}
    columns = []
    rounds = [0] * free
    longest = [0] * free
    total = 0
    for node in range(free):
        column = inherited.pop(node, set())
        column.update(neighbours[starts[node] : starts[node + 1]])
        column.discard(node)
        longest[node] = max(longest[node], len(column))
        columns.append(np.fromiter(column if longest[node] <= LONGEST_COLUMN else (), np.int32))
        total += len(columns[-1])
        if not node % 4096:
            check(total)
        parent = min(column, default=free)
        if parent < free:
            rounds[parent] = max(rounds[parent], rounds[node] + 1)
            longest[parent] = max(longest[parent], longest[node])
            other = inherited.get(parent, set())
            smaller, inherited[parent] = (other, column) if len(other) < len(column) else (column, other)
            inherited[parent] |= smaller
    return columns, np.array(rounds), np.array(longest)


def _in_steps(rounds: np.ndarray, most: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Places for items sorted by round, in equal steps of which none spans two rounds. The last place stays empty."""
    sizes = np.bincount(rounds, minlength=1)
    width = int(np.clip(len(rounds) // (4 * len(sizes)), 8, most))
    sizes_with_spare = sizes + (np.arange(len(sizes)) == len(sizes) - 1)
    steps = divided_up(sizes_with_spare, width)
    shifts = (np.cumsum(steps) - steps) * width - (np.cumsum(sizes) - sizes)
    return np.arange(len(rounds)) + shifts[rounds], (int(steps.sum()), width)


def _padded(values: np.ndarray, places: np.ndarray, shape: tuple[int, int], padding: int) -> np.ndarray:
    result = np.full((shape[0] * shape[1], *values.shape[1:]), padding, np.uint32)
    result[places] = values
    return result.reshape(*shape, *values.shape[1:])


class Storage:
    """Where each block lies: the sparse pivots and an identity, the entries below, those above, the dense matrix.

    One last block takes the updates of padding, and is never read.
    """

    def __init__(self, fill: Fill) -> None:
        self.fill = fill
        self.nodes = len(fill.numbers)
        self.pivots = len(fill.counts)
        self._owners = np.repeat(np.arange(self.pivots), fill.counts)
        self._keys = np.append(self._owners * self.nodes + fill.rows, np.iinfo(np.int64).max)
        self._places, self._shape = _in_steps(fill.rounds[self._owners], 2**14)
        self._entries = self._shape[0] * self._shape[1]
        self._dense_start = self.pivots + 1 + 2 * self._entries
        self._unread = self._dense_start + fill.dense**2

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """For nodes in the order of elimination. The node after the last is padding."""
        rows, columns = np.broadcast_arrays(rows.astype(np.int64), columns.astype(np.int64))
        first = np.minimum(rows, columns)
        last = np.maximum(rows, columns)
        cells = self._dense_start + (rows - self.pivots) * self.fill.dense + columns - self.pivots
        sparse = (first < self.pivots) & (first < last) & (last < self.nodes)
        entries = self._places[np.searchsorted(self._keys, first[sparse] * self.nodes + last[sparse])]
        cells[sparse] = self.pivots + 1 + entries + self._entries * (rows < columns)[sparse]
        cells = np.where((first == last) & (first < self.pivots), first, cells)
        return np.where(last < self.nodes, cells, self._unread).astype(np.uint32)

    def schedule(self) -> Schedule:
        fill = self.fill
        tiles = _tiles(self.fill.counts)
        pivots = np.repeat(np.arange(self.pivots), tiles)
        within = np.arange(len(pivots)) - (np.cumsum(tiles) - tiles)[pivots]
        starts = (np.cumsum(fill.counts) - fill.counts)[pivots, None]
        counts = fill.counts[pivots, None]
        tiles_on_a_side = divided_up(counts[:, 0], TILE)
        row_and_column = np.divmod(within, tiles_on_a_side)
        offsets = [TILE * each[:, None] + np.arange(TILE) for each in row_and_column]
        left, right = (np.where(each < counts, starts + each, -1) for each in offsets)
        nodes = np.append(fill.rows, self.nodes)
        targets = np.empty((len(pivots), TILE, TILE), np.uint32)
        for first in range(0, len(pivots), 2**14):
            part = slice(first, first + 2**14)
            targets[part] = self.cells(nodes[left[part], None], nodes[right[part]][:, None])
        stored = self.pivots + 1 + np.append(self._places, self._entries - 1)
        steps = _in_steps(fill.rounds[pivots], 2**11)
        return Schedule(
            _padded(pivots, *steps, self.pivots),
            _padded(stored[left], *steps, stored[-1]),
            _padded(stored[right] + self._entries, *steps, stored[-1]),
            _padded(targets, *steps, self._unread),
            _padded(self._owners, self._places, self._shape, self.pivots),
            _padded(fill.rows, self._places, self._shape, self.nodes),
            self.pivots,
            fill.dense,
        )
