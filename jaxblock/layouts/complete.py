"""Layouts built on complete blocks."""

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts.arguments import Treatments, check_plots, treatment_names, whole_number
from jaxblock.layouts.field_book import Randomiser


def complete_blocks(*, treatments: Treatments, replicates: int, seed: int | None = None) -> pd.DataFrame:
    """Randomised complete blocks: each replicate is one block.

    Parameters
    ----------
    treatments
        A count, or their names.
    replicates
        The plots of each treatment.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block and treatment.

    Raises
    ------
    JaxblockError
        If a count is too small, or a name is repeated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.layouts.complete_blocks(treatments=["Ada", "Bor", "Cid"], replicates=4, seed=1).shape
    (12, 4)
    """
    names = treatment_names(treatments)
    replicates = whole_number("replicates", replicates, 1)
    check_plots(len(names) * replicates)
    return Randomiser(seed).replicates([[np.arange(len(names))]] * replicates, names)


def augmented(*, treatments: Treatments, checks: Treatments, blocks: int, seed: int | None = None) -> pd.DataFrame:
    """Every check once in each block, and each new treatment once in the trial.

    Parameters
    ----------
    treatments
        The new ones: a count, or their names.
    checks
        A count, or their names.
    blocks
        How many. Their sizes differ by at most one.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, block and treatment.

    Raises
    ------
    JaxblockError
        If a count is too small, or a name is repeated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> len(jb.layouts.augmented(treatments=20, checks=["Ada", "Bor"], blocks=4, seed=1))
    28
    """
    entries = treatment_names(treatments, least=1)
    controls = treatment_names(checks, "checks", "C", least=1)
    blocks = whole_number("blocks", blocks, 2)
    if both := sorted(set(entries) & set(controls)):
        raise JaxblockError(f"Both treatments and checks name {listing(both)}. List the checks only under checks.")
    if blocks > len(entries):
        raise JaxblockError(f"{len(entries)} new treatments cannot fill {blocks} blocks. Use fewer blocks.")
    check_plots(len(entries) + blocks * len(controls))
    randomiser = Randomiser(seed)
    shares = np.array_split(len(controls) + randomiser.allot(entries), blocks)
    check_codes = np.arange(len(controls))
    contents = [np.append(check_codes, share) for share in shares]
    return randomiser.blocks(contents, controls + entries)


def split_plot(
    *, whole_treatments: Treatments, treatments: Treatments, replicates: int, seed: int | None = None
) -> pd.DataFrame:
    """Whole plots in complete replicates, with all `treatments` within each whole plot.

    Parameters
    ----------
    whole_treatments
        Those of the whole plots: a count, or their names.
    treatments
        Those of the subplots, in the same way.
    replicates
        How many.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block (the whole plot), whole_treatment and treatment.

    Raises
    ------
    JaxblockError
        If a count is too small, or a name is repeated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> len(jb.layouts.split_plot(whole_treatments=["dry", "wet"], treatments=4, replicates=3, seed=1))
    24
    """
    whole = treatment_names(whole_treatments, "whole_treatments", "W")
    names = treatment_names(treatments)
    replicates = whole_number("replicates", replicates, 1)
    check_plots(len(whole) * len(names) * replicates)
    randomiser = Randomiser(seed)
    book = randomiser.replicates([[np.arange(len(names))] * len(whole)] * replicates, names)
    on_whole_plots = np.concatenate([randomiser.allot(whole) for _ in range(replicates)])
    book.insert(3, "whole_treatment", pd.Categorical.from_codes(np.repeat(on_whole_plots, len(names)), whole))
    return book
