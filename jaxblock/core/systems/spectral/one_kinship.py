"""The canonical form of one term with a kinship, by one eigendecomposition and nothing else of cubic cost.

With N = Z'WZ diagonal, Z'WSZ = N^½ F² N^½, where F differs from the identity only in the few directions that the
fixed effects reach. The canonical contrasts are the eigenvectors of F N^½ K N^½ F.

All of it is NumPy's algebra. SciPy has a BLAS of its own, and the waiting threads of one would hold the other back.
"""

from typing import NamedTuple

import numpy as np

from jaxblock.core.linalg.arrays import rank_tolerance
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.spectral.density import Canonical

ROWS_AT_ONCE = 64


class Factors(NamedTuple):
    """See `Spectral`."""

    loadings: np.ndarray
    to_contrasts: np.ndarray
    blocks: Canonical
    related: np.ndarray


def _plus_product(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix + left @ right, in place: at this size a pass through fresh memory costs as much as the product."""
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return _plus_product(matrix.T, right.T, left.T).T
    for start in range(0, len(matrix), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        matrix[rows] += left[rows] @ right
    return matrix


def factors(kinship: np.ndarray, counts: np.ndarray, incidence: np.ndarray, fixed: LeastSquares) -> Factors:
    """`counts` is the diagonal of Z'WZ, and `incidence` is X'WZ."""
    roots = np.sqrt(counts)
    basis, triangle = np.linalg.qr((incidence / roots).T)
    absorbed, rotation = np.linalg.eigh(triangle @ fixed.solve(triangle.T))
    basis = basis @ rotation
    lost = 1 - absorbed <= rank_tolerance(absorbed)
    shrinkage = np.sqrt(np.where(lost, 0, 1 - absorbed))  # the eigenvalues of F along the basis

    matrix = np.ascontiguousarray(kinship.T if kinship.flags.f_contiguous else kinship) * roots
    matrix *= roots[:, None]
    size = matrix.trace() + 1e-30
    reached = matrix @ basis
    # F M F = M + (basis) half' + half (basis)'. What is lost to the fixed effects gets a negative eigenvalue, so that
    # it cannot mix with the zero ones of a singular kinship.
    change = shrinkage - 1
    middle = change[:, None] * (basis.T @ reached) * change - np.diag(size * lost)
    half = reached * change + basis @ middle / 2
    matrix = _plus_product(matrix, np.hstack([basis, half]), np.hstack([half, basis]).T)
    eigenvalues, vectors = np.linalg.eigh(matrix.T)
    del matrix

    first = min(int(lost.sum()), len(counts) - 1)
    eigenvalues, vectors = eigenvalues[first:], vectors.T[first:]
    present = eigenvalues > -size / 2
    eigenvalues = np.where(eigenvalues > len(counts) * np.finfo(float).eps * eigenvalues[-1], eigenvalues, 0)
    vectors[~present] = 0
    along = vectors @ basis
    inverse = ~lost / np.where(lost, 1, shrinkage)
    to_contrasts = _plus_product(vectors / roots, along * (inverse - 1), basis.T / roots)
    # U'F M = ΛU'F⁺ + (U'F M) on what is lost, which spares a product with the kinship.
    with_lost = vectors @ reached[:, lost] + along * change @ (basis.T @ reached[:, lost])
    related = _plus_product(eigenvalues[:, None] * to_contrasts, with_lost, basis[:, lost].T / roots)
    vectors *= roots
    loadings = _plus_product(vectors, along * change, basis.T * roots)
    return Factors(loadings, to_contrasts, Canonical.from_eigenvalues(eigenvalues, present), related)
