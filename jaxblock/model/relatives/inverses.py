"""Reading, checking and factorising a relationship that is given by its sparse inverse."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.core.covariance.relationships.given_inverse import GivenInverse, for_solving
from jaxblock.core.covariance.relationships.protocol import SparseInverse
from jaxblock.core.linalg import sparse_lu
from jaxblock.core.linalg.arrays import Array, Matrix, SparseMatrix, Vector
from jaxblock.core.linalg.sparse_pattern import Schedule, Storage, analyse
from jaxblock.core.systems.equations.plans.sparse_plans import BYTES_PER_ELEMENT, elimination_cost
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.runtime.compilation import compiled
from jaxblock.runtime.placement import place_on_host
from jaxblock.tables.frames import as_codes, as_numbers
from jaxblock.tables.triplets import label_list, triplet_table

SINGULAR = 1e-11  # a pivot, as a share of its diagonal entry


def read_inverse(given: Any, labels: Any) -> Relatives:
    table = triplet_table(given)
    names = None if labels is None else pd.Index(label_list(labels), tupleize_cols=False)
    if names is not None and names.has_duplicates:
        raise JaxblockError(f"The labels of the inverse hold {names[names.duplicated()][0]} twice. Give each once.")
    if len(lacking := np.flatnonzero(table.isna().any(axis=1))):
        raise JaxblockError(f"Row {lacking[0] + 1} of the inverse lacks a row, a column or a value. Complete it.")
    both = pd.concat([table.iloc[:, 0], table.iloc[:, 1]], ignore_index=True)
    codes, names = as_codes(both) if names is None else (_numbered(both, len(names)), names)
    matrix = _symmetric(codes[: len(table)], codes[len(table) :], as_numbers(table.iloc[:, 2]), names)
    source = os.path.basename(given) if isinstance(given, str | os.PathLike) else ""
    return Relatives(factorised(matrix, names, "The inverse"), names.rename(None), "inverse", source)


def _numbered(both: pd.Series, count: int) -> np.ndarray:
    numbers = pd.to_numeric(both, errors="coerce").to_numpy(float)
    is_valid = (numbers >= 1) & (numbers <= count) & (numbers % 1 == 0)
    wrong = np.flatnonzero(~is_valid)
    if len(wrong):
        raise JaxblockError(
            f"Row {wrong[0] % (len(both) // 2) + 1} of the inverse has the number {both.iloc[wrong[0]]}, and there are "
            f"{count:,} labels. Number them from 1, or if those columns are the labels themselves leave out "
            f"⟦labels=‖--labels-of⟧."
        )
    return numbers.astype(np.int32) - 1


def _symmetric(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, names: pd.Index) -> SparseMatrix:
    """From either triangle, or both. An entry that is given twice must have one value."""
    cells = np.maximum(rows, columns).astype(np.int64) * len(names) + np.minimum(rows, columns)
    _, first, places, counts = np.unique(cells, return_index=True, return_inverse=True, return_counts=True)
    differs = np.abs(values - values[first][places]) > 1e-6 * np.abs(values)
    # A file that has both triangles of some entries must have them of all.
    is_mirrored = rows != rows[first][places]
    is_lone = (counts[places] == 1) & (rows != columns) & (values != 0) & is_mirrored.any()
    is_repeated = (np.arange(len(rows)) != first[places]) & (~is_mirrored | (counts[places] > 2))
    for flags, fault in ((is_repeated, "a second time"), (differs | is_lone, "and the other triangle differs")):
        if flags.any():
            row = int(flags.argmax())
            raise JaxblockError(
                f"Row {row + 1} of the inverse has {values[row]:g} between {names[rows[row]]} and "
                f"{names[columns[row]]}, "
                f"{fault}. Give each entry once, in one triangle or alike in both."
            )
    half = sparse.csr_array((values[first], (rows[first], columns[first])), (len(names),) * 2)
    return half + half.T - sparse.diags_array(half.diagonal())


@compiled
def _eliminated(schedule: Schedule, blocks: Array) -> tuple[sparse_lu.SparseFactor, Matrix]:
    pivots, entries, dense = sparse_lu.eliminate(schedule, blocks)
    return sparse_lu.factor_of(schedule, pivots, entries)[1], dense


@compiled
def _inverse_entries(schedule: Schedule, blocks: Array, of_dense: Matrix) -> Vector:
    """Those on the pattern of the factor are the gradient of the log-determinant. `of_dense` is that block of them."""

    def log_det(blocks: Array) -> Array:
        pivots, _, dense = sparse_lu.eliminate(schedule, blocks)
        return jnp.log(pivots).sum() + (of_dense * dense).sum()

    return jax.grad(log_det)(blocks).ravel()


def factorised(matrix: SparseMatrix, names: pd.Index, what: str) -> GivenInverse:
    from scipy.linalg import lapack

    entries = matrix.tocoo()
    diagonal = matrix.diagonal()
    if (diagonal <= 0).any():
        raise _indefinite(what, names[int(diagonal.argmin())], "its diagonal entry is missing or not positive")

    def check(count: float) -> None:
        require_memory(BYTES_PER_ELEMENT * count, f"{what}, of order {len(names):,}, has a factor that", "Prune it.")

    pattern = abs(matrix).tocsr()
    fill = analyse(pattern, 0, lambda tiles, dense: np.asarray(elimination_cost(1, tiles, dense)), check)
    check(2 * len(fill.rows) + fill.dense**2 + 4 * fill.tiles)
    storage = Storage(fill)
    numbers = fill.numbers
    order = fill.numbers.argsort()
    schedule = storage.schedule()
    blocks = np.bincount(storage.cells(numbers[entries.row], numbers[entries.col]), entries.data, schedule.cell_count)
    with place_on_host().scope():
        factor, dense = jax.tree.map(np.asarray, _eliminated(schedule, blocks[:, None, None]))
        root, failed = lapack.dpotrf(dense, clean=True)
        with np.errstate(divide="ignore"):
            pivots = np.append(1 / factor.inverses[:-1, 0, 0], root.diagonal() ** 2)
        pivots[schedule.pivots + failed - 1 if failed else len(pivots) :] = 0
        if not (is_regular := pivots > SINGULAR * diagonal[order]).all():
            raise _indefinite(what, names[order[is_regular.argmin()]], "it fails at that individual's row")
        root = lapack.dtrtri(root)[0]
        inverted = np.asarray(_inverse_entries(schedule, blocks[:, None, None], root @ root.T))
    inverse = SparseInverse(
        entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data, -np.log(pivots).sum()
    )
    variances = inverted[storage.cells(numbers, numbers)]
    return GivenInverse(inverse, variances, numbers.astype(np.int32), for_solving(schedule), factor, root)


def _indefinite(what: str, label: Any, reason: str) -> JaxblockError:
    return JaxblockError(
        f"{what} is not positive definite at {label}: {reason}. Check its entries there and their rounding. Rows of "
        "genetic groups make an inverse singular: give the pedigree, with ⟦groups=⟧."
    )
