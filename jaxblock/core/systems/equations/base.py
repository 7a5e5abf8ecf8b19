"""The mixed model equations. Each subclass eliminates what it can, which leaves one dense block for this class."""

import itertools
from collections.abc import Callable
from typing import Annotated, NamedTuple, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import TermValues
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import (
    Array,
    Flag,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    Tree,
    Vector,
    map_in_batches,
    pytree,
)
from jaxblock.core.linalg.autodiff import first_order
from jaxblock.core.linalg.effects import Effect, spans, times, totals
from jaxblock.core.linalg.inverses import Triangles, log_det_and_solve
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.linalg.loops import only_if
from jaxblock.core.systems.equations.inertia import count_negative, roots_and_signs
from jaxblock.core.systems.protocol import Quadratic
from jaxblock.core.systems.responses import approximate_eigenvalue
from jaxblock.runtime.effort import Cost

MOST_SCANNED = 1e6  # the work of an evaluation


Terms: TypeAlias = tuple[TermValues, ...]
# Each subclass lays these out in its own way, and this class only hands them back.
Residual: TypeAlias = Tree  # R, weights included
Groups: TypeAlias = Tree  # the factorisation of what was eliminated


class EquationsPlan(Protocol):
    @property
    def in_dense(self) -> tuple[bool, ...]:
        """Which of the fixed effects, then of the random terms, are in the dense block."""


class Values(NamedTuple):
    terms: Terms
    residual: Residual


class FactoredCovariance(NamedTuple):
    """Φ = B + U S U', where B is sparse: it comes from the fixed columns that were eliminated in groups."""

    own: Vector | None  # the entries of B
    reach: Annotated[Array, "fixed columns, dense columns"] | None  # U; None for the identity
    dense: Matrix  # S


class EquationsFactor(NamedTuple):
    groups: Groups
    triangles: Triangles  # of the dense block
    inverse: Matrix  # if it was asked for, that block of the inverse of the mixed model equations (37) and (38)


