"""The factorisation of a block-diagonal V, with one derivative rule that is written in its own results.

Autodiff never enters a Cholesky factor, so a derivative of any order adds only a few matrix products to a program.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, Tree, Vector
from jaxblock.core.linalg.autodiff import is_perturbed
from jaxblock.runtime.numerics import standard_numerics

Blocks = Annotated[Array, "groups, plots, plots"]
Columns = Annotated[Array, "groups, plots, columns"]


class DirectFactor(NamedTuple):
    log_det: Scalar  # log|V|
    log_det_fixed: Scalar  # log|X'V⁻¹X|
    inverse: Blocks  # V⁻¹
    weighted: Columns  # V⁻¹X
    covariance: Matrix  # (X'V⁻¹X)⁻¹
    surplus: Vector  # by how much its diagonal exceeds that of Φ, the covariance of the estimates

    def estimates(self, vectors: Columns) -> Matrix:
        """Φ X'V⁻¹ v."""
        return self.covariance @ inner(self.weighted, vectors)

    def project(self, vectors: Columns) -> Columns:
        """P v."""
        return self.inverse @ vectors - self.weighted @ self.estimates(vectors)


def inner(left: Columns, right: Columns) -> Matrix:
    """A'B over the plots of all groups."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def _inverted(matrices: Array) -> tuple[Scalar, Array]:
    # LAPACK stores by columns, so it reads and writes a transpose in place. Both matrices here are symmetric.
    root = lax.linalg.cholesky(jnp.asarray(matrices).mT, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    half = lax.linalg.triangular_solve(root, identity.mT, left_side=True, lower=True).mT
    return 2 * jnp.log(jnp.linalg.diagonal(root)).sum(), half @ half.mT


@jax.custom_jvp
def factorise(blocks: Blocks, fixed: Columns, is_empty: Vector) -> DirectFactor:
    """`is_empty` is 1 for each column of X that is all zeros. The result is NaN unless V is positive definite."""
    log_det, inverse = _inverted(blocks)
    weighted = inverse @ fixed
    log_det_fixed, covariance = _inverted(
        inner(fixed, weighted) + jnp.eye(len(is_empty), dtype=blocks.dtype) * is_empty
    )
    return DirectFactor(log_det, log_det_fixed, inverse, weighted, covariance, is_empty)


@standard_numerics
def _rule(primals: tuple[Array, Array, Array], tangents: Tree) -> tuple[DirectFactor, DirectFactor]:
    factor = factorise(*primals)
    _, _, inverse, weighted, covariance, surplus = factor
    change = tangents[0] if is_perturbed(tangents[0]) else jnp.zeros_like(inverse)
    moved = change @ weighted
    of_gram = inner(weighted, moved)  # -d(X'V⁻¹X)
    if is_perturbed(tangents[1]):
        crossed = inner(weighted, tangents[1])
        moved = moved - tangents[1]
        of_gram = of_gram - crossed - crossed.T
    return factor, DirectFactor(
        log_det=(inverse * change).sum(),
        log_det_fixed=-(covariance * of_gram).sum(),
        inverse=-inverse @ change @ inverse,
        weighted=-inverse @ moved,
        covariance=covariance @ of_gram @ covariance,
        surplus=jnp.zeros_like(surplus),
    )


factorise.defjvp(_rule, symbolic_zeros=True)
