"""The likelihood of a response with a few missing plots, as a small correction to that of the complete design.

A missing plot is an indicator covariate. For the missing set M, the log-determinant gains log|P_MM|, and y'Py loses
b'P_MM⁻¹b with b = (Py)_M. Both come from eliminating the indicators from the matrix [E y]'P[E y], of order m + 1.
With one term of few levels it is quicker still to sweep the indicators out of Z'SZ, and take its tridiagonal form.
"""

from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Array, Matrix, Params, PerPlot, Scalar, Vector, pytree, rank_tolerance
from jaxblock.core.linalg.inverses import generalised_inverse, independent, log_det_and_inverse
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.linalg.loops import scan
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Factor, Statistics
from jaxblock.core.systems.responses import response_scale
from jaxblock.core.systems.spectral import compression
from jaxblock.core.systems.spectral.decomposition import Spectral
from jaxblock.core.systems.spectral.density import Canonical, ContrastDensity
from jaxblock.core.systems.spectral.row_densities import RowDensity, RowSystem
from jaxblock.core.systems.spectral.tridiagonal import Tridiagonal
from jaxblock.runtime.effort import Cost

MOST_PLOTS = 2500  # the contrasts of every plot are kept
FEW = 12  # up to this many missing plots, a loop over them beats a LAPACK call
MOST_TRIDIAGONAL = 80  # contrasts in the span of SZ
MOST_POOLED = 48  # entries of the inverses of the distinct canonical blocks


