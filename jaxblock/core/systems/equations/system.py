"""The mixed model equations as a `System`. Each way to eliminate them subclasses this."""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Flag, Matrix, Params, PerPlot, SparseMatrix, Vector, pytree
from jaxblock.core.systems.equations.base import Equations
from jaxblock.core.systems.equations.estimators import EquationsEstimator, variances_of
from jaxblock.core.systems.equations.factored import FactoredEquations
from jaxblock.core.systems.protocol import Response
from jaxblock.core.systems.responses import as_residuals


@pytree
class EquationsSystem(Equations):
    @property
    def density(self) -> Self:
        return self

    def with_identifiability(self, identifiable: Flag) -> Self:
        return replace(self, identifiable=identifiable)

    def response(self, y: PerPlot) -> Response:
        return as_residuals(self.least_squares, self.identifiable, y)

    def factorise(self, params: Params, weights: PerPlot | None = None, factor: None = None) -> FactoredEquations:
        return FactoredEquations(replace(self, multipliers=weights), params)

    def estimator(self, rows: Matrix | None = None) -> EquationsEstimator:
        return EquationsEstimator(self, rows)

    def variance_estimator(self, rows: SparseMatrix) -> EquationsEstimator:
        return replace(self.estimator(), sparse=variances_of(rows, self.fixed_cells()))


@pytree
class IndependentResiduals(EquationsSystem):
    """R is held as its diagonal."""

    def _residual_values(self, params: Vector) -> PerPlot:
        weights = self.weights
        variances = self.model.residual.variances(params, len(weights))
        return jnp.where(weights != 0, variances / jnp.where(weights != 0, weights, 1), 1)

    def _residual_times(self, residual: PerPlot, vector: PerPlot) -> PerPlot:
        return residual * vector

    def _precisions(self, residual: PerPlot) -> PerPlot:
        return (self.weights != 0) / residual

    def precision_diagonal(self, params: Params) -> PerPlot:
        return self.precisions(params)[1].residual

    def residual_variances(self, params: Params) -> PerPlot:
        values, precisions = self.precisions(params)
        return values.residual**2 * precisions.residual
