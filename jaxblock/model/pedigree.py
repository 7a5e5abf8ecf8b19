"""Reading a pedigree from a table: its individuals, their generations and their inbreeding."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.covariance.pedigree import Pedigree
from jaxblock.errors import JaxblockError, listing
from jaxblock.memory import require_memory
from jaxblock.tables.frames import as_number
from jaxblock.tables.grid import folded
from jaxblock.tables.inputs import as_frame, column_names

# The usual marks for an unknown parent.
_NOBODY = re.compile(r"[-*.?_/ ]*|0+(\.0+)?|-1|-9+|n/?a|<na>|#n/a|nan|nd|none|null|missing|unk|unknown", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class LabelledPedigree:
    structure: Pedigree
    labels: pd.Index  # parents without a row, then the individuals as they were listed


def read_pedigree(table: Any, names: Sequence[str] | None = None) -> LabelledPedigree:
    """From the named columns, or the first three: the individual and its two parents."""
    if isinstance(table, LabelledPedigree):
        return table
    if names is None and isinstance(table, str | os.PathLike):
        from jaxblock.tables.pedigrees import read_pedigree_file

        table = read_pedigree_file(table)
    names = column_names(table)[:3] if names is None else names
    if len(names) < 3:
        raise JaxblockError(f"The pedigree has only the columns {listing(names)}. Give the individual and two parents.")
    frame = as_frame(table, names, labels=names)
    codes, labels = _coded([frame[name] for name in names])
    if not len(codes) or (codes[:, 0] < 0).any():
        fault = f"Row {codes[:, 0].argmin() + 1} of the pedigree names no individual" if len(codes) else "It is empty"
        raise JaxblockError(f"{fault}. Give each individual of the pedigree one row.")
    parents = np.full((len(labels), 2), -1, np.int32)
    parents[codes[:, 0]] = codes[:, 1:]
    if (differs := (np.sort(parents[codes[:, 0]]) != np.sort(codes[:, 1:])).any(1)).any():
        individual = codes[differs.argmax(), 0]
        raise JaxblockError(
            f"The pedigree lists {labels[individual]} with different parents, in rows "
            f"{listing(np.flatnonzero(codes[:, 0] == individual) + 1)}. Give each individual one row."
        )
    generations = _generations(parents, labels)
    return LabelledPedigree(
        Pedigree(parents, generations, _inbreeding(parents, generations), int(generations.max())), labels
    )


def _coded(columns: list[pd.Series]) -> tuple[np.ndarray, pd.Index]:
    """Codes (rows, 3), with -1 for nobody, and the labels.

    A column of numbers with gaps is often stored as decimals, so 7, 7.0 and their spellings as text are one label.
    """
    count = len(columns[0])
    codes, spellings = pd.concat([each.astype(object) for each in columns], ignore_index=True).factorize()
    merged = pd.Series([as_number(each) for each in spellings], dtype=object).factorize()[0]
    labels = spellings.to_numpy(object)[np.unique(merged, return_index=True)[1]]
    codes = np.append(merged, -1)[codes].reshape(3, count).T
    listed = int(codes[:, 0].max(initial=-1)) + 1
    others = pd.unique(codes[:, 1:][codes[:, 1:] >= listed])
    kept = [code for code in others if not _NOBODY.fullmatch(str(_whole(labels[code])))] + list(range(listed))
    _refuse_misspelt(labels[kept[: len(kept) - listed]], labels[:listed])
    recode = np.full(len(labels) + 1, -1, np.int32)
    recode[kept] = np.arange(len(kept))
    return recode[codes], pd.Index([_whole(each) for each in labels[kept]], tupleize_cols=False)


def _refuse_misspelt(without_rows: np.ndarray, individuals: np.ndarray) -> None:
    """Such a parent would be taken for an unrelated founder."""
    spellings = {folded(each): each for each in without_rows if isinstance(each, str)}
    for individual in individuals if spellings else ():
        if (parent := spellings.get(folded(str(individual)))) is not None:
            raise JaxblockError(
                f"The pedigree has the parent {parent!r} and the individual {individual!r}, "
                "which differ only in letter case or spacing. "
                "Spell them alike, or give that parent a row of its own."
            )


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _generations(parents: np.ndarray, labels: pd.Index) -> np.ndarray:
    generations, waiting = np.full(len(parents), -1, np.int32), np.arange(len(parents))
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


def pedigree_kinship(pedigree: Any, individual: str = "id", sire: str = "sire", dam: str = "dam") -> pd.DataFrame:
    """The additive relationship matrix, with inbreeding. To fit a model, give `jb.fit` the pedigree itself.

    Parameters
    ----------
    pedigree
        A table or a path. Rows may be in any order, and a parent without a row of its own is a founder. An unknown
        parent is missing, or a mark such as 0, "-", "*" or "Unknown" that is no individual's label.
    individual
        The column of individuals.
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
    everyone, labels = np.arange(len(read.labels)), [str(label) for label in read.labels]
    remedy = "Give the pedigree itself to fit, in ⟦pedigree=⟧."
    require_memory(len(labels) * (8 * len(labels) + 1000), f"The kinship of {len(labels):,} individuals", remedy)
    return pd.DataFrame(read.structure.entries_between(everyone, everyone), labels, labels, copy=False)
