"""The general backend: any differentiable V(θ), as dense matrices for independent groups of plots."""

from collections.abc import Callable
from dataclasses import field
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.terms import Term, TermValues
from jaxblock.likelihood.backends.equation_plans import Constants, EquationsPlan
from jaxblock.likelihood.backends.equations import Equations, Factor, Values, add_blocks
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    Vector,
    pick,
    pytree,
    standard_numerics,
    take,
)
from jaxblock.linalg.effects import entries, times, totals
from jaxblock.linalg.inverses import log_det_and_inverse, symmetric_root


@pytree
class Plots:
    """Groups of plots of similar size, padded to one shape. Padding points one past the end of what it indexes."""

    rows: Annotated[Array, "groups, plots of one"]
    touched: Annotated[Array, "groups, reach"]  # the dense columns that each group reaches


@pytree
class GeneralPlan(EquationsPlan):
    """The dense block holds the fixed effects and the random terms that cross groups. The others are part of R."""

    in_dense: tuple[bool, ...] = field(metadata=STATIC)
    buckets: tuple[Plots, ...]
    places: Annotated[Array, "plots, entries"]  # where each of a plot's dense columns stands in its group's `touched`

    def name(self, model: MixedModel) -> str:
        return "general"

    def build(self, model: MixedModel, constants: Constants) -> "General":
        return General(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


@pytree
class General(Equations):
    plan: GeneralPlan

    @property
    def evaluation_size(self) -> int:
        groups = sum(len(each.rows) * (each.rows.shape[1] + each.touched.shape[1]) ** 2 for each in self.plan.buckets)
        return groups + len(self.dense_columns) ** 2

    def _inside(self, bucket: Plots) -> Array:
        return jnp.minimum(bucket.rows, len(self.least_squares.weights) - 1)

    def _residual_values(self, params: Vector) -> tuple[Array, ...]:
        matrices = []
        for bucket in self.plan.buckets:
            weights = pick(self.least_squares.weights, bucket.rows)
            units = (weights > 0) / jnp.sqrt(jnp.where(weights > 0, weights, 1))
            covariances = jax.vmap(self.model.residual.among, (None, 0))(params, self._inside(bucket))
            matrices.append(covariances * units[:, :, None] * units[:, None, :])
        return tuple(matrices)

    def _residual_times(self, residual: tuple[Array, ...], vector: PerPlot) -> PerPlot:
        result = jnp.zeros_like(vector)
        for bucket, matrices in zip(self.plan.buckets, residual, strict=True):
            product = jnp.einsum("gij,gj->gi", matrices, pick(vector, bucket.rows))
            result = result.at[bucket.rows].add(product, mode="drop")
        return result

    def _link(self, bucket: Plots) -> Annotated[Array, "groups, plots of one, reach"]:
        """Each group's rows of the dense columns that it reaches."""
        values = take(entries(self.dense_effects, len(self.plan.places))[1], bucket.rows)
        groups, plots, _ = jnp.indices(values.shape, sparse=True)
        link = jnp.zeros((*bucket.rows.shape, bucket.touched.shape[1]), values.dtype)
        return link.at[groups, plots, self.plan.places[self._inside(bucket)]].add(values, mode="drop")

    def _covariances(self, values: Values) -> list[tuple[Array, Array]]:
        """For each bucket, the covariance within its groups, and which entries are between two plots that are there."""
        crossing, found = self.plan.in_dense[len(self.least_squares.effects) :], []
        for bucket, matrices in zip(self.plan.buckets, values.residual, strict=True):
            for term, value, crosses in zip(self.model.terms, values.terms, crossing, strict=True):
                if not crosses:
                    matrices = matrices + _among_rows(term, value, self._inside(bucket))
            present = pick(self.least_squares.weights, bucket.rows) > 0
            both = present[:, :, None] & present[:, None, :]
            found.append((jnp.where(both, matrices, jnp.eye(both.shape[1], dtype=matrices.dtype)), both))
        return found

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, tuple[Array, ...], Matrix]:
        size, dtype = len(self.dense_columns), self.least_squares.weights.dtype
        log_det, inverses, schur = jnp.zeros((), dtype), [], jnp.zeros((size, size), dtype)
        for bucket, (matrices, both) in zip(self.plan.buckets, self._covariances(values), strict=True):
            log_dets, inverse = log_det_and_inverse(matrices)
            inverses.append(both * inverse)
            link = self._link(bucket)
            schur = add_blocks(schur, bucket.touched, link.mT @ inverses[-1] @ link)
            log_det += log_dets.sum()
        return log_det, tuple(inverses), schur

    def project(self, values: Values, factor: Factor, vector: PerPlot) -> PerPlot:
        sums = totals(self.dense_effects, self._residual_times(factor.groups, vector))
        fitted = times(self.dense_effects, self._solve_dense(values, factor, sums))
        return self._residual_times(factor.groups, vector - fitted)

    @jax.jit
    @standard_numerics
    def residual_variances(self, params: Params) -> PerPlot:
        values, precisions = self._precisions(params)
        result = jnp.zeros_like(self.least_squares.weights)
        for bucket, matrices, inverses in zip(self.plan.buckets, values.residual, precisions.residual, strict=True):
            result = result.at[bucket.rows].add((matrices @ inverses * matrices).sum(-1), mode="drop")
        return result

    def precision_diagonal(self, params: Params) -> PerPlot:
        result = jnp.zeros_like(self.least_squares.weights)
        for bucket, blocks in zip(self.plan.buckets, self._precisions(params)[1].residual, strict=True):
            result = result.at[bucket.rows].add(jnp.linalg.diagonal(blocks), mode="drop")
        return result

    def colour(self, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
        roots = []
        for bucket, matrices in zip(self.plan.buckets, self._residual_values(params), strict=True):
            absent = pick(self.least_squares.weights, bucket.rows) <= 0
            # A root has no derivative at a singular matrix, so rows that are left out get a variance too.
            roots.append(symmetric_root(matrices + absent[..., None] * jnp.eye(absent.shape[1], dtype=matrices.dtype)))
        return self._residual_times(tuple(roots), noise(len(self.plan.places)))


def _among_rows(term: Term, values: TermValues, rows: Array) -> Array:
    """Z G Z' within groups of rows."""
    codes = jnp.asarray(term.effect.codes)[rows]
    first, second = codes[:, :, None], codes[:, None, :]
    related = first == second if values.between is None else jnp.asarray(values.between)[first, second]
    related = related * ((first >= 0) & (second >= 0))
    if term.effect.values is None:
        return related * values.within[codes, 0]
    columns = jnp.asarray(term.effect.values)[rows]
    return related * (jnp.einsum("gmi,gmij->gmj", columns, values.within[codes]) @ columns.mT)


@pytree
class Singular(General):
    """One group whose V may be singular, as with a genomic kinship and a residual variance of zero.

    P and the restricted log-determinant are the same for V + XX', which is regular. Φ is greater by the identity.
    """

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, tuple[Array, ...], Matrix]:
        link = self._link(self.plan.buckets[0]) * fixed * jnp.sqrt(self._added(values))
        return super()._eliminate(values._replace(residual=(values.residual[0] + link @ link.mT,)), fixed, invert)

    def _added(self, values: Values) -> Vector:
        """The variance that each fixed column is given, so that it adds about as much as V has."""
        link, covariance = self._link(self.plan.buckets[0])[0], self._covariances(values)[0][0][0]
        squares = (link**2).sum(0)
        return jax.lax.stop_gradient(covariance.diagonal().mean() / jnp.where(squares > 0, squares, 1))

    def factorise(self, values: Values, restricted: bool, invert: bool = False) -> tuple[Scalar, Factor]:
        log_det, factor = super().factorise(values, restricted, invert)
        if invert:
            factor = factor._replace(inverse=factor.inverse - jnp.diag(self.least_squares.active * self._added(values)))
        return log_det, factor
