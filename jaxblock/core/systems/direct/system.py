"""The dense system: between a model's plots and their groups, and the analysis from its factor."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Self

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import Term
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import (
    Array,
    Flag,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    SparseMatrix,
    Vector,
    namespace,
    positive_or_one,
    pytree,
    take,
)
from jaxblock.core.linalg.effects import Effect, times, totals
from jaxblock.core.linalg.inverses import symmetric_root
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.direct.density import DirectDensity, DirectEstimator, TermLayout
from jaxblock.core.systems.direct.factorisation import Blocks, DirectFactor
from jaxblock.core.systems.protocol import Estimator, Response
from jaxblock.core.systems.responses import approximate_eigenvalue, as_residuals
from jaxblock.runtime.compilation import compiled_briefly, compiled_for_one_fit
from jaxblock.runtime.effort import LITTLE

MOST_SCANNED = 1e6  # the size of an evaluation


@pytree
class Direct:
    least_squares: LeastSquares
    model: Covariance
    density: DirectDensity
    rows: Annotated[Array, "groups, plots"]  # the row of the table in each place, or -1
    places: PerPlot  # the place of each row, with the groups laid end to end; or -1
    identifiable: Flag

    @classmethod
    def of(
        cls,
        least_squares: LeastSquares,
        model: Covariance,
        log_gram: Scalar,
        rows: Array,
        places: PerPlot,
        singular: bool,
    ) -> "Direct":
        xp = namespace(least_squares, model, rows)
        weights = least_squares.weights
        rows = xp.where(take(weights, rows) > 0, rows, -1)
        scales = take((weights > 0) / xp.sqrt(positive_or_one(weights)), rows)
        active = least_squares.active.astype(weights.dtype)
        fixed = take(times(least_squares.effects, xp.diag(active)), rows)
        layouts = tuple(_layouts(term, rows, weights.dtype) for term in model.terms)
        by_group = replace(model.without_plots(), residual=model.residual.at_plots(rows))
        is_scanned = model.components_only and len(model.terms) == 1 and rows.size * rows.shape[1] <= MOST_SCANNED
        eigenvalue = approximate_eigenvalue(model, weights) if is_scanned else None
        counts = least_squares.df, least_squares.count
        density = DirectDensity(by_group, layouts, fixed, 1 - active, scales, log_gram, *counts, eigenvalue, singular)
        return cls(least_squares, model, density, rows, places, np.array(True))

    def to_groups(self, vectors: Array) -> Array:
        return take(vectors, self.rows)

    def to_plots(self, vectors: Array) -> Array:
        return take(vectors.reshape(self.rows.size, *vectors.shape[2:]), self.places)

    def with_identifiability(self, identifiable: Flag) -> Self:
        return replace(self, identifiable=identifiable)

    def response(self, y: PerPlot) -> Response:
        response = as_residuals(self.least_squares, self.identifiable, y)
        return response._replace(data=self.to_groups(response.data))

    def times(self, values: Blocks, vector: PerPlot) -> PerPlot:
        return self.to_plots(values @ self.to_groups(vector[:, None]))[:, 0]

    def draw_residuals(self, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
        # A root has no derivative at a singular matrix, so the places without a plot get a variance too.
        blocks = self.density.residual_blocks(params)
        roots = symmetric_root(blocks + (self.rows < 0)[..., None] * jnp.eye(blocks.shape[-1], dtype=blocks.dtype))
        return self.times(roots, noise(len(self.places)))

    def estimator(self, rows: Matrix | None = None) -> DirectEstimator:
        return DirectEstimator(self.density, rows)

    def variance_estimator(self, rows: SparseMatrix) -> DirectEstimator:
        return DirectEstimator(self.density, rows.toarray(), variances_only=True)

    def factorise(
        self, params: Params, weights: PerPlot | None = None, factor: DirectFactor | None = None
    ) -> "FactoredDirect":
        system = self
        if weights is not None:
            roots = take(weights, self.rows) ** 0.5 + (self.rows < 0)
            system = replace(self, density=replace(self.density, scales=self.density.scales / roots))
        return FactoredDirect(system, params, _factor(system.density, params) if factor is None else factor)


def _layouts(term: Term, rows: Array, dtype: np.dtype) -> tuple[TermLayout, ...]:
    """One; or if its memberships have columns of their own, one for each pair of them."""
    if term.effect.also_values is None:
        return (_layout(term, rows, dtype),)
    members = [
        (take(each.codes + 1, rows) - 1, take(namespace(term).asarray(each.values), rows))
        for each in term.effect.memberships
    ]
    pairs = itertools.product(members, repeat=2)
    return tuple(
        TermLayout(_related(term, first, second), None, left, right) for (first, left), (second, right) in pairs
    )


def _related(term: Term, first: Array, second: Array) -> Blocks:
    """The known covariance between the levels of each two plots of a group."""
    kinship = term.with_dense_kinship().kinship
    first = first[..., None]
    second = second[:, None]
    entries = first == second if kinship is None else namespace(kinship, first).asarray(kinship)[first, second]
    return ((first >= 0) & (second >= 0)) * entries


def _layout(term: Term, rows: Array, dtype: np.dtype) -> TermLayout:
    xp = namespace(term, rows)
    effect = term.effect
    members = xp.stack([take(each.codes + 1, rows) - 1 for each in effect.memberships])
    columns = None if effect.values is None else take(effect.values, rows)
    if term.between is not None and term.between.parameters:
        return TermLayout(None, members if term.level_rows is None else take(term.level_rows + 1, members) - 1, columns)
    related = sum((_related(term, *pair) for pair in itertools.product(members, repeat=2)), xp.zeros((), dtype))
    if term.is_component and columns is not None:
        return TermLayout(related * (columns @ columns.mT), None, None)
    return TermLayout(related, None, columns)


@compiled_for_one_fit
def _factor(density: DirectDensity, params: Params) -> DirectFactor:
    return density.factorise_values(density.values(params), True)[1]


@compiled_for_one_fit
def _residual_blocks(density: DirectDensity, params: Params) -> Blocks:
    return density.residual_blocks(density.model.split(params)[-1])


@compiled_briefly
def _among_levels(term: Term, values: Vector) -> Matrix:
    among = term.values(values).between
    assert among is not None
    return among


@pytree
class FactoredDirect:
    system: Direct
    params: Params
    factor: DirectFactor  # it may have columns of padding

    cost = LITTLE  # the factorisation has been done

    @property
    def log_det(self) -> Scalar:
        return self.factor.log_det + self.factor.log_det_fixed - self.system.density.log_gram

    def _projected(self, columns: Matrix) -> Matrix:
        return self.system.to_plots(self.factor.project(self.system.to_groups(columns)))

    def project(self, vector: PerPlot) -> PerPlot:
        return self._projected(vector[:, None])[:, 0]

    def effects(self, y: PerPlot) -> tuple[Vector, Vector]:
        fixed = self.system.least_squares
        y = namespace(self, y).where(fixed.weights > 0, y, 0)
        residuals = fixed.residuals(y)
        shift = self.factor.estimates(self.system.to_groups(residuals[:, None]))[: len(fixed.pivots), 0]
        return fixed.coefficients(y) + shift, totals(self.system.model.effects, self.project(residuals))

    def covariance(self, estimator: Estimator | None = None) -> Array:
        estimator = estimator or self.system.estimator()
        assert isinstance(estimator, DirectEstimator)
        return estimator.of_factor(self.factor)

    def _diagonal(self, inverse: Array, weighted: Array) -> PerPlot:
        """Of A P A', given the diagonal of A V⁻¹A', and A V⁻¹X."""
        return self.system.to_plots(inverse - (weighted @ self.factor.covariance * weighted).sum(-1))

    def precision_diagonal(self) -> PerPlot:
        diagonal = namespace(self).linalg.diagonal(self.factor.inverse)
        return self._diagonal(diagonal * (self.system.rows >= 0), self.factor.weighted)

    def residual_variances(self) -> PerPlot:
        blocks = _residual_blocks(self.system.density, self.params)
        return self._diagonal((blocks @ self.factor.inverse * blocks).sum(-1), blocks @ self.factor.weighted)

    def term_precision(self, term: int, full: bool) -> Array:
        system = self.system
        xp = namespace(self)
        effect = system.model.effects[term]
        if full:
            return effect.totals(self._projected(effect.times(xp.eye(effect.size, dtype=self.factor.inverse.dtype))))
        weighted = effect.totals(system.to_plots(self.factor.weighted)).reshape(effect.levels, effect.width, -1)
        return self._within_levels(effect) - weighted @ self.factor.covariance @ weighted.mT

    def _within_levels(self, effect: Effect) -> Array:
        """The blocks of Z'V⁻¹Z."""
        system = self.system
        xp = namespace(self)
        blocks = xp.zeros((), self.factor.inverse.dtype)
        for first, second in itertools.product(effect.memberships, repeat=2):
            columns = system.to_groups(
                xp.ones((len(effect.codes), 1), bool) if second.values is None else second.values
            )
            alike = system.to_groups(first.codes)[..., None] == system.to_groups(second.codes)[:, None]
            blocks = blocks + first.totals(system.to_plots(alike * self.factor.inverse @ columns))
        return xp.reshape(blocks, (effect.levels, effect.width, effect.width))

    def explained_variances(self, term: int, between: Matrix | None, within: Matrix) -> Matrix:
        own = self.system.model.terms[term]
        xp = namespace(self, between, within)
        if between is None:
            between = (
                own.kinship
                if own.kinship is not None
                else _among_levels(own, self.system.model.split(self.params)[term])
            )
        covariances = (own.effect.times_product(between.T, each) for each in within)
        return xp.stack([(each * self._projected(each)).sum(0) for each in covariances], 1)

    def error_blocks(self, term: int) -> Array:
        raise NotImplementedError("A dense system holds no sparse inverse.")
