"""Cyclic designs: initial blocks developed modulo the number of treatments."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.layouts.arguments import (
    Treatments,
    check_plots,
    incomplete_block_size,
    listed,
    treatment_names,
    whole_number,
)
from jaxblock.layouts.field_book import Randomiser
from jaxblock.layouts.galois import divisors

_MOST_TREATMENTS = 2000
_WORK = 1e8
_MOST_SWEEPS = 8


def cyclic(
    *,
    treatments: Treatments,
    block_size: int | None = None,
    replicates: int | None = None,
    initial_blocks: Sequence[Sequence[int]] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """A cyclic design: the shifts of some initial blocks.

    Parameters
    ----------
    treatments
        A count, or their names.
    block_size
        For a search for the most efficient initial blocks.
    replicates
        The plots of each treatment in that search. By default `block_size`.
    initial_blocks
        Your own in place of the search, such as [[0, 1, 3]]. Each contributes its distinct shifts.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, block and treatment.

    Raises
    ------
    JaxblockError
        If the numbers allow no cyclic design, or disagree with the initial blocks.

    Examples
    --------
    >>> import jaxblock as jb
    >>> len(jb.layouts.cyclic(treatments=7, initial_blocks=[[0, 1, 3]], seed=1))
    21
    """
    names = treatment_names(treatments)
    v = len(names)
    randomiser = Randomiser(seed)
    if initial_blocks is not None:
        blocks = _from_initial_blocks(initial_blocks, v, block_size, replicates)
    elif block_size is None:
        raise JaxblockError("Give ⟦block_size=⟧, or ⟦initial_blocks=⟧ such as [[0, 1, 3]].")
    else:
        k = incomplete_block_size(block_size, v)
        r = k if replicates is None else whole_number("replicates", replicates, 2)
        check_plots(v * r)
        blocks = _search(v, k, _periods(v, k, r), randomiser.rng)
    allotted = randomiser.allot(names)
    return randomiser.blocks([allotted[block] for block in blocks], names)


def _from_initial_blocks(given: object, v: int, block_size: int | None, replicates: int | None) -> list[np.ndarray]:
    expected = "a list of blocks, such as [[0, 1, 3]]"
    blocks: list[np.ndarray] = []
    steps = []
    for entry in listed("initial_blocks", given, expected):
        items = listed("Each of initial_blocks", entry, "a list, as in [[0, 1, 3]]")
        codes = [whole_number("A treatment in initial_blocks", each, 0) for each in items]
        are_different = len(set(codes)) == len(codes)
        if not are_different or len(codes) < 2 or max(codes) >= v:
            raise JaxblockError(f"An initial block needs 2 or more different numbers from 0 to {v - 1}, not {codes}.")
        if block_size not in (None, len(codes)):
            raise JaxblockError(f"block_size is {block_size!r}, but the initial block {codes} has {len(codes)} plots.")
        shifted = {shift: {(code + shift) % v for code in codes} for shift in divisors(v)}
        period = next(shift for shift, block in shifted.items() if block == set(codes))
        check_plots((len(blocks) + period) * len(codes))
        blocks += list((np.array(codes) + np.arange(period)[:, None]) % v)
        steps += [code - codes[0] for code in codes]
    if not blocks:
        raise JaxblockError(f"initial_blocks is empty. It must be {expected}.")
    if (common := math.gcd(v, *steps)) > 1:
        raise JaxblockError(
            f"{v} and every difference within the initial blocks are multiples of {common}, so the layout would be "
            "disconnected. Change a treatment in one of them."
        )
    if replicates not in (None, r := sum(map(len, blocks)) // v):
        raise JaxblockError(f"replicates is {replicates!r}, but these initial blocks give each treatment {r} plots.")
    return blocks


def _periods(v: int, k: int, r: int) -> list[int]:
    """How many blocks each initial block gives: v, or v/d when it is made of cosets of the subgroup of order d."""
    orders = divisors(math.gcd(v, k))
    if v * r % k:
        raise JaxblockError(
            f"{v * r} plots do not divide into blocks of {k}. Make replicates a multiple of {k // orders[-1]}."
        )
    if v > _MOST_TREATMENTS:
        raise JaxblockError(f"The search takes at most {_MOST_TREATMENTS} treatments. Give ⟦initial_blocks=⟧.")
    periods, left = [], r
    while left:
        order = next(each for each in orders if k // each <= left)
        periods.append(v // order)
        left -= k // order
    # Blocks that are single cosets leave no choice, and connect only if their subgroups generate the whole group.
    if set(periods) == {v / k}:
        raise JaxblockError(
            f"A cyclic design of {v} treatments with {r} plots each in blocks of {k} would be disconnected. "
            "Use more replicates, or use alpha."
        )
    return periods


def _search(v: int, k: int, periods: list[int], rng: np.random.Generator) -> list[np.ndarray]:
    """Coordinate descent on Σ 1/e from many random starts at once.

    The loss at frequency f is Σ (period/v) |Σₓ exp(2πi·f·x/v)|² / rk, over initial blocks and their treatments x.
    """
    frequencies = np.arange(1, v // 2 + 1)
    weights = np.where(2 * frequencies == v, 1.0, 2.0)  # f and v − f have the same loss
    r = sum(periods) * k // v
    population = int(np.clip(_WORK / (2 * r * v * v), 2, 256))
    waves = np.exp(2j * np.pi * np.outer(np.arange(v), frequencies) / v)
    # The waves of each coset, scaled so that squared sums are losses.
    coset_sums = {p: waves.reshape(-1, p, len(frequencies)).sum(axis=0) for p in set(periods)}
    cosets = {p: each * np.sqrt(p / (v * r * k)) for p, each in coset_sums.items()}
    initial = [rng.permuted(np.tile(np.arange(p), (population, 1)), axis=1)[:, : k * p // v] for p in periods]
    block_sums = [cosets[p][each].sum(axis=1) for p, each in zip(periods, initial, strict=True)]
    loss = sum(abs(each) ** 2 for each in block_sums)
    members = np.arange(population)
    places = [(p, codes, place) for p, codes in zip(periods, initial, strict=True) for place in range(codes.shape[1])]
    # Only a very large design runs out of moves, and there a random start is already close to the bound.
    moves = min(_MOST_SWEEPS * len(places), int(4 * _WORK / (population * v * v)))
    unchanged = 0
    for period, codes, place in itertools.islice(itertools.cycle(places), moves):
        total = cosets[period][codes].sum(axis=1)
        sums = (total - cosets[period][codes[:, place]])[:, None] + cosets[period]
        losses = (loss - abs(total) ** 2)[:, None] + sums.real**2 + sums.imag**2
        criterion = (1 / (1 - losses).clip(1e-12)) @ weights
        criterion[members[:, None], np.delete(codes, place, axis=1)] = np.inf
        # The first of equal values, so that rounding does not choose.
        chosen = (criterion <= criterion.min(axis=1, keepdims=True) * (1 + 1e-9)).argmax(axis=1)
        unchanged = unchanged + 1 if (chosen == codes[:, place]).all() else 0
        codes[:, place], loss = chosen, losses[members, chosen]
        if unchanged == len(places):
            break
    reached = criterion.min(axis=1)
    best = (reached <= reached.min() * (1 + 1e-9)).argmax()
    return [
        (codes[best, :, None] + np.arange(shift, v + shift, period)).ravel() % v
        for period, codes in zip(periods, initial, strict=True)
        for shift in range(period)
    ]
