"""The analysis from the mixed model equations at given parameters. Each figure is a program that factorises them."""

import functools

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, Matrix, Params, PerPlot, Scalar, Vector, map_in_batches, pytree
from jaxblock.core.linalg.effects import totals
from jaxblock.core.systems.equations.base import Equations, EquationsFactor, Values
from jaxblock.core.systems.equations.estimators import EquationsEstimator
from jaxblock.core.systems.protocol import Estimator
from jaxblock.runtime.compilation import compiled_for_one_fit
from jaxblock.runtime.effort import Cost


@pytree
class FactoredEquations:
    equations: Equations
    params: Params

    @property
    def cost(self) -> Cost:
        return self.equations.cost

    def _factorised(self) -> tuple[Values, EquationsFactor]:
        values = self.equations.values(self.params)
        return values, jax.lax.stop_gradient(self.equations.factorise_values(values, True)[1])

    @property
    @compiled_for_one_fit
    def log_det(self) -> Scalar:
        return self.equations.factorise_values(self.equations.values(self.params), True)[0]

    @compiled_for_one_fit
    def _solved(self, y: PerPlot) -> tuple[PerPlot, Vector, Vector]:
        fixed = self.equations.least_squares
        y = jnp.where(fixed.weights > 0, y, 0)
        projected, shift = self.equations.solve(*self._factorised(), fixed.residuals(y))
        return projected, fixed.coefficients(y) + shift, totals(self.equations.model.effects, projected)

    def project(self, vector: PerPlot) -> PerPlot:
        return self._solved(vector)[0]

    def effects(self, y: PerPlot) -> tuple[Vector, Vector]:
        return self._solved(y)[1:]

    def covariance(self, estimator: Estimator | None = None) -> Array:
        return _covariance(estimator or EquationsEstimator(self.equations, None), self.params)

    @compiled_for_one_fit
    def residual_variances(self) -> PerPlot:
        return self.equations.residual_variances(self.params)

    @compiled_for_one_fit
    def precision_diagonal(self) -> PerPlot:
        return self.equations.precision_diagonal(self.params)

    def term_precision(self, term: int, full: bool) -> Array:
        return self._whole_precision(term) if full else self._precision_blocks(term)

    @functools.partial(compiled_for_one_fit, static=(1,))
    def _precision_blocks(self, term: int) -> Array:
        return self.equations.precision_blocks(self.params, term)

    @functools.partial(compiled_for_one_fit, static=(1,))
    def _whole_precision(self, term: int) -> Matrix:
        values, factor = self._factorised()
        effect = self.equations.model.effects[term]

        def column(index: Scalar) -> Vector:
            unit = jax.nn.one_hot(index, effect.size, dtype=self.params.dtype)
            return effect.totals(self.equations.project(values, factor, effect.times(unit)))

        return map_in_batches(column, jnp.arange(effect.size), 8 * len(effect.codes))

    @functools.partial(compiled_for_one_fit, static=(1,))
    def explained_variances(self, term: int, between: Matrix | None, within: Matrix) -> Matrix:
        values, factor = self._factorised()
        effect = self.equations.model.effects[term]
        is_whole = len(within) == effect.width
        if is_whole and (found := self.equations.explained_variances(self.params, term, between)) is not None:
            return found
        among = values.terms[term].between if between is None else between
        assert among is not None

        def of_one(index: Scalar) -> Scalar:
            level, column = jnp.divmod(index, len(within))
            with_plots = effect.times_product(among[level], within[column])
            return with_plots @ self.equations.project(values, factor, with_plots)

        found = map_in_batches(of_one, jnp.arange(len(among) * len(within)), 2 * len(effect.codes))
        return found.reshape(len(among), -1)

    @functools.partial(compiled_for_one_fit, static=(1,))
    def error_blocks(self, term: int) -> Array:
        return self.equations.error_blocks(self.params, term)


@compiled_for_one_fit
def _covariance(estimator: Estimator, params: Params) -> Array:
    return estimator.covariance(estimator.values(params))