@pytree
class CompleteDesign:
    """What the rows of a batch share."""

    least_squares: LeastSquares
    density: ContrastDensity
    contrasts: Annotated[Array, "plots, contrasts"]  # orthonormal, those in the span of SZ first
    spanned: Annotated[Array, "contrasts in that span"]  # zeros, for their number
    unweighted: Annotated[Array, "plots, plots"] | None  # S without the weights, if there are any
    roots: Annotated[Array, "contrasts in that span"] | None  # of the eigenvalues, if there is one term of few levels

    @classmethod
    def of(cls, model: MixedModel) -> "CompleteDesign | None":
        """None if the design has no spectral form, or too many plots."""
        spectral = model.cache
        if not isinstance(spectral, Spectral) or len(model.present) > MOST_PLOTS or not model.covariance.terms:
            return None
        matrix = (spectral.contrast_matrix or compression.contrast_matrix_of(spectral)).matrix
        unweighted = None
        if model.weights is not None:
            unweighted = spectral.least_squares.unweighted().residuals(np.eye(len(matrix)))
        density = replace(spectral.density, whole=None)
        blocks = spectral.blocks
        count = len(spectral.loadings)
        roots = None
        if len(model.covariance.terms) == 1 and isinstance(blocks, Canonical) and count <= MOST_TRIDIAGONAL:
            classes = np.arange(count) if blocks.members is None else blocks.members
            roots = np.sqrt(blocks.components[0, classes, 0, 0]) if density.has_error else None
        return cls(spectral.least_squares, density, matrix, np.zeros(count), unweighted, roots)

    @property
    def most_missing(self) -> int:
        """With more, decomposing the row's own design is quicker."""
        return min(max(16, 2 * len(self.spanned) // 3), int(self.density.df) // 2)

    def without(self, plots: Vector, y: PerPlot, tridiagonal: bool) -> RowSystem:
        """`plots` lists those that are missing, padded with -1. `y` may hold anything there."""
        listed = plots >= 0
        present = (self.least_squares.weights > 0) & ~jnp.isnan(y)
        level = self.least_squares.spans_constant * jnp.where(present, y, 0).sum() / jnp.maximum(present.sum(), 1)
        indicators = listed[:, None] * self.contrasts[plots]
        contrasts = jnp.where(present, y - level, 0) @ self.contrasts
        size = contrasts @ contrasts + level**2

        # An indicator that the fixed effects already span, as for a treatment's last plot, is no covariate.
        negligible = rank_tolerance(indicators) * self.least_squares.weights[plots] + ~listed
        pivots, inverse = generalised_inverse(indicators @ indicators.T, negligible)
        indicators = (pivots > 0)[:, None] * indicators
        is_left_out = (pivots <= 0).astype(y.dtype)
        df = self.density.df - (pivots > 0).sum()
        count = self.density.count - listed.sum()
        unweighted = pivots
        if self.unweighted is not None:
            unweighted = generalised_inverse(self.unweighted[plots[:, None], plots], 2 * is_left_out)[0]
        offset = -jnp.log(unweighted + is_left_out).sum()

        # As if the missing values were their least-squares estimates.
        contrasts -= (inverse @ (indicators @ contrasts)) @ indicators
        squares = contrasts @ contrasts
        scale = response_scale(squares, df)
        contrasts /= jnp.sqrt(scale)
        varies = (df > 0) & (squares > jnp.finfo(y.dtype).eps * size)

        if tridiagonal and self.roots is not None:
            swept = indicators[:, : len(self.roots)] * self.roots
            gram = jnp.diag(self.roots**2) - swept.T @ inverse @ swept
            offset += self.density.restricted.offset + jnp.log(pivots + is_left_out).sum()
            reduced = Tridiagonal.of(gram, self.roots * contrasts[: len(self.roots)], offset, df, count)
            return RowSystem(self.least_squares, reduced, scale, varies & reduced.is_regular(self.roots @ self.roots))
        vectors = jnp.concatenate([indicators, contrasts[None]])
        density = _density(self, vectors, jnp.append(is_left_out, 0), offset, df, count)
        return RowSystem(self.least_squares, density, scale, varies & density.is_regular())


@pytree
class WithMissingPlots(RowDensity):
    base: ContrastDensity
    # Of the indicators and the response, in the span of SZ: their products pooled by class, or else their contrasts.
    spanned: Annotated[Array, "classes, k, k, m + 1, m + 1; or contrasts, m + 1"]
    errors: Annotated[Array, "m + 1, m + 1"]  # their products in the pure error
    is_left_out: Vector  # ones for the indicators that are left out
    offset: Scalar
    df: Scalar
    count: Scalar

    def _products(self, params: Params) -> Matrix:
        """[E y]'P[E y]."""
        strata = self.base.restricted
        products = self.errors / strata.error_variance(params) + jnp.diag(self.is_left_out)
        if self.spanned.ndim == 2:
            return products + self.spanned.T @ strata.blocks.solve(params, self.spanned)
        weights = strata.blocks.factorise(params)[1].ravel()
        tables = self.spanned.reshape(-1, *self.errors.shape)
        return products + sum(weight * table for weight, table in zip(weights, tables, strict=True))

    def factorise_values(self, values: Params, restricted: bool) -> tuple[Scalar, tuple[()]]:
        return self.base.factorise_values(values, True)[0] + _eliminated(self._products(values))[0] + self.offset, ()

    def quadratic(self, values: Params, factor: Factor, data: Statistics) -> Scalar:
        return _eliminated(self._products(values))[1]

    def is_regular(self) -> Scalar:
        """Whether the variances can surely be told apart, and some residual variation is left."""
        point = jnp.zeros(len(self.base.restricted.blocks.components), self.errors.dtype).at[-1].set(1)
        information = -jax.jacfwd(jax.jacfwd(lambda params: self.factorise_values(params, True)[0]))(point)
        sizes = self.base.restricted.blocks.gram().diagonal() / rank_tolerance(point) ** 1.5
        rounding = jnp.finfo(point.dtype).eps ** 0.5
        ridge = rounding * jnp.diagonal(self.errors).at[-1].set(0)
        left = _eliminated(self.errors + jnp.diag(self.is_left_out + ridge))[1]
        has_error = (self.base.restricted.error_df == 0) | (left > 100 * rounding * self.df)
        return independent(information, sizes).all() & has_error

    @property
    def cost(self) -> Cost:
        size = self.base.cost.size + self.spanned.size
        return Cost(size, size, cheap_hessian=True)

    def mean_eigenvalue(self) -> Scalar:
        return self.base.mean_eigenvalue()

    def error_floor(self, restricted: bool) -> tuple[Scalar, float]:
        return self.base.error_floor(True)


def _density(complete: CompleteDesign, vectors: Matrix, is_left_out: Vector, *rest: Scalar) -> WithMissingPlots:
    spanned, errors = jnp.split(vectors, [len(complete.spanned)], 1)
    blocks, pooled = complete.density.restricted.blocks, None
    if isinstance(blocks, Canonical) and blocks.members is not None and blocks.padding.size <= MOST_POOLED:
        by_block = spanned.reshape(len(vectors), -1, blocks.padding.shape[-1])
        classes = jax.nn.one_hot(blocks.members, len(blocks.counts), dtype=vectors.dtype)
        pooled = jnp.einsum("pbi,qbj,bc->cijpq", by_block, by_block, classes)
    return WithMissingPlots(
        complete.density, spanned.T if pooled is None else pooled, errors @ errors.T, is_left_out, *rest
    )


Parts = tuple[Scalar, Array]  # a log-determinant, and what is left of the matrix


@jax.custom_jvp
def _eliminated(products: Matrix) -> Parts:
    """The log-determinant of all but the last row and column, and the Schur complement that is left."""
    log_det, swept = _swept(products)
    return log_det, swept[-1, -1]


@_eliminated.defjvp
def _eliminated_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Parts, Parts]:
    log_det, swept = _swept(*primals)
    (change,) = tangents
    direction = jnp.append(-swept[-1, :-1], 1)
    changes = -(swept[:-1, :-1] * change[:-1, :-1]).sum(), (direction[:, None] * change * direction).sum()
    return (log_det, swept[-1, -1]), changes


@jax.custom_jvp
def _swept(products: Matrix) -> Parts:
    """[[A, b], [b', c]] swept on A: log|A|, and [[-A⁻¹, A⁻¹b], [b'A⁻¹, c - b'A⁻¹b]]."""
    if len(products) > FEW + 1:
        log_det, inverse = log_det_and_inverse(products[:-1, :-1])
        slopes = inverse @ products[:-1, -1:]
        return log_det, jnp.block([[-inverse, slopes], [slopes.T, products[-1:, -1:] - products[-1:, :-1] @ slopes]])
    index = jnp.arange(len(products))

    def sweep(matrix: Matrix, k: Scalar) -> tuple[Matrix, Scalar]:
        row = jnp.where(index == k, -1, matrix[k])
        pivot = matrix[k, k]
        others = jnp.where((index == k)[:, None] | (index == k), 0, matrix)
        return others - row[:, None] * (row / pivot), pivot

    swept, pivots = scan(sweep, products, index[:-1])
    return jnp.log(pivots).sum(), swept


@_swept.defjvp
def _swept_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Parts, Parts]:
    """In its own results, so that autodiff never enters the loop."""
    log_det, swept = _swept(*primals)
    (change,) = tangents
    is_last = np.arange(len(swept)) == len(swept) - 1
    left = jnp.where(is_last, is_last[:, None], -swept).astype(swept.dtype)  # [[A⁻¹, 0], [-b'A⁻¹, 1]]
    moved = (left[:, :, None] * change).sum(1)
    return (log_det, swept), (jnp.trace(moved[:-1, :-1]), (moved[:, None] * left).sum(2))
