"""Inverses with log-determinants: the building blocks under every system."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxblock.core.linalg.arrays import Array, Flag, namespace, positive_or_one, rank_tolerance
from jaxblock.core.linalg.loops import scan
from jaxblock.runtime.numerics import standard_numerics

UNROLLED = 4  # up to this order, scalar arithmetic that XLA can fuse beats a LAPACK call


def unrolled_inverse(matrices: Array) -> tuple[list[Array], Array]:
    """Pivots and inverses of small symmetric matrices (..., k, k), by the sweep operator."""
    xp = namespace(matrices)
    order = range(matrices.shape[-1])
    cells = {(i, j): matrices[..., i, j] for i in order for j in order if i <= j}
    pivots = []
    for k in order:
        pivots.append(cells[k, k])
        reciprocal = 1 / cells[k, k]
        column = [cells[min(i, k), max(i, k)] for i in order]
        for i, j in cells:
            if k not in (i, j):
                cells[i, j] = cells[i, j] - column[i] * column[j] * reciprocal
            else:
                cells[i, j] = -reciprocal if i == j else cells[i, j] * reciprocal
    rows = []
    for i in order:
        row = [-cells[min(i, j), max(i, j)] for j in order]
        rows.append(xp.stack(row, -1))
    return pivots, xp.stack(rows, -2)


def is_positive_definite(matrix: Array) -> Flag:
    xp = namespace(matrix)
    if xp is jnp and len(matrix) <= UNROLLED:
        return jnp.stack(unrolled_inverse(matrix)[0]).min() > 0
    return xp.isfinite(_cholesky(matrix)[-1:, -1:]).all()  # what is not finite spreads to the last pivot


def positive_solve(matrix: Array, right: Array) -> Array:
    """For a small positive definite matrix and a vector."""
    if namespace(matrix, right) is np:
        from scipy.linalg.lapack import dpotrs

        return dpotrs(_cholesky(matrix), right, lower=True)[0]
    if len(matrix) <= UNROLLED:
        return (unrolled_inverse(matrix)[1] * right).sum(1)
    return cho_solve((_cholesky(matrix), True), right)


def _cholesky(matrices: Array) -> Array:
    """NaN unless they are positive definite, in NumPy as in JAX."""
    if namespace(matrices) is jnp:
        # LAPACK reads by columns, so the transpose of a symmetric matrix saves a copy.
        return jax.lax.linalg.cholesky(jnp.asarray(matrices).mT, symmetrize_input=False)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


@jax.custom_jvp
def log_det_and_inverse(matrices: Array) -> tuple[Array, Array]:
    """For symmetric matrices (..., k, k). NaN if one is not positive definite."""
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    root = jax.lax.linalg.cholesky(jnp.asarray(matrices), symmetrize_input=False)
    half = solve_triangular(root, identity, lower=True)
    return 2 * jnp.log(jnp.linalg.diagonal(root)).sum(-1), half.mT @ half


@log_det_and_inverse.defjvp
@standard_numerics
def _log_det_and_inverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    log_det, inverse = log_det_and_inverse(*primals)
    (change,) = tangents
    return (log_det, inverse), ((inverse * change).sum((-2, -1)), -inverse @ change @ inverse)


class Triangles(NamedTuple):
    """An LU factorisation. Solving by it loses digits as the variance ratio grows; an inverse would, as its square."""

    packed: Array
    order: Array  # of the rows, as floats, so that it can have a tangent of zero

    def solve(self, right: Array) -> Array:
        if not right.size:
            return right
        if self.packed.shape[-1] == 1:
            return right / self.packed
        rows = jnp.take_along_axis(right, self.order.astype(jnp.int32)[..., None], -2, mode="promise_in_bounds")
        return solve_triangular(self.packed, solve_triangular(self.packed, rows, lower=True, unit_diagonal=True))


@jax.custom_jvp
def log_det_and_solve(matrices: Array, right: Array) -> tuple[Array, Array, Triangles]:
    """For any matrices (..., k, k) with positive determinants. The factorisation is returned as a constant."""
    if matrices.shape[-1] <= 1:
        triangles = Triangles(matrices, jnp.zeros_like(matrices[..., :0]))
    else:
        packed, _, order = jax.lax.linalg.lu(matrices)
        triangles = Triangles(packed, order.astype(matrices.dtype))
    return jnp.log(jnp.abs(jnp.linalg.diagonal(triangles.packed))).sum(-1), triangles.solve(right), triangles


@log_det_and_solve.defjvp
@standard_numerics
def _log_det_and_solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    (matrices, right), (change, right_change) = primals, tangents
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    log_det, both, triangles = log_det_and_solve(matrices, jnp.concatenate([right, identity], -1))
    solution, inverse = jnp.split(both, [right.shape[-1]], -1)
    moved = product(inverse, right_change - product(change, solution))
    unmoved = jax.tree.map(jnp.zeros_like, triangles)
    return (log_det, solution, triangles), ((inverse.mT * change).sum((-2, -1)), moved, unmoved)


def product(left: Array, right: Array) -> Array:
    """A matrix product, which for an inner size of one is left as arithmetic that XLA can fuse."""
    return left * right if left.shape[-1] == 1 else left @ right


def generalised_inverse(gram: Array, negligible: Array) -> tuple[Array, Array]:
    """Sweeps a cross-product matrix in order, skipping each column whose pivot is at most its `negligible`.

    Returns the pivots, zero where skipped, and an inverse that is zero in those rows and columns.
    """
    xp = namespace(gram)
    size = len(gram)
    if size <= 1:
        pivots = xp.where(gram.diagonal() > negligible, gram.diagonal(), 0)
        return pivots, ((pivots > 0) / positive_or_one(pivots)).reshape(size, size)
    if xp is jnp:
        return _sweep_in_a_loop(gram, negligible)
    half = size // 2
    first_pivots, first = generalised_inverse(gram[:half, :half], negligible[:half])
    slopes = first @ gram[:half, half:]
    last_pivots, last = generalised_inverse(gram[half:, half:] - gram[half:, :half] @ slopes, negligible[half:])
    inverse = np.empty_like(gram)
    inverse[:half, half:] = corner = -slopes @ last
    inverse[:half, :half] = first - corner @ slopes.T
    inverse[half:, :half] = corner.T
    inverse[half:, half:] = last
    return np.concatenate([first_pivots, last_pivots]), inverse


def independent(gram: Array, sizes: Array) -> Array:
    """For each vector, whether it adds something to those before it. `sizes` are squared lengths before projection."""
    tolerance = rank_tolerance(gram)
    return generalised_inverse(gram, tolerance * gram.diagonal() + tolerance**2 * sizes)[0] > 0


@jax.custom_jvp
def _sweep_in_a_loop(gram: Array, negligible: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(gram))

    def sweep(matrix: Array, k: Array) -> tuple[Array, Array]:
        kept = matrix[k, k] > negligible[k]
        pivot = jnp.where(kept, matrix[k, k], 1)
        column = jnp.where(index == k, -1, matrix[k])
        others = jnp.where((index == k)[:, None] | (index == k), 0, matrix)
        return others - kept * jnp.outer(column, column) / pivot, kept * pivot

    swept, pivots = scan(sweep, gram, index, unroll=len(gram) <= UNROLLED)
    return pivots, -swept


@_sweep_in_a_loop.defjvp
@standard_numerics
def _sweep_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    """By a Cholesky factor of the columns that stay. Differentiating the loop would store every one of its steps."""
    pivots, inverse = _sweep_in_a_loop(*primals)
    both_kept = (pivots > 0)[:, None] & (pivots > 0)
    identity = jnp.eye(len(pivots), dtype=pivots.dtype)
    root = jnp.linalg.cholesky(jnp.where(both_kept, primals[0], identity))
    inverse_root = solve_triangular(root, identity, lower=True)
    change = both_kept * tangents[0]
    relative_change = (inverse_root @ change * inverse_root).sum(1)
    return (pivots, inverse), (pivots * relative_change, -inverse @ change @ inverse)


@jax.custom_jvp
def symmetric_root(matrices: Array) -> Array:
    """The symmetric square root of covariance matrices (..., k, k), singular ones too."""
    if matrices.shape[-1] == 1:
        return jnp.sqrt(matrices)
    eigenvalues, vectors = jnp.linalg.eigh(matrices)
    return (vectors * jnp.sqrt(jnp.maximum(eigenvalues, 0))[..., None, :]) @ vectors.mT


@symmetric_root.defjvp
@standard_numerics
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solves S dS + dS S = dA. Eigenvectors have no derivative at equal eigenvalues, but the root has."""
    eigenvalues, vectors = jnp.linalg.eigh(primals[0])
    roots = jnp.sqrt(jnp.maximum(eigenvalues, 0))
    rotated = vectors.mT @ tangents[0] @ vectors / (roots[..., :, None] + roots[..., None, :])
    return symmetric_root(*primals), vectors @ rotated @ vectors.mT


def covariance_root(information: Array, free: Array) -> Array:
    """R with RR' the inverse information of the `free` parameters. The others are taken as known."""
    xp = namespace(information, free)
    free = free & (information.diagonal() > 0)
    units = free / xp.sqrt(xp.where(free, information.diagonal(), 1))
    scaled = xp.where(free[:, None] & free, information, 0) * units * units[:, None]
    eigenvalues, vectors = xp.linalg.eigh(scaled)
    informative = eigenvalues > rank_tolerance(eigenvalues)
    return units[:, None] * vectors * informative / xp.sqrt(xp.where(informative, eigenvalues, 1))
