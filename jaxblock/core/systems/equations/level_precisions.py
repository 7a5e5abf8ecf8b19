"""The information on a factor-analytic covariance, without a matrix of the environments for each level."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, Matrix

Factors = Annotated[Array, "levels, environments, factors"]


class LevelPrecisions(NamedTuple):
    """P = Z'V⁻¹Z of each level, as diag(weights) - left right'. V holds the residuals and this term."""

    weights: Annotated[Array, "levels, environments"]
    left: Factors
    right: Factors

    @property
    def blocks(self) -> Annotated[Array, "levels, environments, environments"]:
        identity = jnp.eye(self.weights.shape[1], dtype=self.weights.dtype)
        return self.weights[:, :, None] * identity - self.left @ self.right.mT

    @property
    def total(self) -> Matrix:
        """Over the levels."""
        return self._summed(jnp.ones_like(self.weights)[:, :, None])[:, 0]

    def _summed(self, multipliers: Array) -> Annotated[Array, "environments, columns, environments"]:
        """Σ diag(m) P over the levels, for each column m of the multipliers."""
        identity = jnp.eye(self.weights.shape[1], dtype=self.weights.dtype)
        diagonal = (self.weights[:, :, None] * multipliers).sum(0)
        rest = jnp.einsum("lacf,lbf->acb", multipliers[..., None] * self.left[:, :, None], self.right)
        return diagonal[:, :, None] * identity[:, None] - rest

    def expected_information(self, loadings: Matrix) -> Matrix:
        """½ Σ tr(P Gᵢ P Gⱼ) over the levels, for Ψ and then each column of Λ."""
        count, rank = loadings.shape
        by_loadings = self.weights[:, :, None] * loadings - self.left @ (self.right.mT @ loadings)  # PΛ
        inner = (loadings.T @ by_loadings).reshape(-1, 1, rank**2)  # Λ'PΛ

        diagonal = self.weights * (self.weights - 2 * (self.left * self.right).sum(2))
        left, right = (each[..., None] * each[:, :, None] for each in (self.left, self.right))
        squares = jnp.diag(diagonal.sum(0)) + jnp.einsum("lafh,lbfh->ab", left, right)  # Σ P∘P

        mixed = self._summed(by_loadings).reshape(count, -1)
        within = self._summed(inner).reshape(count, rank, rank, count).transpose(1, 0, 2, 3)
        across = jnp.einsum("lah,lbf->fahb", by_loadings, by_loadings)
        return jnp.block([[squares / 2, mixed], [mixed.T, (within + across).reshape(loadings.size, -1)]])
