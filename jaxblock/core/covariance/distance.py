"""Correlations that fall with the distance between points that lie on no grid."""

import math
from dataclasses import field
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import BaseStructure, Parameter
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Scalar, Vector, pytree
from jaxblock.core.linalg.loops import scan

SMOOTHNESS = Parameter(1.0, 0.25, 10.0)
# The trapezoid rule in log s, whose error falls exponentially for this integrand: here it is about 1e-14.
_NODES = np.arange(-40, 4.5, 0.27)


@pytree
class Distance(BaseStructure):
    """With r the distance over the range: exp(-r), exp(-r²), or Matérn's 2¹⁻ᵛ rᵛ Kᵥ(r) / Γ(ν)."""

    coordinates: Annotated[Array, "points, dimensions"]
    kind: str = field(metadata=STATIC)  # "exp", "gau" or "mat"
    axes: str = field(metadata=STATIC)  # their names
    spacing: float = field(metadata=STATIC)  # between neighbours, to the nearest power of two
    extent: float = field(metadata=STATIC)  # of the field, likewise
    smoothness: float | None = field(default=None, metadata=STATIC)  # Matérn's ν, if it is not estimated

    is_correlation = True

    @property
    def _range(self) -> str:
        return f"range({self.axes})"

    @property
    def parameters(self) -> dict[str, Parameter]:
        start = self.spacing if self.kind == "exp" else self.spacing / 2
        parameters = {self._range: Parameter(start, self.spacing / 32, 100 * self.extent)}
        estimated = self.kind == "mat" and self.smoothness is None
        return parameters | ({f"smoothness({self.axes})": SMOOTHNESS} if estimated else {})

    @property
    def long_range(self) -> dict[str, float]:
        return {self._range: self.extent / 4}

    def name(self, owner: str, parameter: str) -> str:
        return parameter if owner == "residual" else super().name(owner, parameter)

    def matrix(self, values: Vector) -> Matrix:
        points = np.arange(len(self.coordinates))
        return self.entries(values, points[:, None], points)

    def entries(self, values: Vector, rows: Array, columns: Array) -> Array:
        coordinates = jnp.asarray(self.coordinates)
        r = jnp.linalg.norm(coordinates[rows] - coordinates[columns], axis=-1) / values[0]
        if self.kind != "mat":
            return jnp.exp(-r if self.kind == "exp" else -(r**2))
        if self.smoothness is not None and self.smoothness % 1 == 0.5:
            return _half_integer_matern(r, int(self.smoothness))
        return _matern(r, values[1] if self.smoothness is None else jnp.asarray(self.smoothness, r.dtype))


def _half_integer_matern(r: Array, p: int) -> Array:
    """For ν = p + ½ it is exp(-r) times a polynomial."""
    coefficients = [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]
    polynomial = sum(each * r**k for k, each in enumerate(coefficients))
    return jnp.exp(-r) * polynomial


def _matern(r: Array, smoothness: Scalar) -> Array:
    """JAX has no Bessel function K. The correlation is the mean of exp(-r²/4s), for s from a gamma distribution."""
    nodes = jnp.asarray(_NODES, r.dtype)
    weights = (nodes[1] - nodes[0]) * jnp.exp(smoothness * nodes - jnp.exp(nodes) - jax.lax.lgamma(smoothness))

    @jax.checkpoint  # or a gradient would keep a matrix for every node
    def add(total: Array, node: tuple[Scalar, Scalar]) -> tuple[Array, None]:
        return total + node[1] * jnp.exp(-(r**2) / 4 * jnp.exp(-node[0])), None

    return jnp.where(r > 0, scan(add, jnp.zeros_like(r), (nodes, weights))[0], 1)
