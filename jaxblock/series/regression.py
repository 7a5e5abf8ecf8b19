"""`stability`: regression on the environments, and the variances of the interactions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from jaxblock.analysis.notes import label_names, noted
from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError, listing
from jaxblock.series.table import empty_cells, two_way

MOST_PASSES = 10_000
LEAST_SPREAD = 0.02  # of one treatment's environments, as a share of the standard deviation of all


def stability(
    data: Table,
    response: str = "estimate",
    treatment: str = "gen",
    environment: str | Sequence[str] = "env",
    *,
    trait: str | None = None,
) -> pd.DataFrame:
    """Measures of how each treatment responds to the environments.

    Parameters
    ----------
    data
        A long table or file of means, such as `Fits.means` gives; or of plots, which are averaged. Cells may be empty.
    response
        The column of the means.
    treatment
        The column of the genotypes.
    environment
        The column, or columns, of the environments.
    trait
        Keeps the rows that have this in the column `trait`.

    Returns
    -------
    pandas.DataFrame
        By treatment: the `mean`, `slope`, `slope_error` and `deviation` of Finlay and Wilkinson's regression, by joint
        least squares; `wricke` and `shukla`, which need every cell; and Lin and Binns's `superiority`. A `note` says
        why a figure is NaN.

    Raises
    ------
    JaxblockError
        If the table has several traits and none is chosen, or no treatments link some environments to the others.

    Examples
    --------
    >>> import jaxblock as jb
    >>> means = {"gen": list("ABC") * 3, "env": list("PPPQQQRRR"), "estimate": [1, 2, 3, 2, 4, 6, 3, 6, 9]}
    >>> jb.series.stability(means)["slope"].round(2).tolist()
    [0.5, 1.0, 1.5]
    """
    table, note_on_plots = two_way(data, response, treatment, environment, trait)
    values = table.to_numpy()
    rows, columns = table.shape
    counts = table.notna().to_numpy().sum(1)
    figures = _joint_regression(table[counts >= 3]).reindex(table.index)
    has_no_slope = figures["slope"].isna().to_numpy() & (counts >= 3)
    interactions = values - values.mean(0) - values.mean(1, keepdims=True) + values.mean()
    wricke = (interactions**2).sum(1)
    figures = figures.assign(
        wricke=wricke,
        shukla=(rows * (rows - 1) * wricke - wricke.sum()) / ((rows - 1) * (rows - 2) * (columns - 1)),
        superiority=np.nanmean((values - np.nanmax(values, 0)) ** 2, 1) / 2,
    )
    figures = figures.rename_axis(label_names([treatment], [*figures.columns, "note"])).reset_index()
    figures = noted(figures, np.where(counts < 3, "a regression needs 3 environments", ""))
    figures = noted(figures, np.where(has_no_slope, "its environments are too alike for a slope", ""))
    figures = noted(figures, note_on_plots)
    empty = np.isnan(values).any()
    return noted(figures, f"wricke and shukla need every cell, and lack {empty_cells(table)}" if empty else "")


def _joint_regression(table: pd.DataFrame) -> pd.DataFrame:
    """aᵢ + bᵢtⱼ over the filled cells, with mean t = 0 and mean b = 1, by alternating least squares (Digby, 1979).

    If one treatment's environments come to have nearly equal t, its slope grows without limit. It is left out.
    """
    table = table.dropna(axis=1, how="all")
    filled = 1.0 * table.notna().to_numpy()
    values = table.fillna(0).to_numpy()
    if len(table) < 2:
        raise JaxblockError(
            "Fewer than 2 treatments are in 3 or more unlike environments, so nothing can be regressed."
        )
    parts = csgraph.connected_components(filled.T @ filled > 0)[1]
    if parts.any():
        raise JaxblockError(f"No treatment links {listing(table.columns[parts > 0])} to the rest. Analyse them apart.")
    counts = filled.sum(1)
    slopes = np.ones(len(table))
    index = np.zeros(table.shape[1])
    own_means = values.sum(1) / counts
    means = own_means
    for _ in range(MOST_PASSES):
        last = index
        index = slopes @ (filled * (values - means[:, None])) / (slopes**2 @ filled)
        index -= index.mean()
        centred = filled * (index - (filled @ index / counts)[:, None])
        has_slope = (centred**2).sum(1) / counts > LEAST_SPREAD**2 * index.var()
        if not has_slope.all():
            return _joint_regression(table[has_slope])
        slopes = (centred * values).sum(1) / (centred**2).sum(1)
        index = index * slopes.mean()
        centred = centred * slopes.mean()
        slopes = slopes / slopes.mean()
        means = own_means - slopes * (filled @ index) / counts
        if np.abs(index - last).max() <= 1e-11 * np.abs(index).max():
            break
    else:
        raise JaxblockError("The joint regression did not converge. Drop the environments that have few treatments.")
    deviation = (filled * (values - means[:, None] - np.outer(slopes, index)) ** 2).sum(1) / (counts - 2)
    errors = np.sqrt(deviation / (centred**2).sum(1))
    return pd.DataFrame({"mean": means, "slope": slopes, "slope_error": errors, "deviation": deviation}, table.index)
