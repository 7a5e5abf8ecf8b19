"""Layouts built on complete blocks."""

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts.arguments import Treatments, check_plots, treatment_names, whole_number
from jaxblock.layouts.field_book import Randomiser


def complete_blocks(*, treatments: Treatments, replicates: int, seed: int | None = None) -> pd.DataFrame:
    """Randomised complete blocks: each replicate is one block. Columns: plot, rep, block, treatment."""
    names = treatment_names(treatments)
    replicates = whole_number("replicates", replicates, 1)
    check_plots(len(names) * replicates)
    return Randomiser(seed).replicates([[np.arange(len(names))]] * replicates, names)


def augmented(*, treatments: Treatments, checks: Treatments, blocks: int, seed: int | None = None) -> pd.DataFrame:
    """Every check once in each block, and each of the new `treatments` once in the trial.

    Block sizes differ by at most one. Columns: plot, block, treatment.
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
    return randomiser.blocks([np.append(np.arange(len(controls)), share) for share in shares], controls + entries)


def split_plot(
    *, whole_treatments: Treatments, treatments: Treatments, replicates: int, seed: int | None = None
) -> pd.DataFrame:
    """`whole_treatments` on whole plots in complete replicates, and all `treatments` within each whole plot.

    Columns: plot, rep, block (the whole plot), whole_treatment, treatment.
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
