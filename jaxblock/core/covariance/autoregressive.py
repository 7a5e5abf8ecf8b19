"""The first-order autoregression, AR1."""

from dataclasses import field

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import BaseStructure, Parameter, TridiagonalPrecision
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Scalar, Vector, magnitudes, pytree
from jaxblock.core.linalg.loops import scan

CORRELATION = Parameter(0.3, -0.9999, 0.9999)
LONG_SERIES = 400  # beyond this length a recursion is quicker than a product with the matrix


@pytree
class Autoregressive(BaseStructure):
    """Correlation ρ to the power of the lag, among `size` equally spaced positions."""

    axis: str = field(metadata=STATIC)
    size: int = field(metadata=STATIC)

    is_correlation = True
    has_precision = True

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {f"ar1({self.axis})": CORRELATION}

    @property
    def long_range(self) -> dict[str, float]:
        return dict.fromkeys(self.parameters, 0.93)

    def name(self, owner: str, parameter: str) -> str:
        return parameter if owner == "residual" else super().name(owner, parameter)

    def matrix(self, values: Vector) -> Matrix:
        positions = np.arange(self.size)
        return self.entries(values, positions[:, None], positions)

    @property
    def order(self) -> int:
        return self.size

    def entries(self, values: Vector, rows: Array, columns: Array) -> Array:
        lags: Array = magnitudes(rows - columns)
        return _powers(values[0], self.size)[lags]

    def precision(self, values: Vector, used: Vector) -> TridiagonalPrecision:
        rho = values[0]
        innovation = (1 - rho) * (1 + rho)  # the variance of a position, given the one before it
        diagonal = (1 + rho**2 * (1 - _open_ends(used, rho.dtype))) / innovation
        log_det = used[1:].sum() * jnp.log(innovation)
        return TridiagonalPrecision(jnp.where(used, diagonal, 1), used[1:] * -rho / innovation, log_det)

    def eigen(self, values: Vector, used: Vector) -> tuple[Vector, Matrix]:
        # The precision is (1 + ρ² - ρM) / (1 - ρ²), where M has ones beside its diagonal and ρ at its two ends.
        # Unlike the precision, M has distinct eigenvalues at ρ = 0, so its eigenvectors have a derivative there.
        rho = values[0]
        beside = used[1:].astype(rho.dtype)
        apart = 4 + jnp.arange(len(used), dtype=rho.dtype)  # above every true eigenvalue, so that padding stays last
        diagonal = jnp.where(used, rho * _open_ends(used, rho.dtype), apart)
        eigenvalues, vectors = jnp.linalg.eigh(jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1))
        divisors = jnp.where(used, 1 + rho**2 - rho * eigenvalues, 1)
        return jnp.where(used, (1 - rho) * (1 + rho) / divisors, 1), vectors

    def product(self, values: Vector, vectors: Array) -> Array:
        if len(vectors) <= LONG_SERIES:
            positions = np.arange(len(vectors))
            return jnp.tensordot(self.entries(values, positions[:, None], positions), vectors, 1)

        def accumulate(total: Array, row: Array) -> tuple[Array, Array]:
            total = values[0] * total + row
            return total, total

        zero = jnp.zeros_like(vectors[0])
        from_before = scan(accumulate, zero, vectors)[1]
        from_after = scan(accumulate, zero, vectors, reverse=True)[1]
        return from_before + from_after - vectors


def _open_ends(used: Vector, dtype: np.dtype) -> Vector:
    """How many of its two neighbours each position lacks."""
    neighbours = jnp.pad(used.astype(dtype), 1)
    return 2 - neighbours[:-2] - neighbours[2:]


def _powers(base: Scalar, count: int) -> Vector:
    """At least `count` powers from the 0th, as plain products, whose derivatives are finite at zero too."""
    base = jnp.asarray(base)
    powers = jnp.ones(1, base.dtype)
    while len(powers) < count:
        powers = jnp.concatenate([powers, powers * base])
        base = base**2
    return powers
