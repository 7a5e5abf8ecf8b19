"""Square lattices, lattice squares and rectangular lattices, with classifications repeated at will (Corsten, 1999)."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.layouts.arguments import Treatments, check_plots, listed, treatment_names, whole_number
from jaxblock.layouts.bib_existence import why_impossible
from jaxblock.layouts.classifications import (
    available,
    available_rectangular,
    orthogonal_classifications,
    rectangular_classifications,
)
from jaxblock.layouts.field_book import Randomiser, blocks_of


def square_lattice(
    *,
    treatments: Treatments,
    replicates: int | None = None,
    classifications: int | Sequence[int] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """p² treatments in replicates of p blocks of p.

    Parameters
    ----------
    treatments
        A count, or their names.
    replicates
        The plots of each treatment.
    classifications
        How many to use in turn, by default all there are; or the one for each replicate, such as [0, 0, 1, 2].
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block and treatment.

    Raises
    ------
    JaxblockError
        If the number of treatments is no square, or a classification is not available.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.layouts.square_lattice(treatments=25, replicates=3, seed=1)["block"].nunique()
    15
    """
    names = treatment_names(treatments)
    order = _square_root(len(names))
    schedule = _schedule(replicates, classifications, len(names), most=available(order), ways=1)
    classes = _square_classes(order, schedule.max() + 1)
    return _in_blocks(classes[schedule[:, 0]], names, seed)


def lattice_square(
    *,
    treatments: Treatments,
    replicates: int | None = None,
    classifications: int | Sequence[tuple[int, int]] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """p² treatments in replicates of p rows and p columns.

    Parameters
    ----------
    treatments
        A count, or their names.
    replicates
        The plots of each treatment.
    classifications
        How many to use in turn, by default all there are; or a pair for the rows and the columns of each replicate,
        such as [(0, 1), (2, 3), (1, 0)].
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, row, col and treatment.

    Raises
    ------
    JaxblockError
        If the number of treatments is no square, or a classification is not available.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.layouts.lattice_square(treatments=9, replicates=2, seed=1).shape
    (18, 5)
    """
    names = treatment_names(treatments)
    order = _square_root(len(names))
    schedule = _schedule(replicates, classifications, len(names), most=available(order), ways=2)
    classes = _square_classes(order, schedule.max() + 1)
    randomiser = Randomiser(seed)
    allotted = randomiser.allot(names)
    squares = [allotted[np.lexsort((classes[col], classes[row]))].reshape(order, order) for row, col in schedule]
    return randomiser.squares(squares, names)


def rectangular_lattice(
    *,
    treatments: Treatments,
    replicates: int | None = None,
    classifications: int | Sequence[int] | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """p(p − 1) treatments in replicates of p blocks of p − 1.

    Parameters
    ----------
    treatments
        A count, or their names.
    replicates
        The plots of each treatment.
    classifications
        How many to use in turn, by default all there are; or the one for each replicate, such as [0, 0, 1, 2].
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block and treatment.

    Raises
    ------
    JaxblockError
        If the number of treatments is not p(p − 1), or a classification is not available.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.layouts.rectangular_lattice(treatments=12, replicates=3, seed=1)["block"].nunique()
    12
    """
    names = treatment_names(treatments)
    order = max(3, (1 + math.isqrt(1 + 4 * len(names))) // 2)
    if order * (order - 1) != len(names):
        raise JaxblockError(
            f"A rectangular lattice needs p(p − 1) treatments, such as {order * (order - 1)} or "
            f"{order * (order + 1)}, not {len(names)}. Use alpha for any number."
        )
    most = available_rectangular(order)
    schedule = _schedule(replicates, classifications, len(names), most=most, ways=1)
    count = schedule.max() + 1
    if count > most:
        reason = f"it has at most p = {order}" if count > order else None
        raise _too_many(f"A rectangular lattice of {len(names)} treatments", count, most, reason)
    return _in_blocks(rectangular_classifications(order, count)[schedule[:, 0]], names, seed)


def _in_blocks(classes: np.ndarray, names: list[str], seed: int | None) -> pd.DataFrame:
    randomiser = Randomiser(seed)
    allotted = randomiser.allot(names)
    return randomiser.replicates([blocks_of(each, allotted) for each in classes], names)


def _square_root(treatments: int) -> int:
    order = max(2, math.isqrt(treatments))
    if order**2 != treatments:
        raise JaxblockError(
            f"This lattice needs a square number of treatments, such as {order**2} or {(order + 1) ** 2}, "
            f"not {treatments}. Use alpha for any number."
        )
    return order


def _square_classes(order: int, count: int) -> np.ndarray:
    if count <= available(order):
        return orthogonal_classifications(order, count)
    reason = None
    if count > order + 1:
        reason = f"each takes p − 1 of the p² − 1 degrees of freedom, which allows at most {order + 1}"
    elif order == 6:
        reason = "there are no two orthogonal Latin squares of order 6 (Tarry)"
    elif count >= order and (no_plane := why_impossible(order**2, order, 1)):
        reason = f"they would extend to a balanced lattice, and {no_plane}"
    raise _too_many(f"A lattice of {order**2} treatments", count, available(order), reason)


def _too_many(design: str, count: int, most: int, reason: str | None) -> JaxblockError:
    verdict = f" cannot exist, because {reason}" if reason else ": no construction is known here"
    return JaxblockError(
        f"{design} with {count} classifications{verdict}. Use at most {most} and repeat them, or use alpha."
    )


def _schedule(replicates: int | None, classifications: object, treatments: int, most: int, ways: int) -> np.ndarray:
    """(replicates, ways): the classifications, numbered from 0, that form the blocks of each replicate."""
    if replicates is not None:
        replicates = whole_number("replicates", replicates, 2)
        check_plots(treatments * replicates)
    if classifications is None or isinstance(classifications, Integral):
        if replicates is None:
            raise JaxblockError("Give ⟦replicates=⟧, or list the classifications of each replicate.")
        count = most if classifications is None else whole_number("classifications", classifications, 2)
        if classifications is not None and count > ways * replicates:
            raise JaxblockError(f"{replicates} replicates cannot use {count} classifications. Add replicates.")
        turns = np.arange(replicates * ways).reshape(replicates, ways)
        schedule = turns % count
        if ways == 2 and count % 2 == 0:
            # The same pairs come round again, so let rows and columns change places.
            schedule ^= turns // count % 2
    else:
        schedule = _listed_schedule(classifications, ways)
        check_plots(treatments * len(schedule))
        if replicates not in (None, len(schedule)):
            raise JaxblockError(f"classifications lists {len(schedule)} replicates, but replicates is {replicates}.")
    if np.bincount(schedule.ravel()).max() == len(schedule):
        raise JaxblockError(
            "One classification is confounded in every replicate, so the layout would be disconnected. "
            f"Use more replicates or more classifications ({most} are available)."
        )
    return schedule


def _listed_schedule(classifications: object, ways: int) -> np.ndarray:
    entries = listed("classifications", classifications, "a count, or a list with an entry for each replicate")
    pair = "a pair of different numbers, for rows and for columns"
    rows = [[entry] if ways == 1 else listed("Each entry of classifications", entry, pair) for entry in entries]
    rows = [[whole_number("A classification", each, 0) for each in row] for row in rows]
    if not all(len(row) == len(set(row)) == ways for row in rows):
        raise JaxblockError(f"Each entry of classifications must be {pair}.")
    if len(rows) < 2:
        raise JaxblockError("A lattice needs at least 2 replicates. List the classifications of each.")
    return np.unique(rows, return_inverse=True)[1].reshape(len(rows), ways)
