"""The bordered system, for independent residuals: effects nested in one factor are eliminated in small groups."""

import itertools
from collections.abc import Iterator
from dataclasses import field
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import TermValues
from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    PerPlot,
    Scalar,
    Vector,
    namespace,
    pick,
    pieces,
    pytree,
)
from jaxblock.core.linalg.effects import cross, entries, times, totals
from jaxblock.core.linalg.inverses import Triangles, log_det_and_solve, product
from jaxblock.core.systems.equations.base import EquationsFactor, FactoredCovariance, Terms, Values, add_blocks
from jaxblock.core.systems.equations.inertia import count_negative
from jaxblock.core.systems.equations.system import IndependentResiduals
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan

FEW_ENTRIES = 32  # in a row. More come from splines, whose columns are better multiplied as matrices


@pytree
class Bucket:
    """Groups of similar size, padded to one shape. Padding points one past the end of what it indexes."""

    columns: Annotated[Array, "groups, own"]  # each group's own columns of [X, Z], fixed ones first
    pattern: Annotated[Array, "groups, reach"] | None  # the dense columns that its plots reach; None for all of them
    prior: Array  # (groups, own) or (groups, own, own): where its part of G̃ stands in the list of all entries
    reach: int = field(metadata=STATIC)
    fixed: int = field(metadata=STATIC)  # the most fixed columns in a group

    @property
    def elements(self) -> int:
        return self.columns.size * (self.columns.shape[1] + self.reach)

    @property
    def reached(self) -> Annotated[Array, "groups, reach"]:
        everything = jnp.broadcast_to(jnp.arange(self.reach), (len(self.columns), self.reach))
        return everything if self.pattern is None else self.pattern


