"""The mixed model equations as a `System`. Each way to eliminate them subclasses this."""

from dataclasses import replace
from typing import Self

from jaxblock.linalg.arrays import Flag, Matrix, Params, PerPlot, SparseMatrix, pytree
from jaxblock.systems.equations.base import Equations
from jaxblock.systems.equations.estimators import EquationsEstimator, variances_of
from jaxblock.systems.equations.factored import FactoredEquations
from jaxblock.systems.protocol import Response
from jaxblock.systems.responses import as_residuals


@pytree
class EquationsSystem(Equations):
    @property
    def density(self) -> Self:
        return self

    def knowing(self, identifiable: Flag) -> Self:
        return replace(self, identifiable=identifiable)

    def response(self, y: PerPlot) -> Response:
        return as_residuals(self.least_squares, self.identifiable, y)

    def factorise(self, params: Params, weights: PerPlot | None = None, factor: None = None) -> FactoredEquations:
        return FactoredEquations(replace(self, multipliers=weights), params)

    def estimator(self, rows: Matrix | None = None) -> EquationsEstimator:
        return EquationsEstimator(self, rows)

    def variance_estimator(self, rows: SparseMatrix) -> EquationsEstimator:
        return replace(self.estimator(), sparse=variances_of(rows, self.fixed_cells()))
