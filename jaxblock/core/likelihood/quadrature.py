"""Adaptive Gauss-Hermite quadrature over one scalar random term, as a correction to Laplace's approximation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import TermValues
from jaxblock.core.linalg.arrays import PerPlot, Scalar, Vector, positive_or_one
from jaxblock.core.linalg.effects import Effect


def quadrature_correction(
    log_densities: Callable[[PerPlot], PerPlot],
    eta: PerPlot,
    score: PerPlot,
    weights: PerPlot,
    effect: Effect,
    values: TermValues,
    points: int,
) -> Scalar:
    """At the mode `eta`, the derivatives of `log_densities` are `score` and minus `weights`.

    Laplace's approximation integrates the quadratic expansion at the mode. What it misses of each level's integral is
    the mean of exp(remainder) under the normal distribution that the expansion defines.
    """
    nodes, masses = np.polynomial.hermite_e.hermegauss(points)
    prior = values.within[:, 0, 0]
    variances = prior / (1 + prior * effect.squared().totals(weights))
    # The remainder is of second order in the variance, so at zero its derivative is zero too.
    deviations = (variances > 0) * jnp.sqrt(positive_or_one(variances))
    spread = effect.times(deviations)
    at_mode = log_densities(eta)
    by_plot = Effect(effect.codes.reshape(len(at_mode), -1).max(1), None, effect.levels)  # which may have several rows

    def remainder(node: Scalar) -> Vector:
        shift = node * spread
        expansion = (score * shift - weights * shift**2 / 2).reshape(len(at_mode), -1).sum(1)
        return by_plot.totals(log_densities(eta + shift) - at_mode - expansion)

    remainders = jax.vmap(remainder)(nodes.astype(score.dtype))
    log_masses = np.log(masses / masses.sum()).astype(score.dtype)
    return jax.nn.logsumexp(remainders + log_masses[:, None], 0).sum()
