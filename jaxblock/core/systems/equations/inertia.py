"""Whether V is positive definite when some variances are negative, by counting negative eigenvalues.

Write G = H S H, with H = |G|^½ and S its sign. By Sylvester's law of inertia, R + ZGZ' is positive definite just when
S + H C H has as many negative eigenvalues as S, where C = Z'R⁻¹Z. Inertia adds over a block and its Schur complement,
so the groups and the dense block are counted apart. A fixed column, with S = 0 and H = 1, adds a positive eigenvalue.
"""

import jax.numpy as jnp

from jaxblock.core.covariance.terms import TermValues
from jaxblock.core.linalg.arrays import Array, Scalar
from jaxblock.core.linalg.inverses import symmetric_root


def roots_and_signs(terms: tuple[TermValues, ...]) -> tuple[tuple[TermValues, ...], tuple[TermValues, ...]]:
    """H and S of each term. The covariance between levels is positive semidefinite, so it adds nothing to S."""
    roots, signs = [], []
    for within, between, *_ in terms:
        eigenvalues, vectors = jnp.linalg.eigh(within[0])
        root = vectors * jnp.sqrt(jnp.abs(eigenvalues)) @ vectors.T
        sign = vectors * jnp.where(eigenvalues < 0, -1, 1) @ vectors.T
        root_between = None if between is None else symmetric_root(between)
        roots.append(TermValues(jnp.broadcast_to(root, within.shape), root_between))
        signs.append(TermValues(jnp.broadcast_to(sign, within.shape), None))
    return tuple(roots), tuple(signs)


def count_negative(sign: Array, scaled: Array) -> Scalar:
    """How many more negative eigenvalues `sign + scaled` has than `sign`, over a batch of matrices."""
    if not sign.size:
        return jnp.zeros((), int)
    return (jnp.linalg.eigvalsh(sign + scaled) < 0).sum() - (jnp.linalg.eigvalsh(sign) < -0.5).sum()
