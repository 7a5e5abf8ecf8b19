"""The likelihood of one response and one random term, with no eigenvectors.

With G = Z'SZ and t = Z'Sy, the log-determinant is (n - p) log σ² + log|I + γG|, for the ratio γ of the variances, and
σ² y'Py = y'Sy - γ t'(I + γG)⁻¹t. A rotation that makes G tridiagonal, and t a multiple of the first unit vector, costs
a quarter of an eigendecomposition. Both parts then follow from one recurrence.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, Matrix, Params, PerPlot, Scalar, Vector, pytree, rank_tolerance
from jaxblock.core.linalg.loops import scan
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Factor, Statistics
from jaxblock.core.systems.responses import response_scale, weight_offsets
from jaxblock.core.systems.spectral.decomposition import adjusted_gram
from jaxblock.core.systems.spectral.row_densities import RowDensity, RowSystem
from jaxblock.runtime.effort import Cost

RUN = 4  # pivots whose product is taken before one logarithm, which costs more than the rest of a step


Taylor: TypeAlias = tuple[Scalar, Scalar, Scalar]  # a value, and its first and second derivatives in γ


class _Pivot(NamedTuple):
    reciprocal: Scalar
    slope: Scalar  # over the pivot
    second: Scalar  # derivative, likewise

    def dividing(self, constant: Scalar) -> Taylor:
        quotient = constant * self.reciprocal
        return quotient, -quotient * self.slope, quotient * (2 * self.slope**2 - self.second)


@pytree
class Tridiagonal(RowDensity):
    diagonal: Annotated[Array, "runs, RUN"]  # of the rotated G, from its last row to its first
    neighbours: Annotated[Array, "runs, RUN"]  # the square of the entry that links each row to the one before
    totals: Scalar  # t't
    offset: Scalar
    df: Scalar  # which is y'Sy too, as the response has unit mean square
    count: Scalar

    @classmethod
    def of(cls, gram: Matrix, totals: Vector, offset: Scalar, df: Scalar, count: Scalar) -> "Tridiagonal":
        # Householder's reduction leaves the first row's direction alone, so it carries t to the first unit vector.
        bordered = jnp.block([[jnp.zeros((1, 1), gram.dtype), totals[None]], [totals[:, None], gram]])
        _, diagonal, below, _ = jax.lax.linalg.tridiagonal(bordered)
        padding = -len(gram) % RUN
        diagonal = jnp.pad(diagonal[1:], (0, padding))
        neighbours = jnp.pad(below[1:] ** 2, (0, padding + 1))
        return cls(diagonal[::-1].reshape(-1, RUN), neighbours[::-1].reshape(-1, RUN), below[0] ** 2, offset, df, count)

    def _eliminated(self, ratio: Scalar) -> tuple[Scalar, Scalar]:
        """log|I + γG| and σ² y'Py, as Taylor polynomials of degree two, which is all that a search differentiates.

        One loop then serves the value, the score and the information, where reverse mode would add several.
        """
        point = jax.lax.stop_gradient(ratio)
        step = ratio - point
        log_det, squares = (value + step * (slope + step * second / 2) for value, slope, second in self._taylor(point))
        return log_det, squares

    @jax.jit  # so that it is traced once
    def _taylor(self, ratio: Scalar) -> tuple[Taylor, Taylor]:
        """Each pivot is 1 + γd - γ²n / (the one before). Autodiff would make this loop four times as long."""

        def run(state: tuple[_Pivot, Taylor], rows: tuple[Vector, Vector]) -> tuple[Any, None]:
            pivot, (log_det, slope, second) = state
            product = 1.0
            for diagonal, neighbour in zip(*map(jnp.unstack, rows), strict=True):
                term, term_slope, term_second = pivot.dividing(neighbour)
                value = 1 + ratio * (diagonal - ratio * term)
                own_slope = diagonal - ratio * (2 * term + ratio * term_slope)
                own_second = -2 * term - ratio * (4 * term_slope + ratio * term_second)
                reciprocal = 1 / value
                pivot = _Pivot(reciprocal, own_slope * reciprocal, own_second * reciprocal)
                product = product * value
                slope += pivot.slope
                second += pivot.second - pivot.slope**2
            return (pivot, (log_det + jnp.log(product), slope, second)), None

        zero = jnp.zeros_like(ratio)
        start = _Pivot(zero + 1, zero, zero), (zero, zero, zero)
        (first, log_det), _ = scan(run, start, (self.diagonal, self.neighbours))
        term, slope, second = first.dividing(self.totals)
        return log_det, (self.df - ratio * term, -term - ratio * slope, -2 * slope - ratio * second)

    def factorise_values(self, values: Params, restricted: bool) -> tuple[Scalar, tuple[()]]:
        return self.df * jnp.log(values[1]) + self._eliminated(values[0] / values[1])[0] + self.offset, ()

    def quadratic(self, values: Params, factor: Factor, data: Statistics) -> Scalar:
        return self._eliminated(values[0] / values[1])[1] / values[1]

    def is_regular(self, size: Scalar) -> Scalar:
        """Whether G is not zero beside the `size` of Z'Z, and the subtraction in y'Py leaves most digits."""
        least_share = jnp.finfo(self.diagonal.dtype).eps ** 0.25
        error_squares = self._eliminated(least_share**-2 / self.mean_eigenvalue())[1]
        has_term = self.diagonal.sum() > rank_tolerance(self.diagonal) ** 0.5 * size
        return has_term & (error_squares > least_share * self.df)

    @property
    def cost(self) -> Cost:
        return Cost(self.diagonal.size, self.diagonal.size, cheap_hessian=True)

    def mean_eigenvalue(self) -> Scalar:
        return ((self.diagonal**2).sum() + 2 * self.neighbours.sum()) / self.diagonal.sum()


def of_design(model: MixedModel, y: PerPlot) -> RowSystem:
    """For a row that has a design of its own."""
    least_squares = model.least_squares()
    (effect,) = model.covariance.effects
    weights, df = least_squares.weights, least_squares.df
    y = jnp.where(weights > 0, y, 0)
    residuals = least_squares.residuals(y)
    squares = (weights * residuals**2).sum()
    scale = response_scale(squares, df)
    gram, counts = adjusted_gram(least_squares, effect)
    log_gram, log_weights = weight_offsets(least_squares, model.weights is not None)
    totals = effect.totals(weights * residuals) / jnp.sqrt(scale)
    density = Tridiagonal.of(gram, totals, least_squares.log_gram - log_gram - log_weights, df, least_squares.count)
    varies = squares > jnp.finfo(y.dtype).eps * (weights * y**2).sum()
    return RowSystem(least_squares, density, scale, varies & density.is_regular(counts.sum()))
