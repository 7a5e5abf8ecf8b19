"""The span of some columns and its orthogonal complement, on the host. The columns had unit length at first."""

import numpy as np

from jaxblock.core.linalg.arrays import positive_or_one

MANY_ROWS = 500  # from which a pivoted QR factorisation is slow
NEGLIGIBLE = 1e-10


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / positive_or_one(np.linalg.norm(matrix, axis=0))


def split(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the span, and of the rest."""
    import scipy.linalg

    if not matrix.size:
        return matrix[:, :0], np.eye(len(matrix))
    basis, triangle, _ = scipy.linalg.qr(matrix, pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > NEGLIGIBLE).sum())
    return basis[:, :rank], basis[:, rank:]


def sparse_complement(matrix: np.ndarray) -> np.ndarray | None:
    """A basis of the rest in echelon form, by pivoted Cholesky. None if that cannot be sure of the rank."""
    import scipy.linalg

    triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix @ matrix.T, tol=1e-7)
    basis = np.zeros((len(matrix), len(matrix) - rank))
    basis[order[:rank] - 1] = -scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    basis[order[rank:] - 1, np.arange(basis.shape[1])] = 1
    return basis if np.abs(matrix.T @ basis).max(initial=0) < NEGLIGIBLE else None
