"""Error contrasts whose covariance is made of small blocks, many of them equal. With one term, blocks are 1 × 1."""

import jax.numpy as jnp

from jaxblock.linalg.arrays import Array, namespace, pad_to, pytree, segment_sum
from jaxblock.linalg.inverses import unrolled_inverse

FEW_PRODUCTS = 12


def _inner(left: Array, right: Array) -> Array:
    """A few products are written out, so that they fuse across the group_size of a batch: a short reduction is slow."""
    if left.size > FEW_PRODUCTS:
        return jnp.vdot(left, right)
    return sum(a * b for a, b in zip(left.ravel(), right.ravel(), strict=True))


@pytree
class Canonical:
    """Equation (13) of Patterson and Thompson, summed over distinct roots rather than over contrasts."""

    components: Array  # (parameters, classes, k, k): each class's covariance is Σ θₚ componentsₚ
    filler: Array  # (classes, k, k): ones on the diagonal where a block is padded
    counts: Array  # (classes,)
    members: Array | None  # (blocks,): the class of each run of k contrasts; None if each is its own class

    @classmethod
    def from_roots(cls, roots: Array, present: Array) -> "Canonical":
        """Contrasts with variances λθ + σ² (23)."""
        xp, used = namespace(roots), present.astype(roots.dtype)
        return cls(xp.stack([roots * used, used])[:, :, None, None], (1 - used)[:, None, None], used, None)

    def _matrices(self, params: Array) -> Array:
        return sum(value * component for value, component in zip(params, self.components, strict=True)) + self.filler

    def factorise(self, params: Array) -> tuple[Array, Array]:
        pivots, inverses = unrolled_inverse(self._matrices(params))
        return _inner(self.counts, sum(jnp.log(pivot) for pivot in pivots)), inverses

    def summarise(self, contrasts: Array) -> Array:
        """Sums of squares and products by class."""
        blocks = contrasts.reshape(-1, self.filler.shape[-1])
        products = blocks[:, :, None] * blocks[:, None, :]
        return products if self.members is None else segment_sum(products, self.members, len(self.counts))

    def quadratic(self, params: Array, factor: Array, summary: Array) -> Array:
        # Inverting again costs nothing: the compiler shares the arithmetic with `factorise`.
        return _inner(unrolled_inverse(self._matrices(params))[1], summary)

    def solve(self, params: Array, right: Array) -> Array:
        """Σ⁻¹ v, for v of shape (contrasts, ...)."""
        inverses = unrolled_inverse(self._matrices(params))[1]
        inverses = inverses if self.members is None else inverses[self.members]
        blocks = right.reshape(len(inverses), 1, inverses.shape[-1], -1)
        return (inverses[..., None] * blocks).sum(2).reshape(right.shape)

    def gram(self) -> Array:
        """tr(Gₚ G_q) for every pair of parameters."""
        return namespace(self).einsum("pcij,qcij,c->pq", self.components, self.components, self.counts)

    def padded(self, size: int) -> "Canonical":
        """With this many classes. Each run of contrasts is then a class of its own."""
        xp = namespace(self)
        parameters, classes, order, _ = self.components.shape
        filler = xp.concatenate([self.filler, xp.broadcast_to(xp.eye(order), (size - classes, order, order))])
        components = pad_to(self.components, (parameters, size, order, order))
        return Canonical(components, filler, pad_to(self.counts, (size,)), None)

    def pad_summary(self, summary: Array) -> Array:
        return pad_to(summary, self.filler.shape)
