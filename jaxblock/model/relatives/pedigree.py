"""Reading a pedigree from a table: its individuals, their generations and their inbreeding."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.argument_types import Table
from jaxblock.core.covariance.relationships.pedigree import Pedigree
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.memory import require_memory
from jaxblock.model.relatives.genetic_groups import positions_in, shares_of, split_off
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.model.relatives.pedigree_labels import coded
from jaxblock.tables.grid import folded
from jaxblock.tables.pedigree_columns import pedigree_columns

USUAL_NAMES = ("id", "sire", "dam")


def read_pedigree(given: Any, names: Sequence[str] = USUAL_NAMES, groups: Any = None) -> Relatives:
    """From the columns of the individual and its two parents. Those that have the usual `names` are looked for.

    Its labels are the parents without a row, and then the individuals as they were listed.
    """
    if isinstance(given, Relatives) and groups is None:
        return given
    from jaxblock.tables.pedigrees import pedigree_table

    table = pedigree_table(given)
    columns = [table[name] for name in _columns(table, names)]
    if groups is not None:
        columns, group_names, group_codes = split_off(columns, groups)
    codes, labels = coded(columns)
    if not len(codes) or (codes[:, 0] < 0).any():
        fault = f"Row {codes[:, 0].argmin() + 1} of the pedigree names no individual" if len(codes) else "It is empty"
        raise JaxblockError(f"{fault}. Give each individual of the pedigree one row.")
    parents = np.full((len(labels), 2), -1, np.int32)
    parents[codes[:, 0]] = codes[:, 1:]
    stored, listed = np.sort(parents[codes[:, 0]]), np.sort(codes[:, 1:])
    differs = (stored != listed).any(1)
    if differs.any():
        individual = codes[differs.argmax(), 0]
        raise JaxblockError(
            f"The pedigree lists {labels[individual]} with different parents, in rows "
            f"{listing(np.flatnonzero(codes[:, 0] == individual) + 1)}. Give each individual one row."
        )
    structure = pedigree_of(parents, labels)
    found = Relatives(
        structure, labels, "pedigree", os.path.basename(given) if isinstance(given, str | os.PathLike) else ""
    )
    if groups is None:
        return found
    of_parents = np.full(parents.shape, -1)
    in_a_group = (group_codes >= 0).any(1)
    of_parents[positions_in(labels, columns[0][in_a_group])] = group_codes[in_a_group]
    shares = shares_of(structure, group_names, of_parents)
    base = group_names[0] if len(shares.names) < len(group_names) else "an unknown parent that has no group"
    return replace(
        found, groups=shares, note=f"Genetic groups: {listing(group_names)}. Predictions are relative to {base}."
    )


def pedigree_of(parents: np.ndarray, labels: pd.Index) -> Pedigree:
    """From the positions of each individual's two parents, which are -1 if unknown."""
    generations = _generations(parents, labels)
    return Pedigree(parents, generations, _inbreeding(parents, generations), int(generations.max()))


def parents_of(relatives: Relatives) -> np.ndarray | None:
    return np.asarray(relatives.structure.parents) if isinstance(relatives.structure, Pedigree) else None


def _columns(table: pd.DataFrame, names: Sequence[str]) -> list[Any]:
    if tuple(names) == USUAL_NAMES:
        return pedigree_columns(table, USUAL_NAMES[0])
    # As in any file, a name may differ in letter case.
    spelt = {folded(str(name)): name for name in table.columns}
    spelt |= {name: name for name in table.columns}
    found = [spelt.get(name, spelt.get(folded(str(name)))) for name in names]
    for name, usual, column in zip(names, USUAL_NAMES, found, strict=True):
        if column is None and name != usual:
            raise unknown_name("column", name, table.columns)
    if None not in found:
        return found
    guessed = [name for name in pedigree_columns(table, found[0]) if name not in found]
    return [guessed.pop(0) if column is None else column for column in found]


