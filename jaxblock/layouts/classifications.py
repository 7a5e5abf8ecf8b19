"""Orthogonal classifications of p² treatments into p classes of p: rows, columns and orthogonal Latin squares."""

import itertools
from functools import cache

import numpy as np

from jaxblock.layouts.galois import galois_field, prime_factors

# Orders of the form 4t + 2 for which the search below finds a pair of orthogonal Latin squares at once.
_SEARCHED_ORDERS = (10, 14, 18, 22, 26)


def available(order: int) -> int:
    """How many orthogonal classifications `orthogonal_classifications` can build."""
    if order in _SEARCHED_ORDERS:
        return 4
    return min(prime**exponent for prime, exponent in prime_factors(order).items()) + 1


def orthogonal_classifications(order: int, count: int) -> np.ndarray:
    """(count, p²): the class of each treatment. Two classes of different classifications share one treatment."""
    if order in _SEARCHED_ORDERS and count == 4:
        return _from_differences(order)
    # The lines of the affine plane over each prime-power factor, joined by MacNeish's product.
    classes = np.zeros((count, 1), dtype=int)
    for prime, exponent in prime_factors(order).items():
        size = prime**exponent
        field = galois_field(size)
        x, y = np.divmod(np.arange(size * size), size)
        lines = np.array([x, *(field.add[field.multiply[slope, x], y] for slope in range(count - 1))])
        classes = (classes[:, :, None] * size + lines[:, None, :]).reshape(count, -1)
    return classes


def available_rectangular(order: int) -> int:
    return max(3, available(order) - 1)


def rectangular_classifications(order: int, count: int) -> np.ndarray:
    """(count, p(p − 1)): orthogonal classifications less p treatments, one from every class."""
    if count < available(order):
        classes = orthogonal_classifications(order, count + 1)
        return classes[:-1, classes[-1] != 0]
    # Only even orders come here. Prolong the square (i + j)/2 of order p − 1 along a transversal, which keeps
    # every symbol on its diagonal, and leave out the diagonal.
    odd = order - 1
    index = np.arange(odd)
    following = (index + 1) % odd
    square = np.full((order, order), odd)
    square[:odd, :odd] = (index[:, None] + index) * (order // 2) % odd
    square[index, odd] = square[odd, following] = square[index, following]
    square[index, following] = odd
    row, column = np.nonzero(~np.eye(order, dtype=bool))
    return np.array([row, column, square[row, column]])


@cache
def _from_differences(order: int) -> np.ndarray:
    """Four classifications by the method of differences, on the integers modulo p − 3 and three fixed classes."""
    modulus = order - 3
    starters = _starters(modulus, frozenset(range(1, modulus)), frozenset(range(1, modulus // 2 + 1)), 3)
    assert starters is not None
    shifts = np.arange(modulus)
    parts = [np.tile(shifts, (4, 1)), modulus + orthogonal_classifications(3, 4)]
    fixed = itertools.count(modulus)
    for starter in starters:
        developed = (np.array(starter)[:, None] + shifts) % modulus
        if len(starter) == 3:
            developed = np.vstack([developed, np.full(modulus, next(fixed))])
        parts += [np.roll(developed, turn, axis=0) for turn in range(4)]
    return np.hstack(parts)


def _starters(modulus: int, steps: frozenset[int], leaps: frozenset[int], short: int) -> list[tuple[int, ...]] | None:
    """Cycles of four classes, `short` of them with one class left for a fixed one, found by backtracking.

    Between them, neighbours must differ by each of `steps` once, and opposites by each of ±`leaps` once.
    """
    if not steps:
        return []
    length = 4 if len(steps) > 2 * short else 3
    for chosen in itertools.permutations(sorted(steps), length - 1):
        cycle = (0, *itertools.accumulate(chosen))
        used = {*chosen, -cycle[-1] % modulus} if length == 4 else set(chosen)
        gaps = [(cycle[place + 2] - cycle[place]) % modulus for place in range(length - 2)]
        spanned = {min(gap, modulus - gap) for gap in gaps}
        if len(used) == 2 * len(spanned) == 2 * len(gaps) and used <= steps and spanned <= leaps:
            rest = _starters(modulus, steps - used, leaps - spanned, short - (length == 3))
            if rest is not None:
                return [cycle, *rest]
    return None
