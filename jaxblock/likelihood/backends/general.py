"""The general backend: any differentiable V(θ), factorised in independent groups of plots beside a dense border."""

import jax.numpy as jnp

from jaxblock.covariance.terms import Term, TermValues
from jaxblock.likelihood.backends.equations import Equations, Factor, Values, add_blocks, pick
from jaxblock.linalg.arrays import Array, pytree
from jaxblock.linalg.effects import times, totals
from jaxblock.linalg.inverses import log_det_and_inverse


@pytree
class Plots:
    """Groups of plots of similar size, padded to one shape. Padding points one past the end of what it indexes."""

    rows: Array  # (g, m)
    touched: Array  # (g, b): the border columns that each group reaches
    link: Array  # (g, m, b): its rows of those columns


@pytree
class General(Equations):
    """The border holds the fixed effects and the random terms that cross groups. The other terms are part of R."""

    buckets: tuple[Plots, ...]

    name = "general"

    @property
    def evaluation_size(self) -> int:
        groups = sum(len(each.rows) * sum(each.link.shape[1:]) ** 2 for each in self.buckets)
        return groups + len(self.dense_columns) ** 2

    def _weights(self, bucket: Plots) -> Array:
        return pick(self.least_squares.weights, bucket.rows)

    def _inside(self, bucket: Plots) -> Array:
        return jnp.minimum(bucket.rows, len(self.least_squares.weights) - 1)

    def _residual_values(self, params: Array) -> tuple[Array, ...]:
        matrices = []
        for bucket in self.buckets:
            weights = self._weights(bucket)
            units = (weights > 0) / jnp.sqrt(jnp.where(weights > 0, weights, 1))
            covariances = self.model.residual.covariances(params, self._inside(bucket))
            matrices.append(covariances * units[:, :, None] * units[:, None, :])
        return tuple(matrices)

    def _residual_times(self, residual: tuple[Array, ...], vector: Array) -> Array:
        result = jnp.zeros_like(vector)
        for bucket, matrices in zip(self.buckets, residual, strict=True):
            product = jnp.einsum("gij,gj->gi", matrices, pick(vector, bucket.rows))
            result = result.at[bucket.rows].add(product, mode="drop")
        return result

    def _sandwich_diagonal(self, residual: tuple[Array, ...], precision: tuple[Array, ...]) -> Array:
        result = jnp.zeros_like(self.least_squares.weights)
        for bucket, matrices, inverses in zip(self.buckets, residual, precision, strict=True):
            result = result.at[bucket.rows].add(((matrices @ inverses) * matrices).sum(-1), mode="drop")
        return result

    def _eliminate(self, values: Values, fixed: Array, invert: bool) -> tuple[Array, tuple[Array, ...], Array]:
        size, dtype = len(self.dense_columns), self.least_squares.weights.dtype
        crossing = self.in_border[len(self.least_squares.effects) :]
        log_det, inverses, border = jnp.zeros((), dtype), [], jnp.zeros((size, size), dtype)
        for bucket, matrices in zip(self.buckets, values.residual, strict=True):
            for term, value, crosses in zip(self.model.terms, values.terms, crossing, strict=True):
                matrices = matrices if crosses else matrices + _among_rows(term, value, self._inside(bucket))
            present = self._weights(bucket) > 0
            both = present[:, :, None] & present[:, None, :]
            log_dets, inverse = log_det_and_inverse(jnp.where(both, matrices, jnp.eye(both.shape[1], dtype=dtype)))
            inverses.append(both * inverse)
            border = add_blocks(border, bucket.touched, bucket.link.mT @ inverses[-1] @ bucket.link)
            log_det += log_dets.sum()
        return log_det, tuple(inverses), border

    def project(self, values: Values, factor: Factor, vector: Array) -> Array:
        effects = [effect for effect, crosses in zip(self.all_effects, self.in_border, strict=True) if crosses]
        solution = self._solve_border(values, factor, totals(effects, self._residual_times(factor.groups, vector)))
        return self._residual_times(factor.groups, vector - times(effects, solution))

    def _fixed_covariance(self, factor: Factor) -> Array:
        size = len(self.least_squares.pivots)
        return factor.inverse[:size, :size]


def _among_rows(term: Term, values: TermValues, rows: Array) -> Array:
    """Z G Z' within groups of rows."""
    codes, between = term.effect.codes[rows], term.between(values)
    first, second = codes[:, :, None], codes[:, None, :]
    related = first == second if between is None else between[first, second]
    if term.effect.values is None:
        return related * values.within[codes, 0]
    columns = term.effect.values[rows]
    return related * (jnp.einsum("gmi,gmij->gmj", columns, values.within[codes]) @ columns.mT)
