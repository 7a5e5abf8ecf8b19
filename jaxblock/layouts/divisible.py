"""Group divisible designs (Bose and Connor, 1952).

The v = mn treatments form m groups of n, and treatment x is in group x // n. Two of one group meet λ₁ times, and two
of different groups λ₂ times.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts import classifications, orbit_search
from jaxblock.layouts.arguments import (
    Treatments,
    check_plots,
    incomplete_block_size,
    listed,
    treatment_names,
    whole_number,
)
from jaxblock.layouts.bib_construction import MOST_TREATMENTS, balanced_blocks, complement, verified
from jaxblock.layouts.bib_existence import why_impossible
from jaxblock.layouts.field_book import Randomiser
from jaxblock.layouts.galois import divisors

_MOST_SEARCHES = 3
_MOST_OPEN_REPLICATES = 100


class _Parameters(NamedTuple):
    m: int
    n: int
    k: int
    within: int
    between: int

    @property
    def v(self) -> int:
        return self.m * self.n

    @property
    def partners(self) -> int:
        """r(k − 1): the plots that share a block with one treatment."""
        return self.within * (self.n - 1) + self.between * (self.v - self.n)

    @property
    def r(self) -> int:
        return self.partners // (self.k - 1)

    @property
    def b(self) -> int:
        return self.v * self.r // self.k

    @property
    def eigenvalues(self) -> tuple[int, int]:
        """The eigenvalues of NN' for contrasts within groups and between groups."""
        return self.r - self.within, self.r * self.k - self.v * self.between

    def inefficiency(self) -> float:
        inside, outside = (1 - eigenvalue / (self.r * self.k) for eigenvalue in self.eigenvalues)
        return (self.v - self.m) / inside + (self.m - 1) / outside

    def target(self) -> np.ndarray:
        group = np.arange(self.v) // self.n
        return np.where(group[:, None] == group, self.within, self.between)


