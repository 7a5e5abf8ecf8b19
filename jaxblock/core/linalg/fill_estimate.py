"""A quick estimate of how much of a sparse matrix fills in, to refuse a hopeless model before it is ordered."""

import numpy as np
from scipy import sparse

CROWDED = 80  # the median number of neighbours at which the elimination stops
MOST_ROUNDS = 12
# In trials on random crossed factors, a minimum-degree ordering left at least this share of the crowded nodes dense.
DENSE_SHARE = 0.75


def dense_nodes(graph: sparse.csr_array) -> int:
    """About how many nodes any ordering leaves in one dense block; or 0, if a quick look cannot tell."""
    graph = sparse.csr_array(graph, dtype=bool)
    for _ in range(MOST_ROUNDS):
        degrees = np.diff(graph.indptr)
        if not len(degrees):
            return 0
        if np.median(degrees) > CROWDED:
            return int(DENSE_SHARE * len(degrees)) if _is_well_mixed(graph, degrees) else 0
        pivots = _independent_pivots(graph, degrees)
        rest = graph[~pivots]
        links = rest[:, pivots]
        graph = rest[:, ~pivots] + links @ links.T
    return 0


def _independent_pivots(graph: sparse.csr_array, degrees: np.ndarray) -> np.ndarray:
    """Flags of the nodes that have fewer neighbours than any neighbour has. No two of them are linked."""
    ranks = np.argsort(np.argsort(degrees, kind="stable"))
    rows = np.repeat(np.arange(len(degrees)), degrees)
    outranked = np.zeros(len(degrees), bool)
    outranked[rows[ranks[graph.indices] < ranks[rows]]] = True
    return ~outranked & (degrees <= CROWDED)


def _is_well_mixed(graph: sparse.csr_array, degrees: np.ndarray) -> bool:
    """Whether three steps from a node reach nearly all others, so that no small set of nodes cuts the graph in two.

    Nodes with very many neighbours, such as sites, are left out: they link everything, and are cheap to keep dense.
    """
    ordinary = degrees <= 3 * np.median(degrees)
    graph = graph[ordinary][:, ordinary]
    starts = np.linspace(0, graph.shape[0] - 1, 9).astype(int)
    reached = graph[starts] @ graph @ graph
    return bool(np.median(np.diff(reached.indptr)) > 0.9 * graph.shape[0])
