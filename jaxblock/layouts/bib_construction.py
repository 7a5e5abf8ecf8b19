"""Choose a construction for a balanced incomplete block design, and verify what it gives."""

from functools import lru_cache

import numpy as np

from jaxblock.layouts import geometries, orbit_search
from jaxblock.layouts.bib_existence import least_concurrence, sizes, why_impossible
from jaxblock.layouts.efficiency import concurrences
from jaxblock.layouts.geometries import members

_DIRECT = (
    geometries.all_subsets,
    geometries.projective_flats,
    geometries.affine_flats,
    geometries.unital,
    geometries.cyclotomic_family,
    geometries.mcfarland,
    geometries.latin_square_neighbours,
    geometries.four_cycles_of_seven,
    geometries.hyperoval_biplane,
)
_MOST_SEARCHES = 3
MOST_TREATMENTS = 2000


def balanced_blocks(v: int, k: int, concurrence: int, search: bool = True) -> np.ndarray | None:
    """(b, k) blocks in which every pair meets `concurrence` times, or None. Smaller designs are joined if need be."""
    if why_impossible(v, k, concurrence):
        return None
    blocks = _constructed(v, k, concurrence)
    if blocks is None:
        blocks = _joined(v, k, concurrence, _MOST_SEARCHES if search else 0)
    return None if blocks is None else verified(blocks, np.full((v, v), concurrence))


def verified(blocks: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The blocks, once it is sure that none repeats a treatment and that distinct treatments meet as in `target`."""
    found = concurrences(blocks.ravel(), np.repeat(np.arange(len(blocks)), blocks.shape[1]))
    if found.shape != target.shape or np.trace(found) != blocks.size or np.triu(found != target, 1).any():
        raise RuntimeError("A construction gave the wrong concurrences. This is a bug in jaxblock: please report it.")
    return blocks


def complement(blocks: np.ndarray, v: int) -> np.ndarray:
    return members(~_holds(blocks, v))


def _joined(v: int, k: int, concurrence: int, searches: int) -> np.ndarray | None:
    """One or more designs whose concurrences add up to `concurrence`."""
    step = least_concurrence(v, k)
    possible = [each for each in range(step, concurrence + 1, step) if not why_impossible(v, k, each)]
    parts = {each: blocks for each in possible[:20] if (blocks := _constructed(v, k, each)) is not None}
    # Divisors first: one success is then enough.
    unsolved = sorted((each for each in possible if each not in parts), key=lambda each: concurrence % each > 0)[
        :searches
    ]
    while (chosen := _summands(concurrence, list(parts))) is None:
        if not unsolved:
            return None
        each = unsolved.pop(0)
        if (blocks := _searched(v, k, each)) is not None:
            parts[each] = blocks
    # Relabelling each part makes repeated blocks rare.
    rng = np.random.default_rng(0)
    return np.concatenate([rng.permutation(v)[parts[each]] for each in chosen])


def _summands(total: int, parts: list[int]) -> list[int] | None:
    """Parts, repeated at will, that add up to the total."""
    last = {0: 0}
    for reached in range(1, total + 1):
        if usable := [part for part in parts if reached - part in last]:
            last[reached] = max(usable)
    if total not in last:
        return None
    chosen = []
    while total:
        chosen.append(last[total])
        total -= last[total]
    return chosen


@lru_cache(maxsize=256)
def _constructed(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """A direct construction, or the complement, residual or derived design of one."""
    for construction in _DIRECT:
        if (blocks := construction(v, k, concurrence)) is not None:
            return blocks
    r, b = sizes(v, k, concurrence)
    if 2 * k > v:
        other = _constructed(v, v - k, b - 2 * r + concurrence) if v - k >= 2 else None
        return None if other is None else complement(other, v)
    # One block of a symmetric design cuts the others in two: the residual outside it, the derived design inside.
    if r == k + concurrence and (parent := _constructed(b + 1, r, concurrence)) is not None:
        holds = _holds(parent, b + 1)
        return members(holds[1:, ~holds[0]])
    if concurrence == k - 1 and (parent := _constructed(b + 1, v, k)) is not None:
        holds = _holds(parent, b + 1)
        return members(holds[1:, holds[0]])
    return None


@lru_cache(maxsize=256)
def _searched(v: int, k: int, concurrence: int) -> np.ndarray | None:
    r, b = sizes(v, k, concurrence)
    if v > orbit_search.MOST_TREATMENTS or k == v - 1:
        return None
    if 2 * k > v:
        other = _searched(v, v - k, b - 2 * r + concurrence)
        return None if other is None else complement(other, v)
    return orbit_search.search_orbits(np.full((v, v), concurrence), k, b, list(orbit_search.translations(v)))


def _holds(blocks: np.ndarray, v: int) -> np.ndarray:
    holds = np.zeros((len(blocks), v), dtype=bool)
    np.put_along_axis(holds, blocks, True, axis=1)
    return holds
