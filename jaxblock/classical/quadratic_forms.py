"""Estimating variances by equating quadratic forms to their expectations (Basson 1965, chapters IV and V).

Every form here ignores the fixed effects. So it is a matrix on the contrasts in the span of SZ, which the core has
already found, and a multiple of the pure-error sum of squares. Nothing is n × n.
"""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxblock.errors import JaxblockError
from jaxblock.likelihood.arrays import Array, namespace, precise, pytree, rank_tolerance
from jaxblock.likelihood.effects import Effect, spans
from jaxblock.likelihood.interface import Algebra
from jaxblock.likelihood.least_squares import LeastSquares
from jaxblock.likelihood.model import MixedModel, as_response, check_design
from jaxblock.likelihood.reduced import Reduced, reduce
from jaxblock.model import planning
from jaxblock.model.memory import require_memory

# A check and the estimate that follows it would each decompose a large trial.
_REDUCED: weakref.WeakKeyDictionary[LeastSquares, Reduced] = weakref.WeakKeyDictionary()


def require_components(model: MixedModel, method: str) -> None:
    if not model.covariance.components_only:
        raise JaxblockError(
            f"{method} needs one variance for each random term and one for the residual, and this model has a "
            "covariance structure. Use REML, or drop the structure."
        )


def on_host(design: MixedModel, method: str) -> MixedModel:
    """One design in NumPy and float64, with its algebra."""
    check_design(design)
    require_components(design, method)
    if design.prepared is not None and namespace(design) is np:
        return design
    if design.present.ndim != 1 or any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(design)):
        raise JaxblockError(f"{method} needs one design whose arrays are known, not a batch or a traced one.")

    def widened(leaf: Array) -> np.ndarray:
        return np.asarray(leaf, float if leaf.dtype.kind == "f" else None)

    return planning.prepared(jax.tree.map(widened, replace(design, prepared=None)), reused=False)


def host_response(model: MixedModel, y: Any) -> np.ndarray:
    with jax.enable_x64():
        values = np.asarray(as_response(model, y))
    unusable = np.flatnonzero(~np.isfinite(values) & (model.row_weights > 0))
    if len(unusable):
        raise JaxblockError(
            f"y is {values[unusable[0]]} at position {unusable[0]}, which the design uses. To leave out missing plots, "
            "name the response in the design's formula."
        )
    return values


def reduced_for(model: MixedModel, least_squares: LeastSquares) -> Reduced:
    """The contrasts of a model that has not been reduced yet, if they fit in memory."""
    terms, levels = model.covariance.terms, sum(effect.size for effect in model.covariance.effects)
    size = 8 * levels * (levels * (10 + 5 * len(terms)) + 3 * len(least_squares.pivots))
    require_memory(size, f"The sums of squares of {levels:,} random levels", 'Use method="reml" or "minque".')
    return reduce(least_squares, terms, model.weights is not None, model.free, dense=False)


def level_sizes(effect: Effect, weights: Array) -> Array:
    """The diagonal of Z'WZ."""
    return (effect if effect.values is None else replace(effect, values=effect.values**2)).totals(weights)


@pytree
class Contrasts:
    """The orthonormal error contrasts of a design, and how each random term enters them."""

    reduced: Reduced

    @classmethod
    def of(cls, model: MixedModel, algebra: Algebra) -> "Contrasts":
        if isinstance(algebra, Reduced):
            return cls(algebra)
        least_squares = algebra.least_squares
        if namespace(model, algebra) is jnp:
            return cls(reduced_for(model, least_squares))
        if least_squares not in _REDUCED:
            # A copy, since a value that held its own key would never be freed.
            _REDUCED[least_squares] = reduced_for(model, replace(least_squares))
        return cls(_REDUCED[least_squares])

    @property
    def used(self) -> Array:
        """1 for a contrast, and 0 for a row of padding."""
        loadings = self.reduced.loadings
        return ((self.reduced.to_contrasts * loadings).sum(1) > 0.5).astype(loadings.dtype)

    @property
    def error_df(self) -> Array:
        return self.reduced.density.restricted.error_df

    @property
    def loadings(self) -> list[Array]:
        """Of each term: (contrasts, levels)."""
        return [self.reduced.loadings[:, span] for span in spans([term.effect for term in self.reduced.terms])]

    @property
    def level_sizes(self) -> list[Array]:
        return [level_sizes(term.effect, self.reduced.least_squares.weights) for term in self.reduced.terms]

    @property
    def unit_loadings(self) -> list[Array]:
        """On a scale at which one tolerance decides every rank."""
        xp = namespace(self)
        largest = [sizes.max() for sizes in self.level_sizes]
        return [part / xp.sqrt(xp.where(top > 0, top, 1)) for part, top in zip(self.loadings, largest, strict=True)]

    def components(self) -> Array:
        """Gₚ, with the residual's last: the contrasts have covariance Σ θₚGₚ."""
        xp, pairs = namespace(self), zip(self.loadings, self.reduced.terms, strict=True)
        parts = [part @ (part.T if term.kinship is None else term.kinship @ part.T) for part, term in pairs]
        return xp.stack([*parts, xp.diag(self.used)])

    def observe(self, y: Array) -> tuple[Array, Array]:
        """The contrasts of one response, and its pure-error sum of squares."""
        response = self.reduced.response(y)
        y = namespace(self, y).where(self.reduced.least_squares.weights > 0, y, 0)
        return self.reduced.contrasts(y), response.data.error_squares * response.scale


