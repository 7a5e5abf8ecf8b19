"""Layouts for several treatment factors: factorials in blocks, strip plots and split-split plots."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts.arguments import Treatments, check_plots, numbered, treatment_names, whole_number
from jaxblock.layouts.field_book import Randomiser

_TAKEN = ("plot", "rep", "block", "treatment")
MOST_TRIED = 2000  # sets of confounded effects


def factorial(
    *, factors: Mapping[str, Treatments], replicates: int, block_size: int | None = None, seed: int | None = None
) -> pd.DataFrame:
    """Every combination of the factors' levels, once in each replicate.

    Parameters
    ----------
    factors
        For each factor a count, or the names of its levels.
    replicates
        How many.
    block_size
        By default each replicate is one block. Smaller blocks confound interactions, of as high an order as can be
        found, and never a main effect. `attrs["confounded"]` names them.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block, treatment (the combination), and one for each factor.

    Raises
    ------
    JaxblockError
        If a count is too small, a name is repeated, or blocks of that size would confound a main effect.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.factorial(factors={"N": 2, "P": 2, "K": 2}, replicates=3, block_size=4, seed=1)
    >>> book.attrs["confounded"]
    ['N:P:K']
    """
    if not isinstance(factors, Mapping) or len(factors) < 2 or any(not isinstance(name, str) for name in factors):
        raise JaxblockError(
            'Give two or more factors by name, as in ⟦factors={"gen": 3, "nitro": [0, 60]}‖--factor gen 3⟧.'
        )
    if taken := [name for name in factors if name in _TAKEN]:
        raise JaxblockError(f"The book has a column {listing(taken)} of its own. Give the factor another name.")
    levels = {name: treatment_names(given, f"levels of {name}", name) for name, given in factors.items()}
    counts = [len(each) for each in levels.values()]
    replicates = whole_number("replicates", replicates, 1)
    check_plots(math.prod(counts) * replicates)
    cells = np.indices(counts).reshape(len(counts), -1).T
    blocks, confounded = _blocks(
        cells, counts, len(cells) if block_size is None else whole_number("block_size", block_size, 2)
    )
    contents = [np.flatnonzero(blocks == each) for each in np.unique(blocks)]
    combinations = [":".join(each) for each in itertools.product(*levels.values())]
    book = Randomiser(seed).replicates([contents] * replicates, combinations)
    for (name, labels), codes in zip(levels.items(), cells[book["treatment"].cat.codes].T, strict=True):
        book[name] = pd.Categorical.from_codes(codes, labels)
    book.attrs["confounded"] = sorted({":".join(itertools.compress(levels, each)) for each in confounded})
    return book


def _blocks(cells: np.ndarray, counts: Sequence[int], size: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The block of each combination, by sums of its levels modulo each prime; and the effects that those confound."""
    left, remainder = divmod(len(cells), size)
    blocks, confounded = np.zeros(len(cells), int), []
    for prime in range(2, left + 1):
        power = 0
        while left % prime == 0:
            left, power = left // prime, power + 1
        if power:
            generators, words = _best_generators(np.mod(counts, prime) == 0, prime, power)
            blocks = blocks * prime**power + (cells @ generators.T % prime) @ prime ** np.arange(power)
            confounded += list(words)
    if remainder or any(np.count_nonzero(each) < 2 for each in confounded):
        raise JaxblockError(
            f"{len(cells)} combinations cannot be put in blocks of {size} without confounding a main effect. Choose "
            "another ⟦block_size=⟧, or give the combinations to alpha as its treatments."
        )
    return blocks, confounded


