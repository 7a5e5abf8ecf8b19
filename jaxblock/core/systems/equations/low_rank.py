"""The system for a factor-analytic covariance over many environments, among unrelated levels.

A cell is one level in one environment. Its specific effect is eliminated by a division, and the few scores of a level
by a matrix of their own order. So nothing of the order of the environments is factorised for each level.
"""

from collections.abc import Callable
from dataclasses import field
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Params, PerPlot, Scalar, Vector, pytree, segment_sum
from jaxblock.core.linalg.effects import Effect, cross, times, totals
from jaxblock.core.linalg.inverses import log_det_and_solve
from jaxblock.core.systems.equations.base import EquationsFactor, Values
from jaxblock.core.systems.equations.level_precisions import LevelPrecisions
from jaxblock.core.systems.equations.system import IndependentResiduals
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan
from jaxblock.core.systems.protocol import ApproximateInformation, Quadratic
from jaxblock.runtime.effort import Cost

DAMPING = 1e-3  # of the steps along a rotation that the zeros in Λ barely prevent


@pytree
class LowRankPlan(PlotPlan):
    """Every other effect is in the dense block."""

    in_dense: tuple[bool, ...] = field(metadata=STATIC)
    term: int = field(metadata=STATIC)
    cells: Annotated[Array, "plots"]  # -1 for a plot outside the term
    levels: Annotated[Array, "cells"]
    environments: Annotated[Array, "cells"]

    def name(self, model: MixedModel) -> str:
        return "low-rank"

    def build(self, model: MixedModel, constants: Constants) -> "LowRank":
        return LowRank(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


class Loadings(NamedTuple):
    """G₀ = Ψ + left right'. The two differ in the tangent to ΛΛ', which is (Λ + dΛ)Λ' + Λ dΛ'."""

    specific: Annotated[Array, "environments"]
    left: Annotated[Array, "environments, factors"]
    right: Annotated[Array, "environments, factors"]


class LowRankElimination(NamedTuple):
    """D is the covariance of the residuals and specific effects together, and z the column of one cell."""

    shrinkage: Annotated[Array, "cells"]  # 1 / (1 + ψ z'R⁻¹z)
    weights: Annotated[Array, "cells"]  # z'D⁻¹z
    links: Annotated[Array, "cells, dense columns"]  # z'D⁻¹W
    inverses: Annotated[Array, "levels, factors, factors"]  # of I + right' diag(weights) left


@pytree
class LowRank(IndependentResiduals):
    plan: LowRankPlan

    @property
    def cost(self) -> Cost:
        return super().cost._replace(has_approximate_information=True)

    @property
    def _term(self) -> Term:
        return self.model.terms[self.plan.term]

    @property
    def _cells(self) -> Effect:
        assert self._term.effect.values is not None
        return Effect(self.plan.cells, self._term.effect.values.sum(1, keepdims=True), len(self.plan.levels))

    @property
    def evaluation_size(self) -> int:
        dense = len(self.dense_columns)
        return 4 * len(self.plan.levels) * dense + dense**2 + 8 * len(self.plan.cells)

    @property
    def linear_in_values(self) -> bool:
        return False

    def _loadings(self, params: Params) -> Any:
        assert self._term.within is not None
        return self._term.within.loadings(self.model.split(jnp.asarray(params))[self.plan.term])

    def _with_loadings(self, values: Values, loadings: Loadings) -> Values:
        terms: list[Any] = list(values.terms)
        terms[self.plan.term] = loadings
        return values._replace(terms=tuple(terms))

    def _own(self, values: Values) -> Loadings:
        own: Any = values.terms[self.plan.term]
        return own

    def values(self, params: Params) -> Values:
        specific, loadings = self._loadings(params)
        return self._with_loadings(IndependentResiduals.values(self, params), Loadings(specific, loadings, loadings))

    def linearised(self, point: Params, params: Params) -> Values:
        (specific, loadings), (more, change) = jax.jvp(self._loadings, (point,), (params - point,))
        tangent = Loadings(specific + more, jnp.hstack([loadings + change, loadings]), jnp.hstack([loadings, change]))
        return self._with_loadings(IndependentResiduals.linearised(self, point, params), tangent)

    def _table(self, of_cells: Array) -> Annotated[Array, "levels, environments, ..."]:
        shape = (self._term.effect.levels, self._term.effect.width, *of_cells.shape[1:])
        return jnp.zeros(shape, of_cells.dtype).at[self.plan.levels, self.plan.environments].set(of_cells)

    def _scores(self, loadings: Matrix, of_cells: Array) -> Annotated[Array, "levels, factors, ..."]:
        products = jnp.einsum("cf,c...->cf...", loadings[self.plan.environments], of_cells)
        return segment_sum(products, self.plan.levels, self._term.effect.levels)

    def _common(self, loadings: Matrix, scores: Matrix) -> Annotated[Array, "cells"]:
        return (loadings[self.plan.environments] * scores[self.plan.levels]).sum(1)

    def times(self, values: Values, vector: PerPlot) -> PerPlot:
        own = self._own(values)
        sums = self._cells.totals(vector)
        effects = own.specific[self.plan.environments] * sums + self._common(own.left, self._scores(own.right, sums))
        product = values.residual * vector + self._cells.times(effects)
        for index, (term, each) in enumerate(zip(self.model.terms, values.terms, strict=True)):
            if index != self.plan.term:
                product += term.effect.times(term.times(each, term.effect.totals(vector)))
        return product

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, LowRankElimination, Matrix]:
        own = self._own(values)
        cells = self._cells
        precisions = self._precisions(values.residual)
        specific = own.specific[self.plan.environments]
        sums = cells.squared().totals(precisions)
        shrinkage = 1 / (1 + specific * sums)
        weights = sums * shrinkage
        crossed = cross([cells], self.dense_effects, precisions)
        links = shrinkage[:, None] * crossed
        schur = cross(self.dense_effects, self.dense_effects, precisions) - crossed.T @ (specific[:, None] * links)

        gram = self._scores(own.right, weights[:, None] * own.left[self.plan.environments])
        identity = jnp.broadcast_to(jnp.eye(gram.shape[-1], dtype=gram.dtype), gram.shape)
        log_dets, inverses, _ = log_det_and_solve(identity + gram, identity)
        slopes = inverses @ self._scores(own.right, links)
        schur -= jnp.einsum("lfa,lfb->ab", self._scores(own.left, links), slopes)
        log_det = jnp.log(values.residual).sum() - jnp.log(shrinkage).sum() + log_dets.sum()
        return log_det, LowRankElimination(shrinkage, weights, links, inverses), schur

    def _divided(self, values: Values, groups: LowRankElimination, vector: PerPlot) -> PerPlot:
        """By the covariance of the residuals and this term: R⁻¹ times the vector less its predicted cell effects."""
        own = self._own(values)
        precisions = self._precisions(values.residual)
        sums = groups.shrinkage * self._cells.totals(precisions * vector)
        common = self._common(own.left, jnp.einsum("lfh,lh->lf", groups.inverses, self._scores(own.right, sums)))
        specific = own.specific[self.plan.environments] * (sums - groups.weights * common)
        return precisions * (vector - self._cells.times(common + specific))

    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        sums = totals(self.dense_effects, self._divided(values, factor.groups, vector))
        fitted = times(self.dense_effects, self._solve_dense(values.terms, factor, sums))
        return self._divided(values, factor.groups, vector - fitted)

    def _level_precisions(self, loadings: Matrix, groups: LowRankElimination) -> LevelPrecisions:
        weights = self._table(groups.weights)
        weighted = weights[:, :, None] * loadings
        return LevelPrecisions(weights, weighted @ groups.inverses, weighted)

    def expand_quadratic(
        self, values_at: Callable[[Vector], Values], point: Vector, factor: EquationsFactor, data: PerPlot
    ) -> Quadratic:
        """With information on Ψ and Λ as if the dense block were known, and average information on the rest."""
        found = IndependentResiduals.expand_quadratic(self, values_at, point, factor, data)
        values = values_at(point)
        loadings = self._own(values).left
        sums = self._table(self._cells.totals(self.project(values, factor, data)))
        blocks = self._level_precisions(loadings, factor.groups)

        def flat(other: Vector) -> Vector:
            own = self._own(values_at(other))
            return jnp.concatenate([own.specific, own.left.T.ravel()])

        chosen = jax.jacfwd(flat)(point)
        is_own = (chosen != 0).any(0)
        average = found.hessian / 4
        expected = chosen.T @ blocks.expected_information(loadings) @ chosen
        of_loadings = chosen[len(loadings) :]
        slope = jnp.kron(jnp.eye(loadings.shape[1], dtype=sums.dtype), blocks.total - sums.T @ sums)
        observed = average + (is_own[:, None] & is_own) * (average - expected) + of_loadings.T @ slope @ of_loadings
        expected += (~is_own[:, None] & ~is_own) * average
        return found._replace(
            approximate=ApproximateInformation(expected + jnp.diag(DAMPING * expected.diagonal()), observed)
        )

    def precision_blocks(self, params: Params, term: int) -> Array:
        if term != self.plan.term:
            return IndependentResiduals.precision_blocks(self, params, term)
        values = self.values(params)
        factor = self.factorise_values(values, True, invert=True)[1]
        loadings = self._own(values).left
        own = self._level_precisions(loadings, factor.groups)
        links = self._table(factor.groups.links)
        links -= own.left @ (loadings.T @ links)  # Z'V⁻¹W
        return own.blocks - links @ factor.inverse @ links.mT

    def _extra_negative(self, params: Params, restricted: bool) -> Scalar:
        return jnp.ones((), int)  # `choice` takes another system when variances may be negative
