"""The likelihood of a response with a few missing plots, as a small correction to that of the complete design.

A missing plot is an indicator covariate. For the missing set M, the log-determinant gains log|P_MM|, and y'Py loses
b'P_MM⁻¹b with b = (Py)_M. Both come from eliminating the indicators from the matrix [E y]'P[E y], of order m + 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.backends import compression
from jaxblock.likelihood.backends.decomposition import Spectral
from jaxblock.likelihood.backends.interface import Response, Status, response_scale
from jaxblock.likelihood.backends.spectral import Canonical, ContrastDensity
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array, Matrix, Params, PerPlot, Scalar, Vector, pytree, rank_tolerance
from jaxblock.linalg.inverses import generalised_inverse, independent, log_det_and_inverse
from jaxblock.linalg.least_squares import LeastSquares

MOST_PLOTS = 2500  # the contrasts of every plot are kept
FEW = 12  # up to this many missing plots, arithmetic that XLA can fuse beats a LAPACK call
MOST_POOLED = 48  # entries of the inverses of the distinct canonical blocks


@pytree
class Complete:
    """What the rows of a batch share."""

    least_squares: LeastSquares
    density: ContrastDensity
    contrasts: Annotated[Array, "plots, contrasts"]  # orthonormal, those in the span of SZ first
    spanned: Annotated[Array, "contrasts in that span"]  # zeros, for their number
    unweighted: Annotated[Array, "plots, plots"] | None  # S without the weights, if there are any

    @classmethod
    def of(cls, model: MixedModel) -> "Complete | None":
        """None if the design has no spectral form, or too many plots."""
        spectral = model.cache
        if not isinstance(spectral, Spectral) or len(model.present) > MOST_PLOTS or not model.covariance.terms:
            return None
        matrix, unweighted = (spectral.shortcut or compression.shortcut_of(spectral)).matrix, None
        if model.weights is not None:
            unweighted = spectral.least_squares.unweighted().residuals(np.eye(len(matrix)))
        density = replace(spectral.density, whole=None)
        return cls(spectral.least_squares, density, matrix, np.zeros(len(spectral.loadings)), unweighted)

    @property
    def most_missing(self) -> int:
        """With more, decomposing the row's own design is quicker."""
        return min(max(8, 2 * len(self.spanned) // 3), int(self.density.df) // 2)

    def without(self, plots: Vector, y: PerPlot) -> "Incomplete":
        """`plots` lists those that are missing, padded with -1. `y` may hold anything there."""
        listed, present = plots >= 0, (self.least_squares.weights > 0) & ~jnp.isnan(y)
        level = self.least_squares.spans_constant * jnp.where(present, y, 0).sum() / jnp.maximum(present.sum(), 1)
        rows, contrasts = listed[:, None] * self.contrasts[plots], jnp.where(present, y - level, 0) @ self.contrasts
        # An indicator that the fixed effects already span, as for a treatment's last plot, is no covariate.
        weights = self.least_squares.weights[plots]
        pivots, inverse = generalised_inverse(rows @ rows.T, rank_tolerance(rows) * weights + ~listed)
        rows, before = (pivots > 0)[:, None] * rows, contrasts @ contrasts
        contrasts -= (
            inverse @ (rows @ contrasts)
        ) @ rows  # as if the missing values were their least-squares estimates
        filler, df = (pivots <= 0).astype(y.dtype), self.density.df - (pivots > 0).sum()
        scale = response_scale(contrasts @ contrasts, df)
        if self.unweighted is not None:
            pivots = generalised_inverse(self.unweighted[plots[:, None], plots], 2 * filler)[0]
        offset = -jnp.log(pivots + filler).sum()
        vectors = jnp.concatenate([rows, contrasts[None] / jnp.sqrt(scale)])
        density = _density(self, vectors, jnp.append(filler, 0), offset, df, self.density.count - listed.sum())
        rounding = jnp.finfo(y.dtype).eps ** 0.5 * (1 + jnp.finfo(y.dtype).eps ** 0.5 * (before + level**2) / scale)
        regular = (df > 0) & (contrasts @ contrasts > 0) & density.is_regular(rounding)
        return Incomplete(self.least_squares, density, scale, jnp.where(regular, 0, Status.NOT_FINITE.value))


@pytree
class Corrected:
    """A `Density`. It holds its response too, since one elimination gives both parts of the likelihood."""

    base: ContrastDensity
    # Of the indicators and the response, in the span of SZ: their products pooled by class, or else their contrasts.
    pooled: Annotated[Array, "classes, k, k, m + 1, m + 1"] | None
    contrasts: Annotated[Array, "contrasts, m + 1"] | None
    errors: Annotated[Array, "m + 1, m + 1"]  # their products in the pure error
    filler: Vector  # ones for the indicators that are left out
    offset: Scalar
    df: Scalar
    count: Scalar

    linear = linear_in_values = cheap_hessian = True

    def _products(self, params: Params) -> Matrix:
        """[E y]'P[E y]."""
        strata = self.base.restricted
        products = self.errors / strata.error_variance(params) + jnp.diag(self.filler)
        if self.pooled is None:
            return products + self.contrasts.T @ strata.blocks.solve(params, self.contrasts)
        weights, tables = strata.blocks.factorise(params)[1].ravel(), self.pooled.reshape(-1, *self.errors.shape)
        return products + sum(weight * table for weight, table in zip(weights, tables, strict=True))

    def values(self, params: Params) -> Params:
        return params

    def factorise(self, values: Params, restricted: bool) -> tuple[Scalar, tuple[()]]:
        return self.base.factorise(values, True)[0] + _eliminated(self._products(values))[0] + self.offset, ()

    def quadratic(self, values: Params, factor: Any, data: Any) -> Scalar:
        return _eliminated(self._products(values))[1]

    def is_regular(self, rounding: Scalar) -> Scalar:
        """Whether the variances can surely be told apart, and some residual variation is left."""
        point = jnp.zeros(len(self.base.restricted.blocks.components), self.errors.dtype).at[-1].set(1)
        information = -jax.jacfwd(jax.jacfwd(lambda params: self.factorise(params, True)[0]))(point)
        sizes = self.base.restricted.blocks.gram().diagonal() / rank_tolerance(point) ** 1.5
        left = _eliminated(self.errors + jnp.diag(self.filler + rounding * self.errors.diagonal().at[-1].set(0)))[1]
        has_error = (self.base.restricted.error_df == 0) | (left > 100 * rounding * self.df)
        return independent(information, sizes).all() & has_error

    def is_positive_definite(self, params: Params, restricted: bool) -> bool:
        return True

    def linearised(self, point: Params, params: Params) -> Params:
        return params

    def expand_quadratic(self, values_at: Callable[[Vector], Any], point: Vector, factor: Any, data: Any) -> None:
        return None

    @property
    def evaluation_size(self) -> int:
        return self.base.evaluation_size + (self.contrasts if self.pooled is None else self.pooled).size

    @property
    def cheap_starts(self) -> bool:
        return self.base.cheap_starts

    def mean_eigenvalue(self) -> Scalar:
        return self.base.mean_eigenvalue()

    def error_floor(self, restricted: bool) -> tuple[Scalar, float]:
        return self.base.error_floor(True)


def _density(complete: Complete, vectors: Matrix, filler: Vector, *rest: Scalar) -> Corrected:
    spanned, errors = jnp.split(vectors, [len(complete.spanned)], 1)
    blocks, pooled = complete.density.restricted.blocks, None
    if isinstance(blocks, Canonical) and blocks.members is not None and blocks.filler.size <= MOST_POOLED:
        by_block = spanned.reshape(len(vectors), -1, blocks.filler.shape[-1])
        classes = jax.nn.one_hot(blocks.members, len(blocks.counts), dtype=vectors.dtype)
        pooled = jnp.einsum("pbi,qbj,bc->cijpq", by_block, by_block, classes)
    return Corrected(complete.density, pooled, spanned.T if pooled is None else None, errors @ errors.T, filler, *rest)


def _eliminated(products: Matrix) -> tuple[Scalar, Scalar]:
    """The log-determinant of all but the last row and column, and the Schur complement that is left."""
    if len(products) > FEW + 1:
        log_det, inverse = log_det_and_inverse(products[:-1, :-1])
        return log_det, products[-1, -1] - products[-1, :-1] @ inverse @ products[-1, :-1]
    log_det = jnp.zeros((), products.dtype)
    while len(products) > 1:
        log_det += jnp.log(products[0, 0])
        products = products[1:, 1:] - products[1:, :1] * (products[:1, 1:] / products[0, 0])
    return log_det, products[0, 0]


@pytree
class Incomplete:
    """As much of a `Backend` as a solver needs. A row that is not regular is NOT_FINITE, and is fitted another way."""

    least_squares: LeastSquares
    density: Corrected
    scale: Scalar
    fault: Scalar

    def response(self, y: PerPlot) -> Response:
        return Response((), self.scale, self.fault.astype(jnp.int32))
