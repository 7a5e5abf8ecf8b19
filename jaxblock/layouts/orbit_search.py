"""Find blocks with given concurrences, as the orbits of a few base blocks under a group: a difference family.

A group is an array (order, v) that lists every one of its permutations of the treatments.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxblock.layouts.galois import addition_table, divisors, prime_factors

MOST_TREATMENTS = 130
_MOST_BASE_BLOCKS = 40
# Effort is counted in steps, never in seconds, so that success does not depend on the machine.
_STEPS = 12_000
_STEPS_A_TRY = 250
# A step on larger tables counts as several, so that a hopeless large search gives up as soon as a small one.
_CELLS_A_STEP = 150_000


def translations(v: int, most_fixed: int = 1) -> Iterator[np.ndarray]:
    """Abelian groups that move the treatments in equal cycles, but for a few that they leave fixed."""
    for fixed in range(min(most_fixed, v - 2) + 1):
        for order in divisors(v - fixed)[1 if fixed else 0 :]:
            primes = list(Counter(prime_factors(order)).elements())  # each as often as it divides
            for moduli in [[order], primes] if len(primes) > len(set(primes)) else [[order]]:
                table = addition_table(*moduli)
                cycles = [table + start for start in range(0, v - fixed, order)]
                yield np.hstack([*cycles, np.tile(np.arange(v - fixed, v), (order, 1))])


def search_orbits(target: np.ndarray, k: int, b: int, groups: list[np.ndarray]) -> np.ndarray | None:
    """(b, k) blocks in which treatments i and j meet target[i, j] times, or None. Each group must preserve `target`."""
    # The seed is fixed so that whether a design is found never depends on the user's.
    rng = np.random.default_rng(0)
    usable = [group for group in groups if b // len(group) <= _MOST_BASE_BLOCKS]
    usable.sort(key=len, reverse=True)
    classified = [(group, _pair_classes(group)) for group in usable]
    spent = 0
    while classified and spent < _STEPS:
        for group, classes in classified:
            start = _short_orbits(group, classes, target, k, b, rng)
            spent += 20
            if start is None:
                continue
            short, needed = start
            count = (b - len(short)) // len(group)
            if (base := _tabu_search(classes, needed, count, k, rng)) is not None:
                return np.concatenate([short, group[:, base].reshape(-1, k)])
            spent += _STEPS_A_TRY * (1 + count * len(target) * len(needed) // _CELLS_A_STEP)
            if spent >= _STEPS:
                break
    return None


def _pair_classes(group: np.ndarray) -> np.ndarray:
    """(v, v): the orbit of each unordered pair. The diagonal has the last code to itself."""
    v = group.shape[1]
    least = (group[:, :, None] * v + group[:, None, :]).min(axis=0)
    least = np.minimum(least, least.T)
    np.fill_diagonal(least, v * v)
    return np.unique(least, return_inverse=True)[1].reshape(v, v)


def _short_orbits(
    group: np.ndarray, classes: np.ndarray, target: np.ndarray, k: int, b: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Random orbits shorter than the group, and how many pairs of each class the full orbits' base blocks then need."""
    order, v = group.shape
    pairs = np.triu_indices(v, 1)
    wanted = np.bincount(classes[pairs], target[pairs]).astype(int)
    within = np.triu_indices(k, 1)
    blocks = np.empty((0, k), dtype=int)
    needed = wanted
    for _ in range(12):
        if not (needed % order).any() and (b - len(blocks)) % order == 0:
            return blocks, needed // order
        block = _fixed_block(group[rng.integers(order)], k, rng)
        if block is None:
            continue
        images = np.sort(group[:, block]).tolist()
        orbit = np.array(sorted(set(map(tuple, images))))
        left = needed - np.bincount(classes[orbit[:, within[0]], orbit[:, within[1]]].ravel(), minlength=len(needed))
        if len(orbit) < order and left.min() >= 0:
            blocks = np.concatenate([blocks, orbit])
            needed = left
    return None


def _fixed_block(permutation: np.ndarray, k: int, rng: np.random.Generator) -> list[int] | None:
    """A random block made of whole cycles of the permutation."""
    image = permutation.tolist()
    cycles = []
    seen = set()
    for start in rng.permutation(len(image)).tolist():
        cycle = []
        while start not in seen:
            seen.add(start)
            cycle.append(start)
            start = image[start]
        cycles.append(cycle)
    block: list[int] = []
    for cycle in sorted(cycles, key=len, reverse=True):
        if len(block) + len(cycle) <= k:
            block += cycle
    return block if len(block) == k else None


def _tabu_search(
    classes: np.ndarray, needed: np.ndarray, count: int, k: int, rng: np.random.Generator
) -> np.ndarray | None:
    """`count` base blocks that hold needed[c] pairs of each class c, by replacing one treatment at a time."""
    v = len(classes)
    # Small whole numbers are exact in float32, so every machine takes the same path.
    unit = np.eye(len(needed) + 1, len(needed), dtype=np.float32)
    base = rng.permuted(np.tile(np.arange(v), (count, 1)), axis=1)[:, :k]
    if not count:
        return base
    block, treatments = np.arange(count)[:, None], np.arange(v)
    # links[m, x, c]: the pairs of class c that treatment x makes with the members of block m.
    links = np.array([unit[classes[members]].sum(axis=0) for members in base])
    surplus = links[block, base].sum(axis=(0, 1)) / 2 - needed.astype(np.float32)
    barred_until = np.zeros((count, v))
    barred_until[block, base] = np.inf
    for step in range(_STEPS_A_TRY):
        if not surplus.any():
            return base
        # Putting z for x makes the surplus (surplus − links[x]) + links[z] − unit[class of x and z].
        without = surplus - links[block, base]
        broken = classes[base]
        capped = np.minimum(broken, len(needed) - 1)
        cost = np.einsum("mxc,mxc->mx", without, without)[:, :, None] + 2 * without @ links.transpose(0, 2, 1)
        cost += np.einsum("mzc,mzc->mz", links, links)[:, None, :]
        cost -= 2 * (np.take_along_axis(without, capped, axis=2) + links[block[:, :, None], treatments, capped])
        cost = np.where((barred_until > step)[:, None, :], np.inf, cost)
        if np.isinf(least := cost.min()):
            continue
        best = np.flatnonzero(cost == least)
        m, place, entering = np.unravel_index(best[rng.integers(len(best))], cost.shape)
        leaving = base[m, place]
        surplus = without[m, place] + links[m, entering] - unit[classes[leaving, entering]]
        links[m] += unit[classes[entering]] - unit[classes[leaving]]
        base[m, place] = entering
        barred_until[m, entering] = np.inf
        barred_until[m, leaving] = step + rng.integers(3, 9)
    return None
