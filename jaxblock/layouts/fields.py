"""Layouts on a grid of rows and columns: resolvable row-column designs, and partially replicated trials."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.layouts import arguments
from jaxblock.layouts.arguments import Treatments, numbered, random_generator, treatment_names, whole_number
from jaxblock.layouts.classifications import available
from jaxblock.layouts.lattices import lattice_square
from jaxblock.layouts.optimal import improved
from jaxblock.layouts.unreplicated import FORMULA, PARAMETERS, RESIDUAL
from jaxblock.model.arguments import Kinships, Pedigrees, ResidualOption


def _check_field(plots: int, rows: int, cols: int, what: str) -> None:
    if plots > rows * cols:
        raise JaxblockError(
            f"{what} needs {plots:,} plots, and {rows} rows of {cols} hold {rows * cols:,}. "
            f"Give ⟦rows={math.ceil(plots / cols)}⟧, "
            "or more cols."
        )
    if plots <= (rows - 1) * cols:
        raise JaxblockError(
            f"{what} has {plots:,} plots, which leave a whole row empty. Give ⟦rows={math.ceil(plots / cols)}⟧."
        )


def _book(columns: dict[str, Any], codes: np.ndarray, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {"plot": 1 + np.arange(len(codes)), **columns, "treatment": pd.Categorical.from_codes(codes, names)}
    )


def row_column(
    *,
    treatments: Treatments,
    rows: int,
    cols: int,
    replicates: int,
    latinised: str | None = None,
    seed: int | None = None,
    steps: int | None = None,
) -> pd.DataFrame:
    """A resolvable row-column design, with the highest efficiency factor found.

    Parameters
    ----------
    treatments
        A count, or their names. If they do not fill a replicate, its last row is short.
    rows
        Of one replicate.
    cols
        Of one replicate.
    replicates
        They lie one under another, or side by side if the rows are latinised.
    latinised
        "cols" or "rows": each treatment is spread as evenly as can be over those that run through the field.
    seed
        The same seed gives the same book. By default a new one is drawn.
    steps
        As for `optimise`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, row, col and treatment. Rows and columns are numbered through the field.

    Raises
    ------
    JaxblockError
        If the treatments do not fit, or the plots are too few to compare them within rows and columns.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.row_column(treatments=9, rows=3, cols=3, replicates=2, seed=1)
    >>> round(jb.layouts.evaluate(book).efficiency_factor, 3)
    0.5
    """
    names = treatment_names(treatments)
    rows = whole_number("rows", rows, 2)
    cols = whole_number("cols", cols, 2)
    count = len(names)
    replicates = whole_number("replicates", replicates, 2)
    if latinised not in (None, "cols", "columns", "rows"):
        raise unknown_name("direction to latinise", latinised, ("cols", "rows"))
    _check_field(count, rows, cols, "A replicate")
    arguments.check_plots(count * replicates)
    if replicates * (count - rows - min(cols, count) + 1) < count - 1:
        raise JaxblockError(
            f"Rows and columns use so many degrees of freedom that {replicates} replicates cannot compare {count} "
            "treatments. Add a replicate."
        )
    rng, seed = random_generator(seed)
    rep, cell = np.divmod(np.arange(count * replicates), count)
    row, col = np.divmod(cell, cols)
    lines = 0 * row if latinised is None else row if latinised == "rows" else col
    row, col = (row, col + rep * cols) if latinised == "rows" else (row + rep * rows, col)
    codes = np.concatenate([rng.permutation(count) for _ in range(replicates)])
    is_square = rows == cols and count == rows * cols and latinised is None
    if is_square and available(rows) >= min(2 * replicates, rows + 1):
        # Swaps seldom find a lattice square, which is the best design where its classifications are used evenly.
        square = lattice_square(treatments=names, replicates=replicates, seed=int(rng.integers(2**31)))
        codes = pd.Index(names).get_indexer(square["treatment"])
    book = _book({"rep": np.array(numbered("R", replicates))[rep], "row": 1 + row, "col": 1 + col}, codes, names)
    options = {"residual": None, "factors": ["row", "col"]}
    steps = None if steps is None else whole_number("steps", steps, 0)
    book = improved(
        book, "~ treatment + rep:row + rep:col", {"residual": 1}, ["treatment"], options, rep, lines, rng, steps
    )
    book.attrs = {"seed": seed}
    return book


def partially_replicated(
    *,
    treatments: Treatments,
    repeated: Treatments,
    rows: int,
    cols: int,
    checks: Treatments | None = None,
    check_plots: int | None = None,
    sites: Treatments | None = None,
    formula: str | None = None,
    parameters: Mapping[str, float] | None = None,
    residual: ResidualOption | None = None,
    kinship: Kinships | None = None,
    pedigree: Pedigrees | None = None,
    seed: int | None = None,
    steps: int | None = None,
) -> pd.DataFrame:
    """A trial in which some entries have two plots and the others one, optimised for a spatial model.

    The field is two blocks of rows, in the column rep. Each has one plot of every repeated entry.

    Parameters
    ----------
    treatments
        The entries: a count, or their names.
    repeated
        How many have two plots at each site; or at a single site, their names.
    rows
        Of the field. If the plots do not fill it, its last row is short.
    cols
        Of the field.
    checks
        A count, or their names.
    check_plots
        Of each check at each site: 2 by default. They are shared between the blocks.
    sites
        A count, or their names. Every entry is at every site, and the entries take turns to be repeated.
    formula
        The model of one site, as for `optimise`. The default has random rows and columns, and residuals that are AR1 ×
        AR1 with a nugget.
    parameters
        Those of the `formula`; or changes to the default model's.
    residual
        With a `formula`, as for `jb.fit`.
    kinship
        The same.
    pedigree
        The same.
    seed
        The same seed gives the same book. By default a new one is drawn.
    steps
        As for `optimise`, at each site.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, row, col and treatment; with `sites`, the column site after plot.

    Raises
    ------
    JaxblockError
        If the plots do not fit the field, or a name is unknown or repeated.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.partially_replicated(treatments=14, repeated=4, rows=6, cols=3, seed=1)
    >>> book["treatment"].value_counts().value_counts().to_dict()
    {1: 10, 2: 4}
    """
    names = treatment_names(treatments)
    rows = whole_number("rows", rows, 2)
    cols = whole_number("cols", cols, 2)
    controls = [] if checks is None else treatment_names(checks, "checks", "C", 1)
    if shared := sorted(set(names) & set(controls)):
        raise JaxblockError(f"{listing(shared)} is both a treatment and a check. Name it once.")
    if check_plots is not None and not controls:
        raise JaxblockError("⟦check_plots=⟧ has no effect without ⟦checks=⟧.")
    places = [None] if sites is None else treatment_names(sites, "sites", "S", 1)
    rng, seed = random_generator(seed)
    each_check = 2 if check_plots is None else whole_number("check_plots", check_plots, 1)
    turns, count = _turns(names, repeated, len(places), rng)
    plots = len(names) + count + each_check * len(controls)
    _check_field(plots, rows, cols, "The trial")
    if formula is None and not (residual is None and kinship is None and pedigree is None):
        raise JaxblockError("A residual, kinship or pedigree belongs to a model. Give that in ⟦formula=⟧.")
    if formula is None:
        formula = FORMULA
        residual = RESIDUAL
        parameters = PARAMETERS | dict({} if parameters is None else parameters)
    options = {"residual": residual, "kinship": kinship, "pedigree": pedigree, "factors": ()}
    row, col = np.divmod(np.arange(plots), cols)
    rep = 1 * (row >= math.ceil(rows / 2))
    books = []
    steps = None if steps is None else whole_number("steps", steps, 0)
    for number, site in enumerate(places):
        twice = np.take(turns, range(number * count, (number + 1) * count), mode="wrap")
        of_checks = len(names) + np.arange(len(controls)).repeat(each_check)
        codes = _in_two_blocks(twice, of_checks, np.setdiff1d(turns, twice), int((rep == 0).sum()), rng)
        columns = ({} if site is None else {"site": site}) | {
            "rep": np.array(["R1", "R2"])[rep],
            "row": 1 + row,
            "col": 1 + col,
        }
        book = _book(columns, codes, names + controls)
        books.append(improved(book, formula, parameters, ["treatment"], options, rep, 0 * rep, rng, steps))
    book = pd.concat(books, ignore_index=True).assign(plot=1 + np.arange(plots * len(places)))
    book.attrs = {"seed": seed}
    return book


def _turns(names: list[str], repeated: Treatments, sites: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """The entries in the order in which they are repeated, and how many are at each site."""
    if isinstance(repeated, Integral):
        if whole_number("repeated", repeated, 0) > len(names):
            raise JaxblockError(f"{repeated} entries cannot be repeated, since there are {len(names)}. Repeat fewer.")
        return rng.permutation(len(names)), int(repeated)
    chosen = treatment_names(repeated, "repeated", least=1)
    for name in set(chosen) - set(names):
        raise unknown_name("treatment to repeat called", name, names)
    if sites > 1:
        raise JaxblockError("Across sites the entries take turns to be repeated. Give ⟦repeated=⟧ as a count.")
    return np.argsort(~np.isin(names, chosen), kind="stable"), len(chosen)


def _in_two_blocks(
    twice: np.ndarray, checks: np.ndarray, once: np.ndarray, first: int, rng: np.random.Generator
) -> np.ndarray:
    """The codes of all plots, of which so many are in the `first` block."""
    halves = [np.concatenate([twice, checks[side::2]]) for side in range(2)]
    once = rng.permutation(once)
    if not 0 <= first - len(halves[0]) <= len(once):
        raise JaxblockError(
            "The two blocks are too unequal for each to hold every repeated entry. Give an even number of rows."
        )
    singles = np.split(once, [first - len(halves[0])])
    return np.concatenate([rng.permutation(np.concatenate(each)) for each in zip(halves, singles, strict=True)])
