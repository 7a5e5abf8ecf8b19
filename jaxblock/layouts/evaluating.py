"""`evaluate`: from the columns of a layout, generated or your own, to its `Evaluation`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.argument_types import Table
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.layouts.evaluation import Evaluation
from jaxblock.model.arguments import Covariances, Kinships, Pedigrees, ResidualOption, Weights

Columns = str | Sequence[str]

_MOST_TREATMENTS = 10_000
_SITES = ("site", "location", "loc", "env", "environment", "trial")


def evaluate(
    layout: Table,
    formula: str | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    treatment: Columns = "treatment",
    block: Columns = "auto",
    replicate: Columns | None = "auto",
    residual: ResidualOption | None = None,
    kinship: Kinships | None = None,
    pedigree: Pedigrees | None = None,
    covariance: Covariances | None = None,
    weights: Weights | None = None,
    factors: Columns = (),
) -> Evaluation:
    """Concurrences, connectedness and efficiency of a layout; and under a model, the criterion of `optimise`.

    Parameters
    ----------
    layout
        A table with a row for each plot. Plots with a missing label are left out, and counted in the summary.
    formula
        A model, as for `optimise`.
    parameters
        Those of the model, as for `optimise`.
    treatment
        A column, or several that stand for their combinations.
    block
        A column, or a pair (row, column). By default "block", or else "row" and "col".
    replicate
        By default "rep" if there is one, within any "site", "location", "env" or "trial".
        Blocks are nested in replicates, so their labels may repeat.
    residual
        With a `formula`, as for `jb.fit`.
    kinship
        The same.
    pedigree
        The same.
    covariance
        The same.
    weights
        The same.
    factors
        The same.

    Returns
    -------
    Evaluation
        An `Evaluation`. With a `formula`, its `criterion` is the mean variance of a difference between treatments.

    Raises
    ------
    JaxblockError
        If a column or a parameter is missing.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.bib(treatments=7, block_size=3, seed=1)
    >>> found = jb.layouts.evaluate(book, "~ treatment + block", {"residual": 1})
    >>> round(found.efficiency_factor, 4), round(found.criterion, 4)
    (0.7778, 0.8571)
    """
    table = _as_frame(layout)
    options = {
        "residual": residual,
        "kinship": kinship,
        "pedigree": pedigree,
        "covariance": covariance,
        "weights": weights,
    }
    if formula is None:
        if len(factors) or any(each is not None for each in (parameters, *options.values())):
            raise JaxblockError("Parameters and structures belong to a model. Give its formula too.")
        return _evaluated(table, treatment, block, replicate)
    from jaxblock.layouts.criterion import criterion_of

    criterion = criterion_of(
        table, formula, parameters, _columns(table, "treatment", treatment), options | {"factors": factors}
    )
    if isinstance(block, str) and block == "auto" and "block" not in table and not ("row" in table and "col" in table):
        table = table.assign(block=0)  # the model says what the blocks are
    return replace(_evaluated(table, treatment, block, replicate), criterion=criterion.value(criterion.kinds))


def _evaluated(table: pd.DataFrame, treatment: Columns, block: Columns, replicate: Columns | None) -> Evaluation:
    if isinstance(replicate, str) and replicate == "auto":
        # Each site is a field of its own, whose row 1 is not that of another site.
        taken = [*_columns(table, "treatment", treatment), *(block if isinstance(block, list | tuple) else [block])]
        sites = [name for name in table.columns if str(name).casefold() in _SITES and name not in taken]
        replicate = [*sites, *["rep"] * ("rep" in table)] or None
    if isinstance(block, str) and block == "auto":
        block = ("row", "col") if "block" not in table and "row" in table and "col" in table else "block"
    treatments, blocks = _columns(table, "treatment", treatment), _columns(table, "block", block)
    replicates = [] if replicate is None else _columns(table, "replicate", replicate)
    if len(blocks) > 2 or len(set(blocks)) < len(blocks):
        raise JaxblockError(f"block must be one column, or two different ones for rows and columns, not {block!r}.")
    if shared := [each for each in treatments if each in blocks + replicates]:
        raise JaxblockError(f"The column {listing(shared)} cannot be both a treatment and a block or replicate.")

    used = table[list(dict.fromkeys(treatments + blocks + replicates))].reset_index(drop=True).dropna()
    grouped = used.groupby(treatments, observed=True)
    if not 2 <= grouped.ngroups <= _MOST_TREATMENTS:
        raise JaxblockError(
            f"A layout needs from 2 to {_MOST_TREATMENTS:,} treatments, and the plots with all their labels have "
            f"{grouped.ngroups}. Check that ⟦treatment={treatment!r}⟧ names the right column."
        )
    nests = [_nest(replicates, name) for name in blocks]
    nested = {":".join(map(str, each)): _codes(used, each) for each in nests}
    dropped = len(table) - len(used)
    return Evaluation(grouped.size().index, grouped.ngroup().to_numpy(), _codes(used, replicates), nested, dropped)


def _as_frame(layout: Any) -> pd.DataFrame:
    if isinstance(layout, pd.DataFrame):
        return layout
    try:
        return pd.DataFrame({name: layout[name] for name in getattr(layout, "columns", layout)})
    except (TypeError, ValueError, IndexError) as error:
        raise JaxblockError(
            "layout must be a data frame, or a dictionary of equally long columns, with a row for each plot. "
            "Read a file with read_table."
        ) from error


def _columns(table: pd.DataFrame, role: str, given: object) -> list:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if given is None or not names or not all(isinstance(name, str | int) for name in names):
        raise JaxblockError(f"{role} must name a column or list columns, not {given!r}.")
    for name in names:
        if name not in table:
            raise JaxblockError(f"{unknown_name('column', name, table.columns)} Name it with ⟦{role}=⟧.")
        if list(table.columns).count(name) > 1:
            raise JaxblockError(f"The layout has several columns named {name!r}. Rename all but one.")
    return names


def _nest(outer: list, name: object) -> list:
    return list(dict.fromkeys([*outer, name]))


def _codes(table: pd.DataFrame, columns: list) -> np.ndarray:
    if not columns:
        return np.zeros(len(table), dtype=int)
    return table.groupby(columns, observed=True).ngroup().to_numpy()