@pytree
class BorderedPlan(PlotPlan):
    """A plot's non-zero entries in [X, Z] are listed as those in its group's own columns, then the dense ones."""

    in_dense: tuple[bool, ...] = field(metadata=STATIC)
    buckets: tuple[Bucket, ...]
    places: Annotated[Array, "plots, entries"]  # the column of each entry in its group's [C_own, C_dense]
    starts: Annotated[Array, "plots, own entries"]  # where its row begins, with all groups' matrices laid end to end

    def name(self, model: MixedModel) -> str:
        return "bordered"

    def build(self, model: MixedModel, constants: Constants) -> "Bordered":
        return Bordered(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


class BorderedElimination(NamedTuple):
    triangles: Triangles  # of J + G̃C in each group
    prior: Array  # G̃
    slopes: Annotated[Array, "groups, own, reach"]  # (J + G̃C)⁻¹G̃ times the cross-products with the dense columns
    inverse: Array  # if it was asked for, the fixed columns of (J + G̃C)⁻¹G̃


@pytree
class Bordered(IndependentResiduals):
    plan: BorderedPlan

    @property
    def evaluation_size(self) -> int:
        groups = sum(each.elements for each in self.plan.buckets)
        updates = sum(each.pattern.size * each.reach for each in self.plan.buckets if each.pattern is not None)
        products = self.plan.places.size * min(self.plan.places.shape[1], FEW_ENTRIES)
        return groups + updates + len(self.dense_columns) ** 2 + products

    def _cross_products(self, precisions: PerPlot) -> tuple[Iterator[tuple[Bucket, Array, Array]], Matrix]:
        """C: each bucket with its own part and its link to the dense columns; and the dense block."""
        plan = self.plan
        rows = len(precisions)
        size = len(self.dense_columns)
        own = entries(list(itertools.compress(self.all_effects, np.logical_not(plan.in_dense))), rows)[1]
        columns, dense = entries(self.dense_effects, rows)
        precision = precisions[:, None, None]
        if dense.shape[1] > FEW_ENTRIES:
            block = cross(self.dense_effects, self.dense_effects, precision.ravel())
        else:
            products = precision * dense[:, :, None] * dense[:, None, :]
            block = add_blocks(jnp.zeros((size, size), precisions.dtype), columns, products)
        cells = plan.starts[:, :, None] + plan.places[:, None, :]
        products = precision * own[:, :, None] * jnp.concatenate([own, dense], 1)[:, None, :]
        lengths = [each.elements for each in plan.buckets]
        flat = jnp.zeros(sum(lengths), precisions.dtype).at[cells.ravel()].add(products.ravel(), mode="drop")

        def split(bucket: Bucket, piece: Vector) -> tuple[Bucket, Array, Array]:
            count, order = bucket.columns.shape
            matrices = piece.reshape(count, order, -1)
            return bucket, matrices[..., :order], matrices[..., order:]

        return map(split, plan.buckets, pieces(flat, lengths)), block

    def _eliminate(
        self, values: Values, fixed: Vector, invert: bool
    ) -> tuple[Scalar, tuple[BorderedElimination, ...], Matrix]:
        log_det, groups, schur = self._eliminate_weighted(
            values.terms, self._precisions(values.residual), fixed, invert
        )
        return log_det + jnp.log(values.residual).sum(), groups, schur

    def _eliminate_weighted(
        self, terms: Terms, weights: PerPlot, fixed: Vector, invert: bool = False
    ) -> tuple[Scalar, tuple[BorderedElimination, ...], Matrix]:
        parts, schur = self._cross_products(weights)
        table = _prior_table(terms, fixed, schur.dtype)
        log_det = jnp.zeros((), schur.dtype)
        groups = []
        for bucket, gram, crossed in parts:
            count, order = bucket.columns.shape
            prior = pick(table, bucket.prior)
            identity = jnp.eye(order, dtype=schur.dtype)
            is_fixed = pick(fixed, jnp.minimum(bucket.columns, len(fixed)))
            equations = ~is_fixed[..., None] * identity + _prior_times(prior, gram)
            units = jnp.broadcast_to(identity, gram.shape)[..., : bucket.fixed * invert]
            right = _prior_times(prior, jnp.concatenate([crossed, units], -1))
            log_dets, solved, triangles = log_det_and_solve(equations, right)
            slopes = solved[..., : bucket.reach]
            if bucket.pattern is None:
                shape = (count * order, len(schur))
                schur = schur - crossed.reshape(shape).T @ slopes.reshape(shape)
            else:
                schur = add_blocks(schur, bucket.pattern, -product(crossed.mT, slopes))
            log_det += log_dets.sum()
            groups.append(BorderedElimination(triangles, prior, slopes, solved[..., bucket.reach :]))
        return log_det, tuple(groups), schur

    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        precision = self._precisions(values.residual)
        solution = self.solution(values.terms, factor, totals(self.all_effects, precision * vector))
        return precision * (vector - times(self.all_effects, solution))

    def solution(self, terms: Terms, factor: EquationsFactor, sums: Vector) -> Vector:
        groups = list(zip(self.plan.buckets, factor.groups, strict=True))
        dense_sums = sums[self.dense_columns]
        for bucket, group in groups:
            explained = _apply(group.slopes.mT, pick(sums, bucket.columns))
            dense_sums = dense_sums.at[bucket.reached].add(-explained, mode="drop")
        dense = self._solve_dense(terms, factor, dense_sums)
        solution = jnp.zeros_like(sums).at[self.dense_columns].set(dense)
        for bucket, group in groups:
            own = group.triangles.solve(_prior_times(group.prior, pick(sums, bucket.columns)[..., None]))[..., 0]
            own -= _apply(group.slopes, pick(dense, bucket.reached))
            solution = solution.at[bucket.columns].add(own, mode="drop")
        return solution

    def _negative_in_groups(self, values: Values, roots: Terms, signs: Terms, fixed: Vector) -> Scalar | int:
        dtype = values.residual.dtype
        count = jnp.zeros((), int)
        for bucket, gram, _ in self._cross_products(self._precisions(values.residual))[0]:
            identity = jnp.eye(gram.shape[-1], dtype=dtype)
            root = pick(_prior_table(roots, fixed, dtype), bucket.prior)
            sign = _prior_times(pick(_prior_table(signs, ~fixed, dtype), bucket.prior), identity)
            is_padding = bucket.columns == sum(effect.size for effect in self.all_effects)
            scaled = _prior_times(root, _prior_times(root, gram).mT)
            count += count_negative(sign + is_padding[..., None] * identity, scaled)
        return count

    def fixed_cells(self) -> tuple[Vector, Vector]:
        xp = namespace(self.plan)
        size = len(self.least_squares.pivots)
        cells = [xp.zeros((2, 0), np.int32)]
        for bucket in self.plan.buckets:
            own = xp.minimum(bucket.columns[:, : bucket.fixed], size)
            cells.append(xp.stack(xp.broadcast_arrays(own[:, :, None], own[:, None, :])).reshape(2, -1))
        rows, columns = xp.concatenate(cells, 1)
        return rows, columns

    def fixed_covariance(self, factor: EquationsFactor) -> FactoredCovariance:
        size = len(self.least_squares.pivots)
        dtype = factor.inverse.dtype
        reach = (jnp.arange(size)[:, None] == self.dense_columns).astype(dtype)
        own = [jnp.zeros(0, dtype)]
        for bucket, group in zip(self.plan.buckets, factor.groups, strict=True):
            cells = (bucket.columns[:, : bucket.fixed, None], bucket.reached[:, None, :])
            reach = reach.at[cells].add(-group.slopes[:, : bucket.fixed], mode="drop")
            own.append(group.inverse[:, : bucket.fixed].ravel())
        return FactoredCovariance(jnp.concatenate(own), reach, factor.inverse)


def _prior_table(terms: tuple[TermValues, ...], fixed: Vector, dtype: np.dtype) -> Vector:
    """All entries of G̃ within levels, in the order that `Bucket.prior` refers to."""
    return jnp.concatenate([fixed.astype(dtype), *(term.within.ravel() for term in terms)])


def _prior_times(prior: Array, matrices: Array) -> Array:
    return prior[..., None] * matrices if prior.ndim == 2 else prior @ matrices


def _apply(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("gij,gj->gi", matrices, vectors)
