"""The density of the error contrasts, once a design is decomposed. Nothing here grows with the number of plots."""

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Params,
    Scalar,
    Vector,
    namespace,
    pad_to,
    pytree,
    segment_sum,
    summed,
)
from jaxblock.core.linalg.autodiff import second_order
from jaxblock.core.linalg.inverses import log_det_and_inverse, unrolled_inverse
from jaxblock.core.systems.protocol import SMALL, Factor, Quadratic, Values
from jaxblock.runtime.effort import Cost
from jaxblock.runtime.sizes import next_multiple, rounded_size

FEW_PRODUCTS = 12


class SumsOfSquares(NamedTuple):
    summary: Array  # of the contrasts in the span of SZ
    error_squares: Array  # of the others


@pytree
class Strata:
    """Variables with covariance σ²I + Σ σₚ²Gₚ, beside `error_df` more with variance σ²."""

    blocks: "Canonical | Full"
    error_df: Array
    offset: Array  # what the weights add to the log-determinant

    def error_variance(self, params: Array) -> Array:
        # With no pure error, σ² = 0 is an ordinary point.
        return jnp.where(self.error_df > 0, params[-1], 1)

    def factorise(self, params: Array) -> tuple[Array, Array]:
        log_det, factor = self.blocks.factorise(params)
        return log_det + self.error_df * jnp.log(self.error_variance(params)) + self.offset, factor


@pytree
class ContrastDensity:
    restricted: Strata
    whole: Strata | None  # of y itself, for ML and for keeping V positive definite
    df: Array
    count: Array
    has_error: bool = field(metadata=STATIC)  # known, before any response is seen, to have pure error

    linear = linear_in_values = True

    @property
    def cost(self) -> Cost:
        blocks = self.restricted.blocks
        size = math.prod(blocks.components.shape[1:])
        cheap_hessian = size <= SMALL or isinstance(blocks, Canonical)
        return Cost(size, math.prod(blocks.components.shape), cheap_hessian=cheap_hessian)

    def values(self, params: Array) -> Array:
        return params

    def factorise_values(self, values: Array, restricted: bool) -> tuple[Array, Array]:
        return self._strata(restricted).factorise(values)

    def _strata(self, restricted: bool) -> Strata:
        strata = self.restricted if restricted else self.whole
        assert strata is not None
        return strata

    def quadratic(self, values: Array, factor: Array, data: SumsOfSquares) -> Array:
        return self.restricted.blocks.quadratic(values, factor, data.summary) + self._pure_error(values, data)

    def _pure_error(self, values: Array, data: SumsOfSquares) -> Scalar:
        strata = self.restricted
        return jnp.where(strata.error_df > 0, data.error_squares, 0) / strata.error_variance(values)

    def is_positive_definite(self, params: Params, restricted: bool) -> bool:
        return True  # any other covariance has a pivot whose logarithm is NaN

    def linearised(self, point: Params, params: Params) -> Params:
        return params

    def expand_quadratic(
        self, values_at: Callable[[Vector], Values], point: Vector, factor: Factor, data: SumsOfSquares
    ) -> Quadratic | None:
        """For a dense block, from the working variates VᵢPy. That reads the components once, not for each pair."""
        blocks = self.restricted.blocks
        if not isinstance(blocks, Full):
            return None
        projected = factor @ data.summary
        variates = jax.jacfwd(values_at)(point).T @ (blocks.components @ projected)
        (error, _), gradient, hessian = second_order(lambda x: (self._pure_error(values_at(x), data), ()), point, 1)
        products = variates @ factor @ variates.T
        return Quadratic(
            error + data.summary @ projected, gradient - variates @ projected, hessian + products + products.T
        )

    def mean_eigenvalue(self) -> Scalar:
        gram = self.restricted.blocks.gram()
        return gram[0, 0] / gram[0, 1]

    def error_floor(self, restricted: bool) -> tuple[Scalar, float]:
        return self._strata(restricted).error_df > 0, float(np.finfo(jnp.result_type(float)).eps) ** 1.9

    def padded(self, data: SumsOfSquares) -> tuple["ContrastDensity", SumsOfSquares]:
        """The same density and data at one of a few standard sizes."""
        size = rounded_size(max(len(each.blocks.padding) for each in (self.restricted, self.whole) if each))
        restricted = replace(self.restricted, blocks=self.restricted.blocks.padded(size))
        whole = self.whole and replace(self.whole, blocks=self.whole.blocks.padded(size))
        data = data._replace(summary=restricted.blocks.pad_summary(data.summary))
        return replace(self, restricted=restricted, whole=whole), data


