"""The general system for a kinship ⊗ factor-analytic covariance over many environments.

K ⊗ Ψ relates plots of one environment alone, so it joins the residuals there. K ⊗ ΛΛ' is a term with one effect for
each level and factor. Neither needs a matrix with a row for each level in each environment.
"""

from dataclasses import field
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import Term, TermValues
from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    Vector,
    map_in_batches,
    pytree,
    take,
)
from jaxblock.core.linalg.effects import Effect, times, totals
from jaxblock.core.linalg.inverses import Triangles, log_det_and_solve
from jaxblock.core.systems.equations.base import EquationsFactor, Values
from jaxblock.core.systems.equations.general import General, GeneralPlan
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants


@pytree
class FactoredPlan(GeneralPlan):
    """Each group is one environment."""

    term: int = field(metadata=STATIC)

    def build(self, model: MixedModel, constants: Constants) -> "KinshipFactors":
        return KinshipFactors(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


class FactorValues(NamedTuple):
    """G = K ⊗ (Ψ + left right'). The two differ in the tangent to ΛΛ', which is (Λ + dΛ)Λ' + Λ dΛ'."""

    within: Annotated[Array, "levels, environments, environments"]  # Ψ
    between: Matrix
    left: Annotated[Array, "environments, factors"]
    right: Annotated[Array, "environments, factors"]
    changes: None = None

    def times(self, vectors: Array) -> Array:
        return TermValues(self.within + self.left @ self.right.T, self.between).times(vectors)


class KinshipElimination(NamedTuple):
    inverses: tuple[Array, ...]  # of D, the covariance within each group
    triangles: Triangles  # of I + (K ⊗ I) Z_right' D⁻¹ Z_left


@pytree
class KinshipFactors(General):
    plan: FactoredPlan

    @property
    def linear_in_values(self) -> bool:
        return self.linear

    @property
    def _term(self) -> Term:
        return self.model.terms[self.plan.term]

    def _with_factors(self, values: Values, specific: Vector, left: Matrix, right: Matrix) -> Values:
        terms: list[Any] = list(values.terms)
        within = jnp.broadcast_to(jnp.diag(specific), terms[self.plan.term].within.shape)
        terms[self.plan.term] = FactorValues(within, terms[self.plan.term].between, left, right)
        return values._replace(terms=tuple(terms))

    def _loadings(self, params: Params) -> Any:
        assert self._term.within is not None
        return self._term.within.loadings(self.model.split(jnp.asarray(params))[self.plan.term])

    def values(self, params: Params) -> Values:
        specific, loadings = self._loadings(params)
        return self._with_factors(General.values(self, params), specific, loadings, loadings)

    def linearised(self, point: Params, params: Params) -> Values:
        if self.linear:
            return self.values(params)
        (specific, loadings), (more, change) = jax.jvp(self._loadings, (point,), (params - point,))
        left = jnp.hstack([loadings + change, loadings])
        right = jnp.hstack([loadings, change])
        return self._with_factors(General.linearised(self, point, params), specific + more, left, right)

    def _scores(self, loadings: Matrix) -> Effect:
        """The design matrix of each level's factor scores."""
        effect = self._term.effect
        assert effect.values is not None
        return Effect(effect.codes, effect.values @ loadings, effect.levels)

    def _kinship_times(self, own: Any, matrix: Array) -> Array:
        return (own.between @ matrix.reshape(len(own.between), -1)).reshape(matrix.shape)

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, Any, Matrix]:
        own: Any = values.terms[self.plan.term]
        log_det, inverses, schur = General._eliminate(self, values, fixed, invert)
        left = self._scores(own.left)
        right = self._scores(own.right)
        levels = len(own.between)
        rank = own.left.shape[1]
        if not rank:
            return log_det, KinshipElimination(inverses, Triangles(schur[:0, :0], schur[0, :0])), schur
        gram = jnp.zeros((levels, levels, rank, rank), schur.dtype)
        for bucket, inverse in zip(self.plan.buckets, inverses, strict=True):
            codes = jnp.maximum(jnp.asarray(left.codes), 0)[self._inside(bucket)]
            first, second = (take(jnp.asarray(each.values), bucket.rows) for each in (right, left))
            products = inverse[..., None, None] * first[:, :, None, :, None] * second[:, None, :, None, :]
            gram = gram.at[codes[:, :, None], codes[:, None, :]].add(products, mode="promise_in_bounds")
        gram = gram.swapaxes(1, 2).reshape(left.size, left.size)
        dense = times(self.dense_effects, jnp.eye(len(schur), dtype=schur.dtype))
        divided = jax.vmap(self._residual_times, (None, 1), 1)(inverses, dense)
        equations = jnp.eye(left.size, dtype=schur.dtype) + self._kinship_times(own, gram)
        of_scores, slopes, triangles = log_det_and_solve(equations, self._kinship_times(own, right.totals(divided)))
        return log_det + of_scores, KinshipElimination(inverses, triangles), schur - left.totals(divided).T @ slopes

    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        own: Any = values.terms[self.plan.term]

        def divide(vector: PerPlot) -> PerPlot:
            divided = self._residual_times(factor.groups.inverses, vector)
            if not own.left.size:
                return divided
            sums = self._kinship_times(own, self._scores(own.right).totals(divided[:, None]))
            fitted = self._scores(own.left).times(factor.groups.triangles.solve(sums)[:, 0])
            return divided - self._residual_times(factor.groups.inverses, fitted)

        dense = self._solve_dense(values.terms, factor, totals(self.dense_effects, divide(vector)))
        return divide(vector - times(self.dense_effects, dense))

    def explained_variances(self, params: Params, term: int, between: Matrix | None) -> Matrix | None:
        """An effect is its common part plus its specific part. The first needs one solution for each level and factor.
        The second bears on one environment, where the gradient of the log-determinant gives P."""
        if term != self.plan.term:
            return None
        values, precisions = self.precisions(params)
        factor = self.factorise_values(values, True)[1]
        effect = self._term.effect
        specific, loadings = self._loadings(params)
        among = values.terms[term].between if between is None else between
        columns, codes = jnp.asarray(effect.values), jnp.asarray(effect.codes)
        assert among is not None

        def with_factors(related: Vector) -> tuple[Matrix, Matrix]:
            by_plot = take(related, codes)[:, None]
            common = by_plot * (columns @ loadings)
            projected = jax.vmap(self.project, (None, None, 1), 1)(values, factor, common)
            return common.T @ projected, columns.T @ (by_plot * projected)

        common, mixed = map_in_batches(with_factors, among, 8 * len(codes) * max(loadings.shape[1], 1))
        found = jnp.einsum("ef,lfh,eh->le", loadings, common, loadings) + 2 * specific * (mixed * loadings).sum(2)
        for bucket, blocks in zip(self.plan.buckets, precisions.residual, strict=True):
            of_group = take(columns, bucket.rows)
            related = take(take(among.T, codes), bucket.rows) * of_group.sum(2, keepdims=True)
            in_environment = (of_group != 0).any(1)
            found += (related * (blocks @ related)).sum(1).T @ in_environment * specific**2
        return found

    def _extra_negative(self, params: Params, restricted: bool) -> Scalar:
        return jnp.ones((), int)  # `choice` takes another system when variances may be negative
