"""Residuals as a dense matrix for each independent group of plots. The general and sparse systems share this."""

from collections.abc import Callable, Sequence
from typing import Annotated, Protocol

import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, Params, PerPlot, Scalar, Vector, pick, positive_or_one, pytree, take
from jaxblock.core.linalg.effects import Effect, entries
from jaxblock.core.linalg.inverses import UNROLLED, log_det_and_inverse, symmetric_root, unrolled_inverse
from jaxblock.core.systems.equations.base import EquationsPlan
from jaxblock.core.systems.equations.system import EquationsSystem


@pytree
class Plots:
    """Groups of plots of similar size, padded to one shape. Padding points one past the end of what it indexes."""

    rows: Annotated[Array, "groups, plots of one"]
    pattern: Annotated[Array, "groups, reach"]  # the columns, or blocks of them, that each group reaches


class GroupedPlan(EquationsPlan, Protocol):
    @property
    def buckets(self) -> tuple[Plots, ...]: ...

    @property
    def places(self) -> Annotated[Array, "plots, entries"]:
        """Of each plot's entries in the `pattern` of its group."""


@pytree
class Grouped(EquationsSystem):
    plan: GroupedPlan

    def _inside(self, bucket: Plots) -> Array:
        return jnp.minimum(bucket.rows, len(self.weights) - 1)

    def _residual_values(self, params: Vector) -> tuple[Array, ...]:
        matrices = []
        for bucket in self.plan.buckets:
            weights = pick(self.weights, bucket.rows)
            units = (weights != 0) / jnp.sqrt(positive_or_one(jnp.abs(weights)))
            covariances = self.model.residual.among(params, self._inside(bucket))
            # A row whose weight is negative is a group by itself.
            matrices.append(covariances * jnp.where(weights < 0, -units, units)[:, :, None] * units[:, None, :])
        return tuple(matrices)

    def _residual_times(self, residual: tuple[Array, ...], vector: PerPlot) -> PerPlot:
        result = jnp.zeros_like(vector)
        for bucket, matrices in zip(self.plan.buckets, residual, strict=True):
            product = jnp.einsum("gij,gj->gi", matrices, pick(vector, bucket.rows))
            result = result.at[bucket.rows].add(product, mode="drop")
        return result

    def _incidence(
        self, bucket: Plots, effects: Sequence[Effect], width: int = 1
    ) -> Annotated[Array, "groups, plots, reach"]:
        """Each group's rows of those columns of the effects that it reaches, `width` for each of its `pattern`."""
        values = take(entries(effects, len(self.plan.places))[1], bucket.rows)
        groups, plots, _ = jnp.indices(values.shape, sparse=True)
        incidence = jnp.zeros((*bucket.rows.shape, bucket.pattern.shape[1] * width), values.dtype)
        return incidence.at[groups, plots, self.plan.places[self._inside(bucket)]].add(values, mode="drop")

    def _inverses(self, bucket: Plots, matrices: Array) -> tuple[Scalar, Array]:
        """The total log-determinant and the inverses, among the plots that are there."""
        present = pick(self.weights, bucket.rows) != 0
        both = present[:, :, None] & present[:, None, :]
        matrices = jnp.where(both, matrices, jnp.eye(both.shape[1], dtype=matrices.dtype))
        if both.shape[1] <= UNROLLED:
            pivots, inverses = unrolled_inverse(matrices)
            return jnp.log(jnp.stack(pivots)).sum(), both * inverses
        log_dets, inverses = log_det_and_inverse(matrices)
        return log_dets.sum(), both * inverses

    def residual_variances(self, params: Params) -> PerPlot:
        values, precisions = self.precisions(params)
        result = jnp.zeros_like(self.weights)
        for bucket, matrices, inverses in zip(self.plan.buckets, values.residual, precisions.residual, strict=True):
            result = result.at[bucket.rows].add((matrices @ inverses * matrices).sum(-1), mode="drop")
        return result

    def precision_diagonal(self, params: Params) -> PerPlot:
        result = jnp.zeros_like(self.weights)
        for bucket, blocks in zip(self.plan.buckets, self.precisions(params)[1].residual, strict=True):
            result = result.at[bucket.rows].add(jnp.linalg.diagonal(blocks), mode="drop")
        return result

    def draw_residuals(self, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
        roots = []
        for bucket, matrices in zip(self.plan.buckets, self._residual_values(params), strict=True):
            absent = pick(self.weights, bucket.rows) <= 0
            # A root has no derivative at a singular matrix, so rows that are left out get a variance too.
            roots.append(symmetric_root(matrices + absent[..., None] * jnp.eye(absent.shape[1], dtype=matrices.dtype)))
        return self._residual_times(tuple(roots), noise(len(self.plan.places)))