def _generations(parents: np.ndarray, labels: pd.Index) -> np.ndarray:
    generations = np.full(len(parents), -1, np.int32)
    waiting = np.arange(len(parents))
    while len(waiting):
        placed = (parents[waiting] < 0) | (generations[parents[waiting]] >= 0)
        if not (ready := placed.all(1)).any():
            raise _loop(parents, generations, int(waiting[0]), labels)
        generations[waiting[ready]] = generations.max() + 1
        waiting = waiting[~ready]
    return generations


def _loop(parents: np.ndarray, generations: np.ndarray, individual: int, labels: pd.Index) -> JaxblockError:
    """Every individual without a generation has a parent without one, so following those must come round."""
    path: dict[int, int] = {}
    while individual not in path:
        path[individual] = len(path)
        individual = next(int(each) for each in parents[individual] if each >= 0 and generations[each] < 0)
    loop = [*list(path)[path[individual] :], individual]
    return JaxblockError(
        f"In the pedigree, {labels[individual]} is its own ancestor: {listing(labels[loop])}, each an offspring of the "
        "next. Correct one of those parents."
    )


def _inbreeding(parents: np.ndarray, generations: np.ndarray) -> np.ndarray:
    """Half the relationship of the two parents, a generation at a time, from their ancestors alone (Colleau, 2002)."""
    inbreeding = np.zeros(len(parents))
    for generation in range(1, generations.max() + 1):
        offspring = np.flatnonzero((generations == generation) & (parents >= 0).all(1))
        if not len(offspring):
            continue
        # The side with fewer distinct parents needs fewer columns of A.
        few, many = sorted(parents[offspring].T, key=lambda side: len(np.unique(side)))
        ancestors = _ancestors(parents, parents[offspring])
        number = np.append(np.cumsum(ancestors) - 1, -1)
        earlier = Pedigree(number[parents[ancestors]], generations[ancestors], inbreeding[ancestors], generation - 1)
        distinct, columns = np.unique(number[few], return_inverse=True)
        for first in range(0, len(distinct), 256):
            own = (columns >= first) & (columns < first + 256)
            part = earlier.entries_between(number[many[own]], distinct[first : first + 256])
            inbreeding[offspring[own]] = part[np.arange(len(part)), columns[own] - first] / 2
    return inbreeding


def _ancestors(parents: np.ndarray, individuals: np.ndarray) -> np.ndarray:
    """Flags of these individuals and all of their ancestors."""
    found = np.zeros(len(parents), bool)
    while len(individuals := np.unique(individuals[(individuals >= 0) & ~found[individuals]])):
        found[individuals] = True
        individuals = parents[individuals]
    return found


def pedigree_kinship(pedigree: Table, individual: str = "id", sire: str = "sire", dam: str = "dam") -> pd.DataFrame:
    """The additive relationship matrix, with inbreeding. To fit a model, give `jb.fit` the pedigree itself.

    Parameters
    ----------
    pedigree
        A table or a path. Rows may be in any order, and a parent without a row of its own is a founder. An unknown
        parent is missing, or a mark such as 0, "-", "*" or "Unknown" that is no individual's label.
    individual
        The column of individuals. Unless one of the three is named otherwise, they are found as `jb.fit` finds them.
    sire
        The column of one parent.
    dam
        The column of the other.

    Returns
    -------
    pandas.DataFrame
        A square data frame, with the labels as text.

    Raises
    ------
    JaxblockError
        If an individual is its own ancestor or has two sets of parents, or the matrix is too large.

    Examples
    --------
    >>> import jaxblock as jb
    >>> table = {"id": ["a", "b", "c"], "sire": [None, None, "a"], "dam": [None, None, "b"]}
    >>> jb.pedigree_kinship(table).loc["c"].tolist()
    [0.5, 0.5, 1.0]
    """
    read = read_pedigree(pedigree, [individual, sire, dam])
    individuals = np.arange(len(read.labels))
    labels = [str(label) for label in read.labels]
    remedy = "Give the pedigree itself to fit, in ⟦pedigree=⟧."
    require_memory(len(labels) * (8 * len(labels) + 1000), f"The kinship of {len(labels):,} individuals", remedy)
    return pd.DataFrame(read.structure.entries_between(individuals, individuals), labels, labels, copy=False)