def basis(columns: Array) -> Array:
    """Orthonormal columns with the same span, for columns no longer than about 1. In JAX, spare ones are zero."""
    tolerance = rank_tolerance(columns)
    if namespace(columns) is jnp:
        roots, vectors = jnp.linalg.eigh(columns.T @ columns)
        return columns @ (vectors * (roots > tolerance) / jnp.sqrt(jnp.maximum(roots, tolerance)))
    columns = columns[:, (columns**2).sum(0) > tolerance]
    if not columns.size:
        return columns
    # A pivoted Cholesky factor, which JAX lacks, finds the rank at a small part of the cost of latent roots.
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(columns.T @ columns, tolerance)
    return scipy.linalg.solve_triangular(factor[:rank, :rank], columns.T[order[:rank] - 1], trans="T").T


def eliminating(columns: Array, others: Sequence[Array]) -> Array:
    """A basis of what `columns` add to the span of `others`."""
    if not others:
        return basis(columns)
    known = basis(namespace(others).concatenate(others, 1))
    return basis(columns - known @ (known.T @ columns))


@pytree
class Equations:
    """One quadratic form for each variance: c'Qc + w·(pure error), for contrasts c."""

    contrasts: Contrasts
    forms: Array  # Q (parameters, contrasts, contrasts)
    error_weights: Array  # w (parameters,)
    expectations: Array  # (forms, parameters): the U of section IV.C
    held: Array  # (parameters,): NaN for one that is estimated. A held variance's own form is not used

    @classmethod
    def of(cls, model: MixedModel, contrasts: Contrasts, forms: Array, error_weights: Array) -> "Equations":
        xp, count = namespace(contrasts, forms), len(forms)
        traces = forms.reshape(count, -1) @ contrasts.components().reshape(count, -1).T
        error = contrasts.error_df * xp.outer(error_weights, np.arange(count) == count - 1)
        return cls(contrasts, forms, error_weights, traces + error, held_values(model))

    def sums_of_squares(self, y: Array) -> Array:
        values, error = self.contrasts.observe(y)
        return (namespace(self, y).asarray(self.forms) @ values) @ values + self.error_weights * error

    def estimate(self, y: Array) -> Array:
        return solve_for(self.expectations, self.sums_of_squares(y), self.held)

    def weights(self) -> Array:
        """What each form contributes to each estimate: U⁻¹, if nothing is held."""
        return _inverse(self.expectations, self.held) * namespace(self).isnan(self.held)


compiled_estimate = jax.jit(precise(Equations.estimate))


def held_values(model: MixedModel) -> Array:
    return np.full(len(model.covariance.parameters), np.nan) if model.held is None else model.held


def _inverse(expectations: Array, held: Array) -> Array:
    xp = namespace(expectations, held)
    matrix = xp.where(xp.isnan(held)[:, None], expectations, xp.eye(len(held), dtype=expectations.dtype))
    # Equilibrated, since variances may be in very different units.
    units = xp.sqrt(xp.abs(matrix.diagonal()))
    units = xp.where(units > 0, units, 1)
    return xp.linalg.inv(matrix / units / units[:, None]) / units / units[:, None]


def solve_for(expectations: Array, sums: Array, held: Array) -> Array:
    """The variances at which the forms of the free ones equal their expectations."""
    xp = namespace(expectations, sums, held)
    free = xp.isnan(held)
    return xp.where(free, xp.asarray(_inverse(expectations, held)) @ xp.where(free, sums, held), held)
