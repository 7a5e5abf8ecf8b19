"""The density of the error contrasts, once a design has been reduced. Nothing here grows with the number of plots."""

from dataclasses import field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.backends.canonical import Canonical
from jaxblock.likelihood.backends.dense import Dense
from jaxblock.linalg.arrays import STATIC, Array, namespace, pad_to, pytree, rounded_size


class Statistics(NamedTuple):
    summary: Array  # of the contrasts in the span of SZ
    error_squares: Array  # of the others


@pytree
class Strata:
    """Variables with covariance σ²I + Σ σₚ²Gₚ, beside `error_df` more with variance σ²."""

    blocks: Canonical | Dense
    error_df: Array
    offset: Array  # what the weights add to the log-determinant

    def error_variance(self, params: Array) -> Array:
        # With no pure error, σ² = 0 is an ordinary point.
        return jnp.where(self.error_df > 0, params[-1], 1)

    def factorise(self, params: Array) -> tuple[Array, Array]:
        log_det, factor = self.blocks.factorise(params)
        return log_det + self.error_df * jnp.log(self.error_variance(params)) + self.offset, factor


@pytree
class ContrastDensity:
    restricted: Strata
    whole: Strata  # of y itself, for ML and for keeping V positive definite
    df: Array
    count: Array
    has_error: bool = field(metadata=STATIC)  # known, before any response is seen, to have pure error

    linear = True

    @property
    def evaluation_size(self) -> int:
        return self.restricted.blocks.components[0].size

    def values(self, params: Array) -> Array:
        return params

    def factorise(self, values: Array, restricted: bool) -> tuple[Array, Array]:
        return (self.restricted if restricted else self.whole).factorise(values)

    def quadratic(self, values: Array, factor: Array, data: Statistics) -> Array:
        strata = self.restricted
        error = jnp.where(strata.error_df > 0, data.error_squares, 0) / strata.error_variance(values)
        return strata.blocks.quadratic(values, factor, data.summary) + error

    def padded(self, data: Statistics) -> tuple["ContrastDensity", Statistics]:
        """The same density and data at one of a few standard sizes."""
        size = rounded_size(max(len(self.whole.blocks.filler), len(self.restricted.blocks.filler)))
        restricted, whole = (replace(each, blocks=each.blocks.padded(size)) for each in (self.restricted, self.whole))
        data = data._replace(summary=restricted.blocks.pad_summary(data.summary))
        return replace(self, restricted=restricted, whole=whole), data


@pytree
class ContrastEstimator:
    """The GLS estimate is the least-squares one less its regression on the error contrasts."""

    own: Array  # (parameters, p, p): components of the covariance of the least-squares estimates
    shared: Array  # (parameters, contrasts, p): those of the contrasts' covariance with them
    blocks: Canonical | Dense

    def covariance(self, values: Array) -> Array:
        xp = namespace(self, values)
        shared = xp.tensordot(values, self.shared, 1)
        return xp.tensordot(values, self.own, 1) - shared.T @ self.blocks.solve(values, shared)

    def padded(self) -> "ContrastEstimator":
        parameters, contrasts, columns = self.shared.shape
        if max(contrasts, columns) <= 128:
            contrasts = columns = max(contrasts, columns)
        contrasts, columns = rounded_size(contrasts), rounded_size(columns)
        own, shared = pad_to(self.own, (parameters, columns, columns)), np.asarray(self.shared)
        return ContrastEstimator(own, pad_to(shared, (parameters, contrasts, columns)), self.blocks.padded(contrasts))
