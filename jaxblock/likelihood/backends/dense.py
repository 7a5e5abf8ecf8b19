"""Error contrasts with one dense covariance matrix, of the order of the rank of SZ."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.linalg.arrays import Array, namespace, pad_to, pytree
from jaxblock.linalg.inverses import log_det_and_inverse


@pytree
class Dense:
    """Section 10 of Patterson and Thompson, on the contrasts that the random terms reach."""

    components: Array  # (parameters, r, r): the covariance is Σ θₚ componentsₚ
    filler: Array  # (r,): ones where a contrast is padding

    def _matrix(self, params: Array) -> Array:
        xp = namespace(self, params)
        return xp.tensordot(params, self.components, 1) + xp.diag(self.filler)

    def factorise(self, params: Array) -> tuple[Array, Array]:
        return log_det_and_inverse(self._matrix(params))

    def summarise(self, contrasts: Array) -> Array:
        return contrasts

    def quadratic(self, params: Array, factor: Array, summary: Array) -> Array:
        def times(vector: Array) -> Array:
            return params @ (self.components @ vector)

        return summary @ jax.lax.custom_linear_solve(times, summary, lambda _, right: factor @ right, symmetric=True)

    def solve(self, params: Array, right: Array) -> Array:
        """Σ⁻¹ v, for v of shape (contrasts, ...)."""
        if namespace(self, params, right) is jnp:
            return self.factorise(params)[1] @ right
        return np.linalg.solve(self._matrix(params), right)

    def gram(self) -> Array:
        """tr(Gₚ G_q) for every pair of parameters."""
        flat = self.components.reshape(len(self.components), -1)
        return flat @ flat.T

    def padded(self, size: int) -> "Dense":
        return Dense(pad_to(self.components, (len(self.components), size, size)), pad_to(self.filler, (size,), 1))

    def pad_summary(self, summary: Array) -> Array:
        return pad_to(summary, self.filler.shape)
