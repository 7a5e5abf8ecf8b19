"""Balanced designs from finite fields. Each construction takes v, k and λ, and gives (b, k) blocks or None."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxblock.layouts.galois import addition_table, galois_field, is_prime_power


def members(incidence: np.ndarray) -> np.ndarray:
    """(b, k) blocks from a (b, v) table of which treatments each holds."""
    return np.nonzero(incidence)[1].reshape(len(incidence), -1)


def all_subsets(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """The unreduced design."""
    if concurrence != math.comb(v - 2, k - 2):
        return None
    return np.array(list(itertools.combinations(range(v), k)))


def projective_flats(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """The lines, planes or higher flats of PG(n, q)."""
    for q, n, d in _geometries(v):
        if (v, k, concurrence) == (_subspaces(n + 1, 1, q), _subspaces(d + 1, 1, q), _subspaces(n - 1, d - 1, q)):
            return _flats(q, n, d)
    return None


def affine_flats(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """The flats of AG(n, q): those of PG(n, q) less a hyperplane."""
    for q, n, d in _geometries(v):
        if (v, k, concurrence) == (q**n, q**d, _subspaces(n - 1, d - 1, q)):
            flats = _flats(q, n, d)
            # The points with first coordinate 1 are numbered first.
            return flats[flats < v].reshape(-1, k)
    return None


def unital(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """The q³ + 1 points of the Hermitian curve in PG(2, q²), cut by its secants."""
    q = k - 1
    if (v, concurrence) != (q**3 + 1, 1) or not is_prime_power(q):
        return None
    field = galois_field(q * q)
    points = _points(q * q, 3)
    norm = np.zeros(q * q, dtype=int)
    norm[field.powers] = field.powers[np.arange(q * q - 1) * (q + 1) % (q * q - 1)]
    curve = points[field.dot(norm[points], np.ones((3, 1), dtype=int))[:, 0] == 0]
    on_line = field.dot(points, curve.T) == 0
    return members(on_line[on_line.sum(axis=1) == k])


def cyclotomic_family(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """Multiples of a group of roots of unity in GF(v), with or without 0, when they form a difference family.

    This covers the quadratic residues of Paley, the quartic residues, and Bose's families for blocks of 3, 4 and 5.
    """
    count, left = divmod(concurrence * (v - 1), k * (k - 1))
    if left or not is_prime_power(v):
        return None
    field = galois_field(v)
    subtract = np.argsort(field.add, axis=1)  # subtract[a, b] is b − a
    for roots in (size for size in (k, k - 1) if (v - 1) % size == 0):
        index = (v - 1) // roots
        for step in range(1, index + 1):
            base = field.powers[(step * np.arange(count)[:, None] + index * np.arange(roots)) % (v - 1)]
            base = np.pad(base, ((0, 0), (0, k - roots)))
            differences = np.bincount(subtract[base[:, :, None], base[:, None, :]].ravel(), minlength=v)
            if (differences[1:] == concurrence).all():
                return field.add[:, base].reshape(-1, k)
    return None


def mcfarland(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """McFarland's difference set: the q + 1 lines through 0 in AG(2, q), each in its own one of q + 2 copies."""
    q = concurrence
    if (v, k) != (q * q * (q + 2), q * (q + 1)) or not is_prime_power(q):
        return None
    field = galois_field(q)
    x, y = field.multiply[_points(q, 2).T]
    copy = addition_table(q + 2)[:, : q + 1, None]
    return ((copy[:, None, None] * q + field.add[:, x][:, None]) * q + field.add[:, y]).reshape(v, k)


def latin_square_neighbours(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """For each cell of a Latin square of order 6, the others in its row, in its column or with its letter."""
    if (v, k, concurrence) != (36, 15, 6):
        return None
    row, column = np.divmod(np.arange(v), 6)
    return members(np.sum([each[:, None] == each for each in (row, column, (row + column) % 6)], axis=0) == 1)


def four_cycles_of_seven(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """31 treatments in blocks of 10, which the search misses: four copies of the integers modulo 7, and three fixed."""
    if (v, k, concurrence) != (31, 10, 3):
        return None
    squares = np.array([1, 2, 4])
    copies = 7 * np.arange(3)[:, None]
    fixed = np.arange(28, 31)
    base = [np.append(copies + squares, 21)]
    base += [np.append(copies + np.outer(square * squares, [1, -1]) % 7, 28 - squares) for square in squares]
    shifts = np.arange(7)[:, None]
    moved = [block - block % 7 + (block + shifts) % 7 for block in base]
    with_fixed = [np.insert(blocks, 0, point, axis=1) for blocks, point in zip(moved[1:], fixed, strict=True)]
    return np.vstack([moved[0], *with_fixed, np.hstack([copies + shifts.T, np.tile(fixed, (3, 1))])])


def hyperoval_biplane(v: int, k: int, concurrence: int) -> np.ndarray | None:
    """For each of a class of 56 hyperovals of PG(2, 4), itself and those that miss it (Hall, Lane and Wales)."""
    if (v, k, concurrence) != (56, 11, 2):
        return None
    points = _points(4, 3)
    on_line = (galois_field(4).dot(points, points.T) == 0).astype(np.int8)
    sextuples = np.eye(21, dtype=np.int8)[np.array(list(itertools.combinations(range(21), 6)))].sum(axis=1)
    ovals = sextuples[(sextuples @ on_line).max(axis=1) == 2]
    ovals = ovals[ovals @ ovals[0] % 2 == 0]
    return members(ovals @ ovals.T % 6 == 0)


def _geometries(v: int) -> Iterator[tuple[int, int, int]]:
    """Each field order q, dimension n and dimension d of a flat, with qⁿ at most v."""
    for q in filter(is_prime_power, range(2, math.isqrt(v) + 1)):
        dimensions = [n for n in range(2, v.bit_length()) if q**n <= v]
        yield from ((q, n, d) for n in dimensions for d in range(1, n))


def _subspaces(n: int, d: int, q: int) -> int:
    """The Gaussian binomial coefficient."""
    numerator = math.prod(q ** (n - i) - 1 for i in range(d))
    denominator = math.prod(q ** (i + 1) - 1 for i in range(d))
    return numerator // denominator


def _echelon_bases(q: int, length: int, rank: int) -> Iterator[np.ndarray]:
    """The reduced basis, (rank, length), of every subspace of that rank."""
    for pivots in itertools.combinations(range(length), rank):
        free = np.arange(length) > np.array(pivots)[:, None]
        free[:, pivots] = False
        for entries in itertools.product(range(q), repeat=int(free.sum())):
            basis = np.eye(length, dtype=int)[list(pivots)]
            basis[free] = entries
            yield basis


def _points(q: int, length: int) -> np.ndarray:
    """The vectors whose first non-zero coordinate is 1."""
    return np.concatenate(list(_echelon_bases(q, length, 1)))


def _flats(q: int, n: int, d: int) -> np.ndarray:
    field = galois_field(q)
    points = _points(q, n + 1)
    weights = _points(q, d + 1)
    places = q ** np.arange(n + 1)
    number = np.zeros(q ** (n + 1), dtype=int)
    number[points @ places] = np.arange(len(points))
    bases = _echelon_bases(q, n + 1, d + 1)
    return np.array([number[field.dot(weights, basis) @ places] for basis in bases])
