"""The analysis from the spectral form at given parameters. For one design it runs in NumPy."""

from typing import TYPE_CHECKING

from jaxblock.linalg.arrays import Array, Matrix, Params, PerPlot, Scalar, Vector, namespace, pytree
from jaxblock.linalg.effects import spans
from jaxblock.systems.protocol import Estimator

if TYPE_CHECKING:
    from jaxblock.systems.spectral.decomposition import Spectral


@pytree
class FactoredSpectral:
    system: "Spectral"
    params: Params

    def _solved(self, contrasts: Array) -> Array:
        return self.system.blocks.solve(self.params, contrasts)

    @property
    def log_det(self) -> Scalar:
        return self.system.density.factorise_values(self.params, True)[0]

    def project(self, vector: PerPlot) -> PerPlot:
        system, contrasts = self.system, self.system.contrasts(vector)
        error = system.least_squares.residuals(vector) - system.spread(contrasts)
        variance = system.density.restricted.error_variance(self.params)
        return system.least_squares.weights * (system.spread(self._solved(contrasts)) + error / variance)

    def effects(self, y: PerPlot) -> tuple[Vector, Vector]:
        system, xp = self.system, namespace(self, y)
        y = xp.where(system.least_squares.weights > 0, y, 0)
        projected = self._solved(system.contrasts(y)) @ system.loadings
        parts = (self.params[term] * part for term, part in enumerate(system.with_kinship(projected)))
        predictions = xp.concatenate([projected[:0], *parts])
        return system.least_squares.coefficients(y) - system.bias @ predictions, projected  # equation (39)

    def covariance(self, estimator: Estimator | None = None) -> Array:
        return (estimator or self.system.estimator()).covariance(self.params)

    def term_precision(self, term: int, full: bool) -> Array:
        loadings = self.system.loadings[:, spans(self.system.random)[term]]
        solved, effect = self._solved(loadings), self.system.random[term]
        if full:
            return loadings.T @ solved
        if effect.width == 1:
            return (loadings * solved).sum(0)[:, None, None]
        left, right = (each.T.reshape(effect.levels, effect.width, -1) for each in (loadings, solved))
        return left @ right.mT

    def explained_variances(self, term: int, between: Matrix | None, within: Matrix) -> Matrix:
        system = self.system
        with_contrasts = system.related if between is None else None
        if with_contrasts is None:
            between = system.terms[term].kinship if between is None else between
            assert between is not None
            with_contrasts = system.loadings[:, spans(system.random)[term]] @ between.T
        return system.blocks.squared_lengths(self.params, with_contrasts)[:, None] * within[:, 0] ** 2

    def error_blocks(self, term: int) -> Array:
        raise NotImplementedError("The spectral form holds no sparse inverse.")

    def residual_variances(self) -> PerPlot:
        xp, least_squares, variance = namespace(self), self.system.least_squares, self.params[-1]
        basis = self.system.spread(xp.eye(len(self.system.loadings))).T
        shrunk = (basis * (basis - variance * self._solved(basis))).sum(0)
        weights = xp.where(least_squares.weights > 0, least_squares.weights, 1)
        return variance * ((1 - least_squares.leverages()) / weights - shrunk)

    def precision_diagonal(self) -> PerPlot:
        return self.residual_variances() * (self.system.least_squares.weights / self.params[-1]) ** 2
