"""Estimating variances by equating quadratic forms to their expectations (Basson 1965, chapters IV and V).

Every form here ignores the fixed effects. So it is a matrix on the contrasts in the span of SZ, which the core has
already found, and a multiple of the pure-error sum of squares. Nothing is n × n.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxblock.core.linalg.arrays import Array, namespace, positive_or_one, pytree, rank_tolerance
from jaxblock.core.moments.error_contrasts import Contrasts
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.numerics import standard_numerics


def basis(columns: Array) -> Array:
    """Orthonormal columns with the same span, for columns no longer than about 1. In JAX, spare ones are zero."""
    tolerance = rank_tolerance(columns)
    if namespace(columns) is jnp:
        eigenvalues, vectors = jnp.linalg.eigh(columns.T @ columns)
        return columns @ (vectors * (eigenvalues > tolerance) / jnp.sqrt(jnp.maximum(eigenvalues, tolerance)))
    columns = columns[:, (columns**2).sum(0) > tolerance]
    if not columns.size:
        return columns
    # A pivoted Cholesky factor, which JAX lacks, finds the rank at a small part of the cost of eigenvalues.
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(columns.T @ columns, tolerance)
    return scipy.linalg.solve_triangular(factor[:rank, :rank], columns.T[order[:rank] - 1], trans="T").T


def eliminating(columns: Array, others: Sequence[Array]) -> Array:
    """A basis of what `columns` add to the span of `others`."""
    if not others:
        return basis(columns)
    known = basis(namespace(others).concatenate(others, 1))
    return basis(columns - known @ (known.T @ columns))


@pytree
class MomentEquations:
    """One quadratic form for each variance: c'Qc + w·(pure error), for contrasts c."""

    contrasts: Contrasts
    forms: Array  # Q (parameters, contrasts, contrasts)
    error_weights: Array  # w (parameters,)
    expectations: Array  # (forms, parameters): the U of section IV.C
    held: Array  # (parameters,): NaN for one that is estimated. A held variance's own form is not used

    @classmethod
    def of(cls, model: MixedModel, contrasts: Contrasts, forms: Array, error_weights: Array) -> "MomentEquations":
        xp = namespace(contrasts, forms)
        count = len(forms)
        traces = forms.reshape(count, -1) @ contrasts.components().reshape(count, -1).T
        error = contrasts.error_df * xp.outer(error_weights, np.arange(count) == count - 1)
        return cls(contrasts, forms, error_weights, traces + error, held_values(model))

    def sums_of_squares(self, y: Array) -> Array:
        values, error, scale, _ = self.contrasts.squares(y)
        return ((namespace(self, y).asarray(self.forms) @ values) @ values + self.error_weights * error) * scale

    def estimate(self, y: Array) -> Array:
        return solve_for(self.expectations, self.sums_of_squares(y), self.held)

    def weights(self) -> Array:
        """What each form contributes to each estimate: U⁻¹, if nothing is held."""
        return _inverse(self.expectations, self.held) * namespace(self).isnan(self.held)


compiled_estimate = jax.jit(standard_numerics(MomentEquations.estimate))


def held_values(model: MixedModel) -> Array:
    return np.full(len(model.covariance.parameters), np.nan) if model.held is None else model.held


def _inverse(expectations: Array, held: Array) -> Array:
    xp = namespace(expectations, held)
    matrix = xp.where(xp.isnan(held)[:, None], expectations, xp.eye(len(held), dtype=expectations.dtype))
    # Equilibrated, since variances may be in very different units.
    units = xp.sqrt(xp.abs(matrix.diagonal()))
    units = positive_or_one(units)
    return xp.linalg.inv(matrix / units / units[:, None]) / units / units[:, None]


def solve_for(expectations: Array, sums: Array, held: Array) -> Array:
    """The variances at which the forms of the free ones equal their expectations."""
    xp = namespace(expectations, sums, held)
    free = xp.isnan(held)
    return xp.where(free, xp.asarray(_inverse(expectations, held)) @ xp.where(free, sums, held), held)
