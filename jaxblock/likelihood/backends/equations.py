"""What the bordered and general backends share: both apply P through a dense border, and neither forms it."""

import functools
from dataclasses import field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.terms import Covariance, TermValues
from jaxblock.likelihood.backends.interface import Response, fault, rounding_floor
from jaxblock.linalg.arrays import STATIC, Array, map_in_batches, namespace, pytree, standard_numerics
from jaxblock.linalg.effects import Effect, spans, totals
from jaxblock.linalg.inverses import Triangles, log_det_and_solve
from jaxblock.linalg.least_squares import LeastSquares


class Values(NamedTuple):
    terms: tuple[TermValues, ...]
    residual: Any  # R, weights included, in the backend's own layout


class Factor(NamedTuple):
    groups: Any
    triangles: Triangles  # of the border's equations
    inverse: Array  # if it was asked for, the border's part of the inverse of the mixed model equations (37) and (38)


@pytree
class Equations:
    """The mixed model equations multiplied through by G: (J + G̃C)x = G̃t, which needs no G⁻¹.

    C = W'R⁻¹W and t = W'R⁻¹y for W = [X, Z]. A random column has J = 1 and G̃ = G. A fixed one has J = 0 and G̃ = 1, or,
    if it is aliased, J = 1 and G̃ = 0. The determinant is then |V||X'V⁻¹X| / |R|.
    """

    least_squares: LeastSquares
    model: Covariance
    log_gram: Array  # log|X'X|
    identifiable: Array
    in_border: tuple[bool, ...] = field(metadata=STATIC)  # for each fixed effect, then each random term

    # The part of the interface that each backend supplies.

    def _residual_values(self, params: Array) -> Any:
        raise NotImplementedError

    def _residual_times(self, residual: Any, vector: Array) -> Array:
        raise NotImplementedError

    def _eliminate(self, values: Values, fixed: Array, invert: bool) -> tuple[Array, Any, Array]:
        """The log-determinant and factorisation of the groups, and C of the border adjusted for them."""
        raise NotImplementedError

    def project(self, values: Values, factor: Factor, vector: Array) -> Array:
        """P v."""
        raise NotImplementedError

    def _fixed_covariance(self, factor: Factor) -> Array:
        raise NotImplementedError

    def _sandwich_diagonal(self, residual: Any, precision: Any) -> Array:
        """The diagonal of RPR, given the entries of P where R has any."""
        raise NotImplementedError

    @property
    def evaluation_size(self) -> int:
        raise NotImplementedError

    # What follows from it.

    @property
    def density(self) -> Self:
        return self

    def estimator(self) -> Self:
        return self

    @property
    def df(self) -> Array:
        return self.least_squares.df

    @property
    def count(self) -> Array:
        return self.least_squares.count

    @property
    def linear(self) -> bool:
        return self.model.linear

    @property
    def all_effects(self) -> tuple[Effect, ...]:
        return self.least_squares.effects + self.model.effects

    @property
    def dense_columns(self) -> np.ndarray:
        """Where the border's columns stand in [X, Z]."""
        return np.flatnonzero(np.repeat(self.in_border, [effect.size for effect in self.all_effects]))

    def values(self, params: Array) -> Values:
        return Values(self.model.term_values(params), self._residual_values(self.model.split(params)[-1]))

    def response(self, y: Array) -> Response:
        xp, weights = namespace(self, y), self.least_squares.weights
        y = xp.where(weights > 0, y, 0)
        residuals = self.least_squares.residuals(y)
        squares, y_squares = (weights * residuals**2).sum(), (weights * y**2).sum()
        status = fault(self.count, self.identifiable, y_squares, squares <= rounding_floor(y_squares))
        scale = xp.where((squares > 0) & xp.isfinite(squares), squares / xp.maximum(self.df, 1), 1)
        scale = scale if xp is np else jax.lax.stop_gradient(scale)
        return Response(residuals / xp.sqrt(scale), scale, status)

    def factorise(self, values: Values, restricted: bool, invert: bool = False) -> tuple[Array, Factor]:
        fixed, columns = self.least_squares.active & restricted, self.dense_columns
        log_det, groups, border = self._eliminate(values, fixed, invert)
        is_fixed = jnp.concatenate([fixed, jnp.zeros(sum(e.size for e in self.model.effects), bool)])[columns]
        equations = jnp.diag(1 - is_fixed.astype(border.dtype)) + self._border_times(values, fixed, border)
        right = self._border_times(values, fixed, jnp.eye(len(border), dtype=border.dtype)) if invert else border[:, :0]
        border_log_det, inverse, triangles = log_det_and_solve(equations, right)
        return log_det + border_log_det - restricted * self.log_gram, Factor(groups, triangles, inverse)

    def _solve_border(self, values: Values, factor: Factor, sums: Array) -> Array:
        return factor.triangles.solve(self._border_times(values, self.least_squares.active, sums[:, None]))[:, 0]

    def _border_times(self, values: Values, fixed: Array, matrix: Array) -> Array:
        """G̃ M on the border."""
        count = len(self.least_squares.effects)
        parts, start = [matrix[:0]], 0
        for index, (effect, span) in enumerate(zip(self.all_effects, spans(self.all_effects), strict=True)):
            if self.in_border[index]:
                rows, start = matrix[start : start + effect.size], start + effect.size
                if index < count:
                    parts.append(fixed[span, None] * rows)
                else:
                    parts.append(self.model.terms[index - count].times(values.terms[index - count], rows))
        return jnp.concatenate(parts)

    def times(self, values: Values, vector: Array) -> Array:
        """V v."""
        return self._residual_times(values.residual, vector) + self.model.random_times(values.terms, vector)

    def quadratic(self, values: Values, factor: Factor, data: Array) -> Array:
        # dP = -P dV P, just as for an inverse, so a linear solve's implicit derivative is the right one.
        constant = jax.lax.stop_gradient(values)
        return data @ jax.lax.custom_linear_solve(
            functools.partial(self.times, values),
            data,
            lambda _, right: self.project(constant, factor, right),
            symmetric=True,
        )

    def covariance(self, values: Values) -> Array:
        return self._fixed_covariance(self.factorise(values, True, invert=True)[1])

    @jax.jit
    @standard_numerics
    def effects(self, params: Array, y: Array) -> tuple[Array, Array]:
        y, values = jnp.where(self.least_squares.weights > 0, y, 0), self.values(params)
        projected = self.project(values, self.factorise(values, True)[1], self.least_squares.residuals(y))
        return self.least_squares.coefficients(y - self.times(values, projected)), totals(self.model.effects, projected)

    def _precisions(self, params: Array) -> tuple[Values, Values]:
        """The values, and the gradient of the log-determinant in them: P where R has entries, Z'PZ where G has."""
        values = self.values(params)
        return values, jax.grad(lambda each: self.factorise(each, True)[0])(values)

    @functools.partial(jax.jit, static_argnums=(2, 3))
    @standard_numerics
    def term_precision(self, params: Array, term: int, full: bool) -> Array:
        if not full:
            blocks = self._precisions(params)[1].terms[term].within
            return (blocks + blocks.mT) / 2
        values, effect = self.values(params), self.model.effects[term]
        factor = self.factorise(values, True)[1]

        def column(index: Array) -> Array:
            unit = jax.nn.one_hot(index, effect.size, dtype=params.dtype)
            return effect.totals(self.project(values, factor, effect.times(unit)))

        return map_in_batches(column, jnp.arange(effect.size), 8 * len(effect.codes))

    @jax.jit
    @standard_numerics
    def residual_variances(self, params: Array) -> Array:
        values, precisions = self._precisions(params)
        return self._sandwich_diagonal(values.residual, precisions.residual)


def add_blocks(matrix: Array, columns: Array, blocks: Array) -> Array:
    """Adds blocks (g, b, b) into the rows and columns (g, b) of a square matrix. Past its end they must be zero."""
    if not matrix.size:
        return matrix
    size, columns = len(matrix), jnp.minimum(columns, len(matrix) - 1).astype(jnp.uint32)
    cells = (columns * size)[:, :, None] + columns[:, None, :]
    return matrix.ravel().at[cells].add(blocks, mode="promise_in_bounds").reshape(size, size)


def pick(vector: Array, index: Array) -> Array:
    """Entries of a vector, and zero for an index one past its end."""
    return jnp.append(vector, jnp.zeros((), vector.dtype))[index]
