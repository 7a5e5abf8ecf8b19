"""The bordered backend: effects nested in one factor are eliminated as small independent blocks."""

from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp

from jaxblock.likelihood.backends.equations import Equations, Factor, Values, add_blocks, pick
from jaxblock.linalg.arrays import STATIC, Array, pytree
from jaxblock.linalg.effects import times, totals
from jaxblock.linalg.inverses import Triangles, log_det_and_solve, product


@pytree
class Bucket:
    """Groups of similar size, padded to one shape. Padding points one past the end of what it indexes."""

    columns: Array  # (g, l): each group's own columns of [X, Z], fixed ones first
    touched: Array | None  # (g, b): the border columns that its plots reach; None for all of them
    entries: Array  # (g, l) or (g, l, l): where its part of G̃ stands in the list of all entries
    reach: int = field(metadata=STATIC)  # b
    fixed: int = field(metadata=STATIC)  # the most fixed columns in a group


class Eliminated(NamedTuple):
    triangles: Triangles  # of J + G̃C in each group
    prior: Array  # G̃
    slopes: Array  # (g, l, b): (J + G̃C)⁻¹G̃ times the group's cross-products with the border
    inverse: Array  # if it was asked for, the fixed columns of (J + G̃C)⁻¹G̃


@pytree
class Bordered(Equations):
    buckets: tuple[Bucket, ...]
    # Each plot's non-zero entries in [X, Z]: first those in its group's own columns, then those in the border.
    entries: Array  # (n, own + border)
    places: Array  # (n, own + border): the column of each in its group's [C_own, C_border]
    starts: Array  # (n, own): where the row of each own entry begins, with all groups' matrices laid end to end
    reached: Array  # (n, border): the border column of each

    name = "bordered"

    @property
    def evaluation_size(self) -> int:
        groups = sum(each.columns.size * (each.columns.shape[1] + each.reach) for each in self.buckets)
        updates = sum(each.touched.size * each.reach for each in self.buckets if each.touched is not None)
        return groups + updates + len(self.dense_columns) ** 2 + self.entries.size * self.entries.shape[1]

    def _residual_values(self, params: Array) -> Array:
        weights = self.least_squares.weights
        variances = self.model.residual.variances(params, len(weights))
        return jnp.where(weights > 0, variances / jnp.where(weights > 0, weights, 1), 1)

    def _residual_times(self, residual: Array, vector: Array) -> Array:
        return residual * vector

    def _sandwich_diagonal(self, residual: Array, precision: Array) -> Array:
        return residual**2 * precision

    def _eliminate(self, values: Values, fixed: Array, invert: bool) -> tuple[Array, tuple[Eliminated, ...], Array]:
        own, size, dtype = self.starts.shape[1], len(self.dense_columns), values.residual.dtype
        weighted = self.entries * ((self.least_squares.weights > 0) / values.residual)[:, None]
        border = jnp.zeros((size, size), dtype)
        border = add_blocks(border, self.reached, weighted[:, own:, None] * self.entries[:, None, own:])
        lengths = [each.columns.size * (each.columns.shape[1] + each.reach) for each in self.buckets]
        cells = self.starts[:, :, None] + self.places[:, None, :]
        products = weighted[:, :own, None] * self.entries[:, None, :]
        flat = jnp.zeros(sum(lengths), dtype).at[cells.ravel()].add(products.ravel(), mode="drop")
        table = jnp.concatenate([fixed.astype(dtype), *(term.within.ravel() for term in values.terms)])
        log_det, groups, start = jnp.log(values.residual).sum(), [], 0
        for bucket, length in zip(self.buckets, lengths, strict=True):
            count, order = bucket.columns.shape
            matrix, start = flat[start : start + length].reshape(count, order, -1), start + length
            gram, link, prior = matrix[..., :order], matrix[..., order:], pick(table, bucket.entries)
            is_random = ~pick(fixed, jnp.minimum(bucket.columns, len(fixed)))
            equations = is_random[..., None] * jnp.eye(order, dtype=dtype) + _prior_times(prior, gram)
            units = jnp.broadcast_to(
                jnp.eye(order, bucket.fixed * invert, dtype=dtype), (count, order, bucket.fixed * invert)
            )
            right = _prior_times(prior, jnp.concatenate([link, units], -1))
            log_dets, solved, triangles = log_det_and_solve(equations, right)
            slopes = solved[..., : bucket.reach]
            if bucket.touched is None:
                border = border - link.reshape(count * order, size).T @ slopes.reshape(count * order, size)
            else:
                border = add_blocks(border, bucket.touched, -product(link.mT, slopes))
            log_det += log_dets.sum()
            groups.append(Eliminated(triangles, prior, slopes, solved[..., bucket.reach :]))
        return log_det, tuple(groups), border

    def _touched(self, bucket: Bucket) -> Array:
        everything = jnp.broadcast_to(jnp.arange(bucket.reach), (len(bucket.columns), bucket.reach))
        return everything if bucket.touched is None else bucket.touched

    def project(self, values: Values, factor: Factor, vector: Array) -> Array:
        precision, columns = (self.least_squares.weights > 0) / values.residual, self.dense_columns
        sums = totals(self.all_effects, precision * vector)
        own_sums, border_sums = [pick(sums, bucket.columns) for bucket in self.buckets], sums[columns]
        for bucket, group, own in zip(self.buckets, factor.groups, own_sums, strict=True):
            border_sums = border_sums.at[self._touched(bucket)].add(-_apply(group.slopes.mT, own), mode="drop")
        border = self._solve_border(values, factor, border_sums)
        solution = jnp.zeros_like(sums).at[columns].set(border)
        for bucket, group, own in zip(self.buckets, factor.groups, own_sums, strict=True):
            local = group.triangles.solve(_prior_times(group.prior, own[..., None]))[..., 0]
            local -= _apply(group.slopes, pick(border, self._touched(bucket)))
            solution = solution.at[bucket.columns].add(local, mode="drop")
        return precision * (vector - times(self.all_effects, solution))

    def _fixed_covariance(self, factor: Factor) -> Array:
        size, columns = len(self.least_squares.pivots), self.dense_columns
        own = jnp.zeros((size, size), factor.inverse.dtype)
        reach = (jnp.arange(size)[:, None] == columns).astype(own.dtype)
        for bucket, group in zip(self.buckets, factor.groups, strict=True):
            rows = bucket.columns[:, : bucket.fixed]
            both_fixed = (rows < size)[:, :, None] & (rows < size)[:, None, :]
            own = add_blocks(own, rows, both_fixed * group.inverse[:, : bucket.fixed, : bucket.fixed])
            cells = (rows[:, :, None], self._touched(bucket)[:, None, :])
            reach = reach.at[cells].add(-group.slopes[:, : bucket.fixed], mode="drop")
        return own + reach @ factor.inverse @ reach.T


def _prior_times(prior: Array, matrices: Array) -> Array:
    return prior[..., None] * matrices if prior.ndim == 2 else prior @ matrices


def _apply(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("gij,gj->gi", matrices, vectors)
