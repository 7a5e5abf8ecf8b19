"""`serpentine`: any field book, laid on the rows and columns of one or more fields."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxblock.argument_types import Label
from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts.arguments import whole_number
from jaxblock.tables.frames import is_numeric


def serpentine(
    books: pd.DataFrame | Mapping[Label, pd.DataFrame], cols: int | None = None, checks: Iterable[str] | str = ()
) -> pd.DataFrame:
    """Numbers the plots as a planter drives: along the first row, back along the second, and so on.

    Parameters
    ----------
    books
        A field book; or by site, books that were drawn with different seeds.
    cols
        The width of the field. A book that has its own rows and columns keeps them, and needs none.
    checks
        The treatments to flag.

    Returns
    -------
    pandas.DataFrame
        The books in that order, with any `site`, `row`, `col` and `check`. The rows and columns of a lattice square are
        labels within its replicates, so its places are `field_row` and `field_col`.

    Raises
    ------
    JaxblockError
        If `cols` is missing or contradicts the book, or a check is not in it.

    Examples
    --------
    >>> import jaxblock as jb
    >>> books = {site: jb.layouts.complete_blocks(treatments=3, replicates=2, seed=n) for n, site in enumerate("AB")}
    >>> jb.layouts.serpentine(books, cols=3)["col"].tolist()[:6]
    [1, 2, 3, 3, 2, 1]
    """
    by_site = books if isinstance(books, Mapping) else {None: books}
    are_books = [isinstance(each, pd.DataFrame) and "treatment" in each for each in by_site.values()]
    if not are_books or not all(are_books):
        raise JaxblockError("serpentine needs a field book with the column treatment, or a dict of them by site.")
    if isinstance(books, Mapping) and any("site" in each for each in books.values()):
        raise JaxblockError("A book already has the column site. Give that book alone.")
    if not isinstance(books, Mapping) and "site" in books:
        by_site = {site: own.drop(columns="site") for site, own in books.groupby("site", sort=False, observed=True)}
    laid = {site: _laid(book.reset_index(drop=True), cols) for site, book in by_site.items()}
    table = pd.concat(laid.values(), ignore_index=True)
    if None not in laid:
        sites = [site for site, book in laid.items() for _ in range(len(book))]
        table.insert(0, "site", sites)
    names = [checks] if isinstance(checks, str) else list(checks)
    if lacking := [name for name in names if name not in set(table["treatment"])]:
        raise JaxblockError(f"The checks {listing(lacking)} are not treatments of the book. Check their spelling.")
    return table.assign(check=table["treatment"].isin(names)) if names else table


def _laid(book: pd.DataFrame, cols: int | None) -> pd.DataFrame:
    names = ["row", "col"]
    if "row" not in book or "col" not in book:
        if cols is None:
            raise JaxblockError(
                "The book has no rows and columns. Give the width of the field as ⟦cols=‖--field-cols⟧."
            )
        width = whole_number("cols", cols, 1)
        row, step = np.divmod(np.arange(len(book)), width)
        row, col = row + 1, np.where(row % 2, width - step, step + 1)
    elif is_numeric(book["row"]) and is_numeric(book["col"]):
        row, col = book["row"].to_numpy(), book["col"].to_numpy()
    else:
        row = pd.factorize(book["row"])[0] + 1
        names = ["field_row", "field_col"]
        col = book.groupby(row).cumcount().to_numpy() + 1
    if "row" in book and "col" in book and cols not in (None, col.max()):
        raise JaxblockError(f"The design needs its own {col.max()} columns. Leave out ⟦cols=‖--field-cols⟧.")
    order = np.lexsort((np.where(row % 2, col, -col), row))
    positions = dict(zip(names, (row, col), strict=True))
    placed = book.assign(**positions).iloc[order]
    placed = placed.assign(plot=np.arange(len(book)) + 1)
    return placed[["plot", *names, *(name for name in placed if name not in ("plot", *names))]]
