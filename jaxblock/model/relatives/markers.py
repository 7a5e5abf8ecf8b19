"""A genomic kinship from a table of markers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.argument_types import Label, Table
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.memory import require_memory
from jaxblock.runtime.progress import Progress
from jaxblock.tables.markers.dosages import MarkerDosages


def genomic_kinship(
    markers: Table | ArrayLike,
    ploidy: int = 2,
    *,
    missing: float | Iterable[float] = (),
    centred: bool = False,
    lines: Sequence[Label] | None = None,
) -> pd.DataFrame:
    """The genomic relationship matrix of VanRaden's first method: ZZ' / (ploidy · Σ p(1 - p)).

    Allele frequencies are those of these individuals, and a missing count is given its marker's mean.

    Parameters
    ----------
    markers
        A table or the path of a file, with a row for each individual and counts of one allele. The labels are its
        first column, or else its index. Or an array, PLINK's .bed file, or a VCF. They are read a few at a time.
    ploidy
        The highest count.
    missing
        Numbers that stand for a missing call, such as -9 or 5. NaN always does.
    centred
        Whether the counts are given less half the ploidy, as in the coding -1, 0, 1.
    lines
        The labels of the rows of an array.

    Returns
    -------
    pandas.DataFrame
        A labelled square matrix, for `kinship=`.

    Raises
    ------
    JaxblockError
        If a count is out of range, an individual has no call, or no marker varies.

    Examples
    --------
    >>> import pandas as pd
    >>> import jaxblock as jb
    >>> markers = pd.DataFrame([[0, 2, 1], [2, 0, 1]], index=["A", "B"])
    >>> jb.genomic_kinship(markers).round(2).to_numpy().tolist()
    [[1.33, -1.33], [-1.33, 1.33]]
    """
    return kinship_of(MarkerDosages.of(markers, lines, ploidy, missing, centred))


class KinshipSums(NamedTuple):
    """Over some markers."""

    products: np.ndarray  # ZZ'
    variance: float

    @classmethod
    def of(cls, dosages: np.ndarray, means: np.ndarray, ploidy: int) -> "KinshipSums":
        means = np.nan_to_num(means)
        deviations = dosages - means
        return cls(deviations @ deviations.T, float((means * (1 - means / ploidy)).sum()))

    def plus(self, other: "KinshipSums") -> "KinshipSums":
        return KinshipSums(self.products + other.products, self.variance + other.variance)

    def kinship(self) -> np.ndarray:
        if not self.products.any():
            raise JaxblockError("No marker differs among the individuals. Give markers that segregate.")
        return self.products / self.variance


def kinship_of(markers: MarkerDosages) -> pd.DataFrame:
    count = len(markers.lines)
    require_memory(24 * count**2, f"The kinship of {count:,} individuals", "Leave out some individuals.")
    sums, missing, called = KinshipSums(np.zeros((count, count)), 0), np.zeros(count), 0
    with Progress(markers.source.count, " markers", None) as bar:
        for chunk in markers:
            sums = sums.plus(KinshipSums.of(chunk.values, chunk.means, markers.ploidy))
            has_call = ~np.isnan(chunk.means)
            called += int(has_call.sum())
            missing += 0 if chunk.is_missing is None else chunk.is_missing[:, has_call].sum(1)
            bar.advance(len(has_call), "kinship")
    _check_calls((called - missing) / max(called, 1), markers.lines)
    return pd.DataFrame(sums.kinship(), markers.lines, markers.lines, copy=False)


def _check_calls(shares: np.ndarray, labels: pd.Index) -> None:
    """A missing call is given the mean, which shrinks the individual's variance, and so its prediction error."""
    if (shares == 0).any():
        raise JaxblockError(
            f"Every marker of {listing(labels[shares == 0])} is missing, so nothing is known of its relatives. "
            "Drop it from the markers and from the trial, or genotype it."
        )
    if (shares < 0.5).any():
        message = (
            f"Most markers of {listing(labels[shares < 0.5])} are missing and are given their means, so its prediction "
            "will seem more certain than it is. Impute them, or drop it."
        )
        warn(message)