@pytree
class Canonical:
    """Equation (13) of Patterson and Thompson, summed over distinct eigenvalues rather than over contrasts."""

    components: Array  # (parameters, classes, k, k): each class's covariance is Σ θₚ componentsₚ
    padding: Array  # (classes, k, k): ones on the diagonal where a block is padded
    counts: Array  # (classes,)
    members: Array | None  # (blocks,): the class of each run of k contrasts; None if each is its own class

    @classmethod
    def from_eigenvalues(cls, eigenvalues: Vector, present: Vector) -> "Canonical":
        """Contrasts with variances λθ + σ² (23)."""
        used = present.astype(eigenvalues.dtype)
        components = namespace(eigenvalues).stack([eigenvalues * used, used])
        return cls(components[:, :, None, None], (1 - used)[:, None, None], used, None)

    def _matrices(self, params: Array) -> Array:
        return sum(value * component for value, component in zip(params, self.components, strict=True)) + self.padding

    def factorise(self, params: Array) -> tuple[Array, Array]:
        pivots, inverses = unrolled_inverse(self._matrices(params))
        return _inner(self.counts, summed(jnp.log(pivot) for pivot in pivots)), inverses

    def summarise(self, contrasts: Array) -> Array:
        """Sums of squares and products by class."""
        blocks = contrasts.reshape(-1, self.padding.shape[-1])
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

    def squared_lengths(self, params: Array, columns: Array) -> Array:
        """v'Σ⁻¹v for each column."""
        xp = namespace(self, params, columns)
        if self.padding.shape[-1] > 1:
            return (columns * self.solve(params, columns)).sum(0)
        return xp.einsum("ij,ij,i->j", columns, columns, self.solve(params, xp.ones(len(columns), columns.dtype)))

    def gram(self) -> Array:
        """tr(Gₚ G_q) for every pair of parameters."""
        return namespace(self).einsum("pcij,qcij,c->pq", self.components, self.components, self.counts)

    def padded(self, size: int) -> "Canonical":
        """With this many classes. Each run of contrasts is then a class of its own."""
        xp = namespace(self)
        parameters, classes, order, _ = self.components.shape
        padding = xp.concatenate([self.padding, xp.broadcast_to(xp.eye(order), (size - classes, order, order))])
        components = pad_to(self.components, (parameters, size, order, order))
        return Canonical(components, padding, pad_to(self.counts, (size,)), None)

    def pad_summary(self, summary: Array) -> Array:
        return pad_to(summary, self.padding.shape)

    def for_contrasts(self, count: int) -> tuple["Canonical", int]:
        """Padded for `solve` with at least so many contrasts; and their number."""
        own = slice(None) if self.members is None else self.members
        order = self.padding.shape[-1]
        separate = Canonical(self.components[:, own], self.padding[own], self.counts[own], None)
        return separate.padded(math.ceil(count / order)), next_multiple(count, order)


@pytree
class Full:
    """Section 10 of Patterson and Thompson, on the contrasts that the random terms reach."""

    components: Array  # (parameters, r, r): the covariance is Σ θₚ componentsₚ
    padding: Array  # (r,): ones where a contrast is padding

    def _matrix(self, params: Array) -> Array:
        xp = namespace(self, params)
        return xp.tensordot(params, self.components, 1) + xp.diag(self.padding)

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

    def squared_lengths(self, params: Array, columns: Array) -> Array:
        """v'Σ⁻¹v for each column."""
        return (columns * self.solve(params, columns)).sum(0)

    def gram(self) -> Array:
        """tr(Gₚ G_q) for every pair of parameters."""
        flat = self.components.reshape(len(self.components), -1)
        return flat @ flat.T

    def for_contrasts(self, count: int) -> tuple["Full", int]:
        return self.padded(count), count

    def padded(self, size: int) -> "Full":
        return Full(pad_to(self.components, (len(self.components), size, size)), pad_to(self.padding, (size,), 1))

    def pad_summary(self, summary: Array) -> Array:
        return pad_to(summary, self.padding.shape)


def _inner(left: Array, right: Array) -> Array:
    """A few products are written out, so that they fuse across the elements of a batch: a short reduction is slow."""
    if left.size > FEW_PRODUCTS:
        return jnp.vdot(left, right)
    return summed(a * b for a, b in zip(left.ravel(), right.ravel(), strict=True))