def _best_generators(can_take_part: np.ndarray, prime: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Those whose combinations, which are returned too, hold the fewest interactions of low order."""
    shape = (MOST_TRIED, power, len(can_take_part))
    tried = np.random.default_rng(0).integers(0, prime, shape) * can_take_part
    words = np.indices([prime] * power).reshape(power, -1).T[1:] @ tried % prime
    orders = np.sort(np.count_nonzero(words, axis=2), axis=1)
    best = np.lexsort(orders.T[::-1])[-1]
    return tried[best], words[best]


def strip_plot(
    *, whole_treatments: Treatments, treatments: Treatments, replicates: int, seed: int | None = None
) -> pd.DataFrame:
    """In each replicate, one factor is on strips across it and the other on strips along it.

    Analyse it with (1 | rep) + (1 | row) + (1 | col).

    Parameters
    ----------
    whole_treatments
        Those of the rows: a count, or their names.
    treatments
        Those of the columns, in the same way.
    replicates
        How many.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, row, col, whole_treatment and treatment.

    Raises
    ------
    JaxblockError
        If a count is too small, or a name is repeated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> len(jb.layouts.strip_plot(whole_treatments=["dry", "wet"], treatments=4, replicates=3, seed=1))
    24
    """
    names = {
        "whole_treatment": treatment_names(whole_treatments, "whole_treatments", "W"),
        "treatment": treatment_names(treatments),
    }
    return _randomised(names, {"row": ("Row", (0, 1)), "col": ("Col", (0, 2))}, [(0, 1), (0, 2)], replicates, seed)


def split_split_plot(
    *,
    whole_treatments: Treatments,
    split_treatments: Treatments,
    treatments: Treatments,
    replicates: int,
    seed: int | None = None,
) -> pd.DataFrame:
    """Whole plots in complete replicates, split into subplots, which are split again.

    Analyse it with (1 | rep) + (1 | block) + (1 | subplot).

    Parameters
    ----------
    whole_treatments
        Those of the whole plots: a count, or their names.
    split_treatments
        Those of the subplots, in the same way.
    treatments
        Those of the smallest plots.
    replicates
        How many.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block (the whole plot), subplot, whole_treatment, split_treatment and treatment.

    Raises
    ------
    JaxblockError
        If a count is too small, or a name is repeated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> len(jb.layouts.split_split_plot(whole_treatments=2, split_treatments=3, treatments=4, replicates=3, seed=1))
    72
    """
    names = {
        "whole_treatment": treatment_names(whole_treatments, "whole_treatments", "W"),
        "split_treatment": treatment_names(split_treatments, "split_treatments", "S"),
        "treatment": treatment_names(treatments),
    }
    units = {"block": ("B", (0, 1)), "subplot": ("Sub", (0, 1, 2))}
    return _randomised(names, units, [(0, 1), (0, 1, 2), (0, 1, 2, 3)], replicates, seed)


def _randomised(
    factors: dict[str, list[str]],
    units: dict[str, tuple[str, tuple[int, ...]]],
    applied_to: list[tuple[int, ...]],
    replicates: int,
    seed: int | None,
) -> pd.DataFrame:
    """The plots are an array with an axis for the replicates and one for each factor. A unit is some of those axes.

    Each factor is `applied_to` such a unit, and is randomised along the last of its axes.
    """
    shape = (whole_number("replicates", replicates, 1), *map(len, factors.values()))
    check_plots(math.prod(shape))
    randomiser = Randomiser(seed)
    places = np.indices(shape).reshape(len(shape), -1)
    book = pd.DataFrame({"plot": np.arange(1, places.shape[1] + 1)})
    for name, (prefix, axes) in ({"rep": ("R", (0,))} | units).items():
        codes = np.ravel_multi_index(tuple(places[list(axes)]), [shape[each] for each in axes])
        book[name] = np.array(numbered(prefix, codes.max() + 1))[codes]
    for (name, labels), axes in zip(factors.items(), applied_to, strict=True):
        allotted = randomiser.rng.random([shape[each] for each in axes]).argsort(-1)
        book[name] = pd.Categorical.from_codes(allotted[tuple(places[list(axes)])], labels)
    book.attrs["seed"] = randomiser.seed
    return book
