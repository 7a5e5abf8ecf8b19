"""Known covariances among the levels of a random term: checking one, and making one from markers."""

from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.memory import require_memory
from jaxblock.model.matrices import repaired_covariance
from jaxblock.tables.frames import as_numbers, positions_among


def labelled_kinship(name: str, matrix: Any) -> pd.DataFrame:
    """A user's matrix with its columns in the order of its rows, if it is a covariance matrix."""
    if not isinstance(matrix, pd.DataFrame):
        raise JaxblockError(
            f"The kinship of {name!r} has no labels to match its levels by. Give "
            "pandas.DataFrame(K, index=labels, columns=labels)."
        )
    for labels in (matrix.index, matrix.columns):
        if labels.has_duplicates:
            raise JaxblockError(
                f"The kinship of {name!r} lists {listing(labels[labels.duplicated()])} twice. Keep one."
            )
    order = positions_among(matrix.columns, matrix.index)
    if matrix.shape[0] != matrix.shape[1] or (order < 0).any():
        raise JaxblockError(
            f"The kinship of {name!r} has {len(matrix)} rows and {matrix.shape[1]} columns, which must carry the same "
            f"labels. Rows without a column: {listing(matrix.index[order < 0]) or 'none'}. Set the labels as its index."
        )
    in_order = matrix if (order == np.arange(len(order))).all() else matrix.iloc[:, order]
    values, note = repaired_covariance(f"The kinship of {name!r}", in_order, matrix.index)
    kinship = pd.DataFrame(values, matrix.index, matrix.index, copy=False)
    kinship.attrs = {"note": note} if note else {}
    return kinship


def genomic_kinship(markers: pd.DataFrame, ploidy: int = 2) -> pd.DataFrame:
    """The genomic relationship matrix of VanRaden's first method: ZZ' / (ploidy · Σ p(1 - p)).

    Allele frequencies are those of these individuals, and a missing count is given its marker's mean.

    Parameters
    ----------
    markers
        Counts of one allele, with a row for each individual, labelled by its index.
    ploidy
        The highest count.

    Returns
    -------
    pandas.DataFrame
        A labelled square matrix, for `kinship=`.

    Raises
    ------
    JaxblockError
        If a count is out of range, or no marker varies.

    Examples
    --------
    >>> import pandas as pd
    >>> import jaxblock as jb
    >>> markers = pd.DataFrame([[0, 2, 1], [2, 0, 1]], index=["A", "B"])
    >>> jb.genomic_kinship(markers).round(2).to_numpy().tolist()
    [[1.33, -1.33], [-1.33, 1.33]]
    """
    if not isinstance(markers, pd.DataFrame):
        raise JaxblockError("The markers need labels. Give pandas.DataFrame(counts, index=individuals).")
    size = 8 * len(markers) * (len(markers) + 3 * markers.shape[1])
    require_memory(size, f"The kinship of {len(markers):,} individuals", "Leave out some individuals or markers.")
    for position in np.flatnonzero([dtype.kind not in "iuf" for dtype in markers.dtypes]):
        as_numbers(markers.iloc[:, position])
    counts = markers.to_numpy(float, na_value=np.nan)
    if ((counts < 0) | (counts > ploidy)).any():
        raise JaxblockError(
            f"Marker counts run from {np.nanmin(counts):g} to {np.nanmax(counts):g}, outside 0 to ⟦ploidy={ploidy}⟧. "
            "Add 1 to a coding of -1, 0, 1, and make missing calls NaN."
        )
    means = np.nansum(counts, 0) / np.maximum((~np.isnan(counts)).sum(0), 1)
    centred, variance = np.nan_to_num(counts - means), (means * (1 - means / ploidy)).sum()
    if not centred.any():
        raise JaxblockError("No marker differs among the individuals. Give markers that segregate.")
    kinship = centred @ centred.T
    kinship /= variance
    return pd.DataFrame(kinship, markers.index, markers.index, copy=False)
