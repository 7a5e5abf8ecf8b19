"""Balanced incomplete blocks and their duals."""

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts.arguments import (
    MOST_PLOTS,
    Treatments,
    check_plots,
    incomplete_block_size,
    treatment_names,
    whole_number,
)
from jaxblock.layouts.bib_construction import MOST_TREATMENTS, balanced_blocks
from jaxblock.layouts.bib_existence import least_concurrence, sizes, why_impossible
from jaxblock.layouts.field_book import Randomiser

# How many of the smallest possible designs to try when the replication is left open.
_MOST_TRIES = 3


def bib(
    *, treatments: Treatments, block_size: int, replicates: int | None = None, seed: int | None = None
) -> pd.DataFrame:
    """A balanced incomplete block design: every pair of treatments meets equally often.

    Parameters
    ----------
    treatments
        A count, or their names.
    block_size
        The plots in a block.
    replicates
        The plots of each treatment. By default the fewest for which a design is found.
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
    >>> jb.layouts.bib(treatments=7, block_size=3, seed=1)["block"].nunique()
    7
    """
    names = treatment_names(treatments)
    v = len(names)
    k = incomplete_block_size(block_size, v)
    randomiser = Randomiser(seed)
    if v > MOST_TREATMENTS:
        raise JaxblockError(f"bib takes at most {MOST_TREATMENTS} treatments, not {v}. Use alpha.")
    blocks = _smallest(v, k) if replicates is None else _replicated(v, k, whole_number("replicates", replicates, 1))
    return randomiser.blocks(randomiser.allot(names)[blocks], names)


def linked_blocks(
    *, treatments: Treatments, block_size: int, replicates: int | None = None, seed: int | None = None
) -> pd.DataFrame:
    """The dual of a BIB design: every two blocks share equally many treatments.

    Parameters
    ----------
    treatments
        A count, or their names.
    block_size
        The plots in a block.
    replicates
        The plots of each treatment. By default the fewest for which a design is found.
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
    >>> jb.layouts.linked_blocks(treatments=10, block_size=4, seed=1)["block"].nunique()
    5
    """
    names = treatment_names(treatments)
    v = len(names)
    k = incomplete_block_size(block_size, v)
    randomiser = Randomiser(seed)
    design = f"A linked block design of {v} treatments in blocks of {k}"
    # There are no more blocks than treatments, so r is at most k.
    possible = [r for r in range(2, k + 1) if not _linked_obstacle(v, k, r)]
    remedy = f"Try ⟦replicates={listing(possible)}⟧, or use alpha." if possible else "Change block_size, or use alpha."
    if replicates is not None:
        r = whole_number("replicates", replicates, 2)
        design += f" with {r} plots each"
        if reason := _linked_obstacle(v, k, r):
            raise JaxblockError(f"{design} cannot exist, because {reason}. {remedy}")
        possible = [r]
    elif not possible:
        raise JaxblockError(f"{design} cannot exist, because no BIB design has {v} blocks and r = {k}. {remedy}")
    for r in possible[:_MOST_TRIES]:
        check_plots(v * r)
        b = v * r // k
        if (dual := balanced_blocks(b, r, k * (r - 1) // (b - 1))) is not None:
            blocks = np.argsort(dual.ravel(), kind="stable").reshape(b, k) // r
            return randomiser.blocks(randomiser.allot(names)[blocks], names)
    raise JaxblockError(f"{design} may exist, but no construction is known here. Use cyclic or alpha.")


def _replicated(v: int, k: int, r: int) -> np.ndarray:
    check_plots(v * r)
    design = f"A BIB design of {v} treatments in blocks of {k} with {r} plots each"
    concurrence, left = divmod(r * (k - 1), v - 1)
    fraction = f"each pair would meet r(k − 1)/(v − 1) = {r * (k - 1)}/{v - 1} times, not a whole number"
    if reason := fraction if left else why_impossible(v, k, concurrence):
        nearest = sorted(_possible_meetings(v, k), key=lambda each: abs(each - concurrence))[:3]
        others = listing(sizes(v, k, each)[0] for each in sorted(nearest))
        remedy = f"The nearest replicates not ruled out are {others}; or use" if others else "Use"
        raise JaxblockError(f"{design} cannot exist, because {reason}. {remedy} cyclic or alpha.")
    if (blocks := balanced_blocks(v, k, concurrence)) is None:
        raise JaxblockError(f"{design} may exist, but no construction is known here. Use cyclic or alpha.")
    return blocks


def _smallest(v: int, k: int) -> np.ndarray:
    for tries, concurrence in enumerate(_possible_meetings(v, k)):
        if (blocks := balanced_blocks(v, k, concurrence, search=tries < _MOST_TRIES)) is not None:
            return blocks
    raise JaxblockError(
        f"For a BIB design of {v} treatments in blocks of {k}, no construction is known here "
        f"within {MOST_PLOTS:,} plots. Use cyclic or alpha."
    )


def _possible_meetings(v: int, k: int) -> list[int]:
    step = least_concurrence(v, k)
    most = MOST_PLOTS * (k - 1) // (v * (v - 1))
    return [each for each in range(step, min(most, 500 * step) + 1, step) if not why_impossible(v, k, each)]


def _linked_obstacle(v: int, k: int, r: int) -> str | None:
    b, left = divmod(v * r, k)
    if left:
        return f"{v * r} plots do not divide into blocks of {k}"
    if k * (r - 1) % (b - 1):
        return f"two blocks would share k(r − 1)/(b − 1) = {k * (r - 1)}/{b - 1} treatments, not a whole number"
    reason = why_impossible(b, r, k * (r - 1) // (b - 1))
    return reason and f"its dual, a BIB design of {b} treatments in blocks of {r}, cannot: {reason}"