def group_divisible(
    *,
    treatments: Treatments,
    groups: int,
    block_size: int,
    replicates: int | None = None,
    concurrences: tuple[int, int] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """A group divisible design: one concurrence within groups, and another between them.

    Parameters
    ----------
    treatments
        A count, or their names.
    groups
        How many. They are equal runs of consecutive treatments.
    block_size
        The plots in a block.
    replicates
        The plots of each treatment. Without it or `concurrences`, the smallest design found is taken.
    concurrences
        How often two treatments meet: (in one group, in different groups). By default the most efficient.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, block and treatment.

    Raises
    ------
    JaxblockError
        If the design cannot exist, or no construction is known here.

    Examples
    --------
    >>> import jaxblock as jb
    >>> len(jb.layouts.group_divisible(treatments=12, groups=6, block_size=4, concurrences=(2, 1), seed=1))
    48
    """
    names = treatment_names(treatments)
    v = len(names)
    k = incomplete_block_size(block_size, v)
    m = whole_number("groups", groups, 2)
    if v % m or m == v:
        possible = divisors(v)[1:-1]
        remedy = f"Choose groups from: {listing(possible)}." if possible else "Use cyclic."
        raise JaxblockError(f"{v} treatments do not form {m} equal groups of 2 or more. {remedy}")
    if v > MOST_TREATMENTS:
        raise JaxblockError(f"group_divisible takes at most {MOST_TREATMENTS} treatments, not {v}. Use alpha.")
    randomiser = Randomiser(seed)
    design = f"A group divisible design of {m} groups of {v // m} in blocks of {k}"
    if replicates is not None:
        replicates = whole_number("replicates", replicates, 1)
        check_plots(v * replicates)
        design += f" with {replicates} plots each"
    if concurrences is None:
        candidates = _chosen(m, v // m, k, replicates, design)
    else:
        candidates = [_given(m, v // m, k, replicates, concurrences, design)]
    for tries, wanted in enumerate(candidates):
        check_plots(v * wanted.r)
        if (blocks := _blocks(wanted, search=tries < _MOST_SEARCHES)) is not None:
            # Whole groups change places, and treatments within them, so that the user's groups stay groups.
            rng = randomiser.rng
            allotted = rng.permuted(rng.permutation(np.arange(v).reshape(m, -1)), axis=1).ravel()
            return randomiser.blocks(allotted[verified(blocks, wanted.target())], names)
    raise JaxblockError(f"{design} may exist, but no construction is known here. Use cyclic or alpha.")


def _given(m: int, n: int, k: int, replicates: int | None, concurrences: object, design: str) -> _Parameters:
    pair = listed("concurrences", concurrences, "a pair (same group, different groups)")
    if len(pair) != 2:
        raise JaxblockError(f"concurrences must be a pair (same group, different groups), not {concurrences!r}.")
    wanted = _Parameters(m, n, k, *(whole_number("A concurrence", each, 0) for each in pair))
    if not wanted.between:
        raise JaxblockError("If groups never meet, the layout is disconnected. Make the second concurrence 1 or more.")
    reason = _obstacle(wanted)
    if not reason and replicates not in (None, wanted.r):
        reason = f"these concurrences give each treatment {wanted.r} plots"
    if reason:
        raise JaxblockError(f"{design} cannot exist, because {reason}. Leave out concurrences to have them chosen.")
    return wanted


def _chosen(m: int, n: int, k: int, replicates: int | None, design: str) -> list[_Parameters]:
    replications = range(2, _MOST_OPEN_REPLICATES + 1)
    smallest = (each for r in replications for each in _possible(m, n, k, r))
    if replicates is None:
        return list(itertools.islice(smallest, 50))
    if candidates := _possible(m, n, k, replicates):
        return candidates
    others = sorted({each.r for each in itertools.islice(smallest, 8)})
    raise JaxblockError(
        f"{design} cannot exist, because no two different concurrences satisfy r(k − 1) = λ₁(n − 1) + λ₂n(m − 1) "
        f"and the conditions of Bose and Connor. {f'Try ⟦replicates={listing(others)}⟧, or use' if others else 'Use'} "
        "cyclic or alpha."
    )


def _possible(m: int, n: int, k: int, r: int) -> list[_Parameters]:
    """The parameters that nothing here rules out, the most efficient first."""
    partners, in_other_groups = r * (k - 1), n * (m - 1)
    pairs = ((within, *divmod(partners - within * (n - 1), in_other_groups)) for within in range(r + 1))
    whole = (_Parameters(m, n, k, within, between) for within, between, left in pairs if between > 0 and not left)
    unequal = (each for each in whole if each.within != each.between)
    return sorted((each for each in unequal if not _obstacle(each)), key=_Parameters.inefficiency)


def _obstacle(wanted: _Parameters) -> str | None:
    m, n, k, within, between = wanted
    if wanted.partners % (k - 1):
        return f"each treatment would need {wanted.partners}/{k - 1} plots, not a whole number"
    if wanted.v * wanted.r % k:
        return f"{wanted.v * wanted.r} plots do not divide into blocks of {k}"
    inside, outside = wanted.eigenvalues
    if min(inside, outside) < 0:
        return f"r − λ₁ = {inside} and rk − vλ₂ = {outside} are eigenvalues of NN', and neither may be negative"
    rank = 1 + (wanted.v - m) * (inside > 0) + (m - 1) * (outside > 0)
    if wanted.b < rank:
        return f"it would have {wanted.b} blocks, fewer than the rank of NN', {rank}"
    if inside == 0:
        if k % n:
            return f"with λ₁ = r every block holds whole groups, and {n} does not divide {k}"
        reason = why_impossible(m, k // n, between)
        return reason and f"its groups would form a BIB design, which cannot exist: {reason}"
    if outside == 0 and k % m:
        return f"with rk = vλ₂ every block holds equally many of each group, and {m} does not divide {k}"
    # A block has fewest pairs from one group when it spreads over all groups, and most when it takes whole ones.
    fewest = m * math.comb(k // m, 2) + (k % m) * (k // m)
    most = (k // n) * math.comb(n, 2) + math.comb(k % n, 2)
    if not wanted.b * fewest <= (needed := m * math.comb(n, 2) * within) <= wanted.b * most:
        return (
            f"λ₁ = {within} means {needed} meetings within groups, "
            f"and {wanted.b} blocks of {k} give {wanted.b * fewest} to {wanted.b * most}"
        )
    if within == between:
        return why_impossible(wanted.v, k, within)
    if (n, within, between) == (6, 0, 1) and k == m > 3:
        return "there are no two orthogonal Latin squares of order 6 (Tarry)"
    return None


@lru_cache(maxsize=64)
def _blocks(wanted: _Parameters, search: bool) -> np.ndarray | None:
    m, n, k, within, between = wanted
    v, r, b = wanted.v, wanted.r, wanted.b
    if within == between:
        return balanced_blocks(v, k, within, search)
    if within == r:
        # Singular: a BIB design whose treatments are whole groups.
        of_groups = balanced_blocks(m, k // n, between, search)
        return None if of_groups is None else (of_groups[:, :, None] * n + np.arange(n)).reshape(b, k)
    if within == 0 and k == m <= classifications.available(n):
        # Semi-regular: the dual of a square lattice.
        return np.tile(classifications.orthogonal_classifications(n, m).T + n * np.arange(m), (between, 1))
    if (blocks := _from_steiner_system(wanted)) is not None:
        return blocks
    if 2 * k > v and v - k >= 2 and min(within, between - 1) + b - 2 * r >= 0:
        other = _blocks(_Parameters(m, n, v - k, within + b - 2 * r, between + b - 2 * r), search)
        return None if other is None else complement(other, v)
    if search and v <= orbit_search.MOST_TREATMENTS:
        return orbit_search.search_orbits(wanted.target(), k, b, list(_symmetries(m, n)))
    return None


def _from_steiner_system(wanted: _Parameters) -> np.ndarray | None:
    """From a design in which every pair meets once, with some of its blocks as the groups."""
    m, n, k, within, between = wanted
    v = wanted.v
    if (n, within) == (k - 1, 0) and (blocks := balanced_blocks(v + 1, k, 1, search=False)) is not None:
        # Leave out one treatment: the blocks that held it become the groups.
        through = (blocks == v).any(axis=1)
        return np.tile(np.argsort(blocks[through][blocks[through] != v])[blocks[~through]], (between, 1))
    if m == n == k and classifications.available(n) == n + 1:
        # A balanced lattice, with the first classification repeated a different number of times.
        lines = np.argsort(classifications.orthogonal_classifications(n, n + 1), axis=1, kind="stable")
        return np.repeat(np.argsort(lines[0])[lines], [within] + [between] * n, axis=0).reshape(-1, k)
    return None


def _symmetries(m: int, n: int) -> Iterator[np.ndarray]:
    """Permutation groups that keep the groups together."""
    for outer, inner in itertools.product(orbit_search.translations(m), orbit_search.translations(n)):
        yield (outer[:, None, :, None] * n + inner[None, :, None, :]).reshape(-1, m * n)
    # The cyclic group of order v, with the residues modulo m as the groups.
    member, group = np.divmod(np.arange(m * n), m)
    code = group * n + member
    yield code[(np.arange(m * n)[:, None] + np.argsort(code)) % (m * n)]