@pytree
class Equations:
    """The mixed model equations multiplied through by G: (J + G̃C)x = G̃t, which needs no G⁻¹.

    C = W'R⁻¹W and t = W'R⁻¹y for W = [X, Z]. A random column has J = 1 and G̃ = G. A fixed one has J = 0 and G̃ = 1, or,
    if it is aliased, J = 1 and G̃ = 0. The determinant is then |V||X'V⁻¹X| / |R|.
    """

    least_squares: LeastSquares
    model: Covariance
    log_gram: Scalar  # log|X'X|
    identifiable: Flag
    plan: EquationsPlan

    multipliers: PerPlot | None = None  # of the model's weights. With several predictors, some are negative

    @property
    def weights(self) -> PerPlot:
        weights = self.least_squares.weights
        return weights if self.multipliers is None else weights * self.multipliers

    # The likelihood.

    def values(self, params: Params) -> Values:
        return Values(self.model.term_values(params), self._residual_values(self.model.split(params)[-1]))

    def factorise_values(
        self, values: Values, restricted: bool, invert: bool = False
    ) -> tuple[Scalar, EquationsFactor]:
        fixed = self.least_squares.active & restricted
        log_det, groups, schur = self._eliminate(values, fixed, invert)
        dense_log_det, inverse, triangles = self.factorise_dense(values, fixed, schur, invert)
        return log_det + dense_log_det - restricted * self.log_gram, EquationsFactor(groups, triangles, inverse)

    def factorise_dense(
        self, values: Values, fixed: Vector, schur: Matrix, invert: bool
    ) -> tuple[Scalar, Matrix, Triangles]:
        identity = jnp.eye(len(schur), dtype=schur.dtype)
        equations = identity * ~self._among_dense(fixed) + self._prior_times(values.terms, fixed, schur)
        right = self._prior_times(values.terms, fixed, identity) if invert else schur[:, :0]
        return log_det_and_solve(equations, right)

    def quadratic(self, values: Values, factor: EquationsFactor, data: PerPlot) -> Scalar:
        return data @ self.solve(values, factor, data)[0]

    def times(self, values: Values, vector: PerPlot) -> PerPlot:
        """V v."""
        return self._residual_times(values.residual, vector) + self.model.random_times(values.terms, vector)

    def solve(self, values: Values, factor: EquationsFactor, y: PerPlot) -> tuple[PerPlot, Vector]:
        """Py and the GLS estimates b, which solve V Py + X b = y and X'Py = 0.

        Their derivatives in V, X and y come from those two equations, so the factorisation can stay a constant.
        """
        fixed = self.least_squares
        present = self.weights != 0

        def multiply(unknowns: Vector) -> Vector:
            projected = present * unknowns[: len(y)]
            estimates = fixed.active * unknowns[len(y) :]
            fitted = self.times(values, projected) + times(fixed.effects, estimates)
            return jnp.concatenate([present * fitted, fixed.active * totals(fixed.effects, projected)])

        def divide(_: object, right: Vector) -> Vector:
            response, constraint = right[: len(y)], right[len(y) :]
            particular = fixed.weights * times(fixed.effects, fixed.solve(constraint))  # X' times this is `constraint`
            projected = particular + self.project(values, factor, response - self.times(values, particular))
            return jnp.concatenate([projected, fixed.coefficients(response - self.times(values, projected))])

        solution = jax.lax.custom_linear_solve(multiply, jnp.pad(y, (0, len(fixed.pivots))), divide, symmetric=True)
        return solution[: len(y)], solution[len(y) :]

    def factorise_weighted(self, terms: Terms, weights: PerPlot) -> tuple[Scalar, EquationsFactor]:
        """With R⁻¹ = diag(weights), which may have any sign. The log-determinant is that of the equations alone."""
        fixed = self.least_squares.active
        log_det, groups, schur = self._eliminate_weighted(terms, weights, fixed)
        dense_log_det, inverse, triangles = self.factorise_dense(Values(terms, None), fixed, schur, False)
        return log_det + dense_log_det - self.log_gram, EquationsFactor(groups, triangles, inverse)

    # What each subclass supplies.

    def _eliminate_weighted(self, terms: Terms, weights: PerPlot, fixed: Vector) -> tuple[Scalar, Groups, Matrix]:
        """As `_eliminate`. Only a system that serves generalised models needs this and `solution`."""
        raise NotImplementedError

    def solution(self, terms: Terms, factor: EquationsFactor, sums: Vector) -> Vector:
        """The effects x, given the right-hand side t."""
        raise NotImplementedError

    def _residual_values(self, params: Vector) -> Residual:
        raise NotImplementedError

    def _residual_times(self, residual: Residual, vector: PerPlot) -> PerPlot:
        raise NotImplementedError

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, Groups, Matrix]:
        """The log-determinant and factorisation of the groups, and the Schur complement of C in the dense block."""
        raise NotImplementedError

    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        """P v, as a constant to autodiff."""
        raise NotImplementedError

    def residual_variances(self, params: Params) -> PerPlot:
        raise NotImplementedError

    def precision_diagonal(self, params: Params) -> PerPlot:
        """The diagonal of P."""
        raise NotImplementedError

    def error_blocks(self, params: Params, term: int) -> Array:
        """See `Predictor`. Only the sparse equations hold a sparse inverse."""
        raise NotImplementedError

    def draw_residuals(self, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
        """See `choice.drawn_residuals`. Only correlated residuals need it."""
        raise NotImplementedError

    @property
    def evaluation_size(self) -> int:
        raise NotImplementedError

    def _negative_in_groups(self, values: Values, roots: Terms, signs: Terms, fixed: Vector) -> Scalar | int:
        """How many more negative eigenvalues the eliminated equations have than their part of G. See `inertia`."""
        return 0

    def fixed_covariance(self, factor: EquationsFactor) -> FactoredCovariance:
        size = len(self.least_squares.pivots)
        return FactoredCovariance(None, None, factor.inverse[:size, :size])

    def fixed_cells(self) -> tuple[Vector, Vector] | None:
        """The row and column of each entry of `fixed_covariance(...).own`."""
        return None

    # The dense block.

    @property
    def all_effects(self) -> tuple[Effect, ...]:
        return self.least_squares.effects + self.model.effects

    @property
    def dense_effects(self) -> list[Effect]:
        return list(itertools.compress(self.all_effects, self.plan.in_dense))

    @property
    def dense_columns(self) -> np.ndarray:
        """Where the columns of the dense block stand in [X, Z]."""
        return np.flatnonzero(np.repeat(self.plan.in_dense, [effect.size for effect in self.all_effects]))

    def _among_dense(self, fixed: Vector) -> Vector:
        """Flags of the fixed columns, as flags of the dense block's."""
        random = sum(effect.size for effect in self.model.effects)
        return jnp.pad(fixed, (0, random))[self.dense_columns]

    def _prior_times(self, terms: tuple[TermValues, ...], fixed: Vector, matrix: Matrix) -> Matrix:
        """G̃ M in the dense block."""
        priors = [*(fixed[span, None] for span in spans(self.least_squares.effects)), *terms]
        parts = [matrix[:0]]
        for prior, span in zip(itertools.compress(priors, self.plan.in_dense), spans(self.dense_effects), strict=True):
            parts.append(prior.times(matrix[span]) if isinstance(prior, TermValues) else prior * matrix[span])
        return jnp.concatenate(parts)

    def _solve_dense(self, terms: Terms, factor: EquationsFactor, sums: Vector) -> Vector:
        right = self._prior_times(terms, self.least_squares.active, sums[:, None])
        return factor.triangles.solve(right)[:, 0]

    def is_positive_definite(self, params: Params, restricted: bool) -> Scalar:
        system, params = jax.lax.stop_gradient((self, params))
        is_variance = np.array([each.kind == "variance" for each in self.model.parameters.values()])
        negative = (params < 0) & is_variance
        return only_if(jnp.any(negative), lambda: system._extra_negative(params, restricted) == 0, jnp.array(True))

    def _extra_negative(self, params: Params, restricted: bool) -> Scalar:
        values = self.values(params)
        fixed = self.least_squares.active & restricted
        roots, signs = roots_and_signs(values.terms)
        schur = self._eliminate(values, fixed, False)[2]
        sign = self._prior_times(signs, ~fixed, jnp.eye(len(schur), dtype=schur.dtype))
        scaled = self._prior_times(roots, fixed, self._prior_times(roots, fixed, schur).T)
        return count_negative(sign, scaled) + self._negative_in_groups(values, roots, signs, fixed)

    # The rest of `Density`.

    @property
    def df(self) -> Scalar:
        return self.least_squares.df

    @property
    def count(self) -> Scalar:
        return self.least_squares.count

    @property
    def linear(self) -> bool:
        return self.model.linear

    @property
    def linear_in_values(self) -> bool:
        return not any(term.is_product for term in self.model.terms)

    def linearised(self, point: Params, params: Params) -> Values:
        if self.linear:
            return self.values(params)
        *of_terms, of_residual = zip(self.model.split(point), self.model.split(params), strict=True)
        terms = tuple(term.linearised(*own) for term, own in zip(self.model.terms, of_terms, strict=True))
        return Values(terms, self._linearised_residual(*of_residual))

    def _linearised_residual(self, point: Vector, params: Vector) -> Residual:
        return first_order(self._residual_values, point, params)

    def expand_quadratic(
        self, values_at: Callable[[Vector], Values], point: Vector, factor: EquationsFactor, data: PerPlot
    ) -> Quadratic:
        """From the working variates VᵢPy. This applies P twice, where differentiating twice applies it five times."""
        values = values_at(point)
        projected = self.project(values, factor, data)

        def variate(unit: Vector) -> tuple[PerPlot, PerPlot]:
            change = jax.jvp(lambda other: self.times(values_at(other), projected), (point,), (unit,))[1]
            return change, self.project(values, factor, change)

        units = jnp.eye(len(point), dtype=point.dtype)
        variates, images = map_in_batches(variate, units, self.evaluation_size // 8)
        products = variates @ images.T
        slope = None
        if not self.linear:
            slope = jax.grad(lambda each: -projected @ self.times(each, projected))(values)
        return Quadratic(data @ projected, -variates @ projected, products + products.T, slope)

    @property
    def cost(self) -> Cost:
        size = self.evaluation_size
        return Cost(size, size + len(self.dense_columns) ** 3 / 100)

    def mean_eigenvalue(self) -> Scalar | None:
        return approximate_eigenvalue(self.model, self.weights) if self.cost.work <= MOST_SCANNED else None

    def error_floor(self, restricted: bool) -> tuple[bool, float]:
        # The equations hold R⁻¹, so they lose precision long before the residual variance is zero.
        # Without pure error the maximum may lie at the floor, so the gradient must still have its sign there.
        may_lack_error = len(self.weights) <= sum(effect.size for effect in self.all_effects)
        return True, float(np.finfo(jnp.result_type(float)).eps) ** (0.4 if may_lack_error else 0.64)

    def padded(self, data: PerPlot) -> tuple[Self, PerPlot]:
        return self, data

    def precision_blocks(self, params: Params, term: int) -> Array:
        """The blocks (levels, width, width) of Z'PZ."""
        blocks = self.precisions(params)[1].terms[term].within
        return (blocks + blocks.mT) / 2

    def explained_variances(self, params: Params, term: int, between: Matrix | None) -> Matrix | None:
        """See `Predictor`: for the term's own columns, by a quicker way than one solution for each, if there is one."""
        return None

    def precisions(self, params: Params) -> tuple[Values, Values]:
        """The values, and the gradient of the log-determinant in them: P where R has entries, Z'PZ where G has."""
        values = self.values(params)
        return values, jax.grad(lambda each: self.factorise_values(each, True)[0])(values)


def add_blocks(matrix: Matrix, columns: Array, blocks: Array) -> Matrix:
    """Adds blocks (g, b, b) into the rows and columns (g, b) of a square matrix. Past its end they must be zero."""
    if not matrix.size:
        return matrix
    size = len(matrix)
    columns = jnp.clip(columns, 0, size - 1).astype(jnp.uint32)
    cells = (columns * size)[:, :, None] + columns[:, None, :]
    return jnp.ravel(matrix).at[cells].add(blocks, mode="promise_in_bounds").reshape(size, size)
