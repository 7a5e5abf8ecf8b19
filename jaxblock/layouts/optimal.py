"""`optimise`: the treatments of any field book, moved to suit the model that will be fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError
from jaxblock.layouts.arguments import random_generator, whole_number
from jaxblock.model.arguments import Covariances, Kinships, Pedigrees, ResidualOption, Weights
from jaxblock.tables.frames import group_levels
from jaxblock.tables.inputs import as_frame, as_names, column_names


def optimise(
    book: Table,
    formula: str,
    parameters: Mapping[str, float] | None = None,
    residual: ResidualOption | None = None,
    kinship: Kinships | None = None,
    within: str | Sequence[str] | None = None,
    seed: int | None = None,
    *,
    treatment: str | Sequence[str] = "treatment",
    held: str | ArrayLike | None = None,
    steps: int | None = None,
    pedigree: Pedigrees | None = None,
    covariance: Covariances | None = None,
    weights: Weights | None = None,
    factors: str | Sequence[str] = (),
    progress: bool | None = None,
) -> pd.DataFrame:
    """Swaps treatments between plots to minimise the mean variance of a difference between them.

    Parameters
    ----------
    book
        A table with a row for each plot.
    formula
        The model, such as "~ treatment + rep + (1 | row) + (1 | col)". Treatments are fixed or random.
    parameters
        A value for each parameter of the model, named as in `Fit.parameters`.
    residual
        As for `jb.fit`.
    kinship
        As for `jb.fit`.
    within
        Columns whose levels a swap stays in, such as "rep". So it does for any that interact with treatments.
    seed
        The same seed gives the same book. By default a new one is drawn.
    treatment
        The column to move; or a list of it and of other columns that move with it.
    held
        The plots that stay as they are: a column of True and False, or one such flag for each plot.
    steps
        How many swaps to make, in rounds of 500. The default suits the size of the trial.
    pedigree
        As for `jb.fit`.
    covariance
        As for `jb.fit`.
    weights
        As for `jb.fit`. They belong to the plots.
    factors
        As for `jb.fit`.
    progress
        Whether to show a bar. By default it appears in a terminal after two seconds.

    Returns
    -------
    pandas.DataFrame
        The same table with its treatments moved. It is never worse than the start. Its `attrs` hold the `seed`, the
        `criterion` and the `start_criterion`.

    Raises
    ------
    JaxblockError
        If a parameter is missing or unknown, nothing may move, or no swap connects the layout.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = {"block": list("AAABBBCCC"), "treatment": list("112233123")}
    >>> better = jb.layouts.optimise(book, "~ treatment + (1 | block)", {"block": 1, "residual": 1}, seed=1)
    >>> better.groupby("block")["treatment"].nunique().tolist(), round(better.attrs["criterion"], 3)
    ([3, 3, 3], 0.667)
    """
    options: dict[str, Any] = {"residual": residual, "kinship": kinship, "pedigree": pedigree, "covariance": covariance}
    options |= {"weights": weights, "factors": factors}
    rng, seed = random_generator(seed)
    table = whole_table(book)
    moving, strata = as_names(treatment), as_names(within)
    groups = _groups(as_frame(table, [*moving, *strata]), strata, _flags(table, held))
    steps = None if steps is None else whole_number("steps", steps, 0)
    result = improved(
        table, formula, parameters, moving, options, groups, np.zeros(len(table), int), rng, steps, progress
    )
    result.attrs = {**table.attrs, **result.attrs, "seed": seed}
    return result


def whole_table(book: Any) -> pd.DataFrame:
    from jaxblock.tables.reading import read_table

    if isinstance(book, pd.DataFrame):
        return book
    if isinstance(book, str) or hasattr(book, "__fspath__"):
        return read_table(book)
    return as_frame(book, column_names(book))


def _flags(table: pd.DataFrame, held: Any) -> np.ndarray:
    if isinstance(held, str):
        flags = np.asarray(as_frame(table, [held])[held])
    else:
        flags = np.zeros(len(table), bool) if held is None else np.asarray(held)
    has_every_plot = flags.shape == (len(table),)
    if not has_every_plot or not all(each in (True, False) for each in flags.tolist()):
        raise JaxblockError(
            '⟦held=⟧ needs True or False, or 1 or 0, for every plot⟦, as book["treatment"] == "Ada" gives‖⟧.'
        )
    return flags.astype(bool)


def _groups(table: pd.DataFrame, strata: Sequence[str], held: np.ndarray) -> np.ndarray:
    groups = group_levels(table, strata, None)[0] if strata else np.zeros(len(table), int)
    if groups.min(initial=0) < 0:
        raise JaxblockError(f"A plot has no level of {' or '.join(strata)}, which ⟦within=⟧ names. Fill it in.")
    return np.where(held, -1, groups)


def improved(
    table: pd.DataFrame,
    formula: str,
    parameters: Any,
    moving: list[str],
    options: Mapping[str, Any],
    groups: np.ndarray,
    lines: np.ndarray,
    rng: np.random.Generator,
    steps: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """See `annealing.Annealing` for `groups` and `lines`."""
    from jaxblock.layouts.annealing import Annealing, usual_steps
    from jaxblock.layouts.criterion import criterion_of
    from jaxblock.tables.frames import combine

    criterion = criterion_of(table, formula, parameters, moving, options)
    if criterion.strata:
        groups = combine([groups, group_levels(table, criterion.strata, None)[0]])[0]
    search = Annealing(criterion, groups, lines, rng)
    kinds = search.best(usual_steps(len(table)) if steps is None else steps, progress)
    if search.excess_in_lines(kinds)[1]:
        raise JaxblockError("No latinised layout was found. Try another ⟦seed=⟧, or leave out ⟦latinised=⟧.")
    # Each plot takes the row of a plot of its own group that had its new kind.
    sources = np.empty(len(table), int)
    own = np.where(groups < 0, -1 - np.arange(len(table)), groups)
    sources[np.lexsort((kinds, own))] = np.lexsort((criterion.kinds, own))
    result = table.copy()
    for name in moving:
        result[name] = table[name].iloc[sources].set_axis(table.index)
    result.attrs = {"criterion": criterion.value(kinds), "start_criterion": criterion.value(criterion.kinds)}
    return result
