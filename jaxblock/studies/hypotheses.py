"""The F test of treatments, and the critical values of t, at the speed that millions of replicates need."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import betainc, gammaincc

from jaxblock.inference.small_sample import Uncertainty, kenward_roger_scaling
from jaxblock.likelihood.arrays import Array
from jaxblock.studies.projection import Projection

FEWEST_DF = 0.25
DEGREE = 24


def critical_series(alpha: float) -> np.ndarray:
    """Chebyshev coefficients of (1 - u) log t in u = 1 / (1 + df), which is smooth from the normal to heavy tails.

    Each difference has its own degrees of freedom, and a p-value for each would cost far more than the fit.
    """

    def smooth(x: np.ndarray) -> np.ndarray:
        u = (x + 1) / 2 / (1 + FEWEST_DF)
        return (1 - u) * np.log(-scipy.special.stdtrit(1 / u - 1, alpha / 2))

    return np.polynomial.chebyshev.chebinterpolate(smooth, DEGREE)


def critical_t(series: Array, df: Array) -> Array:
    u = 1 / (1 + jnp.maximum(df, FEWEST_DF))
    x = 2 * (1 + FEWEST_DF) * u - 1
    last, before = 0.0, 0.0
    for degree in range(DEGREE, 0, -1):  # Clenshaw's recurrence
        last, before = series[degree] + 2 * x * last - before, last
    return jnp.exp((series[0] + x * last - before) / (1 - u))


def f_tests(estimates: Array, found: Uncertainty, projection: Projection) -> tuple[Array, Array, Array]:
    """Kenward and Roger's F for each row of `estimates`, its denominator degrees of freedom, and the p-values.

    Unlike `kenward_roger_test`, this takes diagonals, or matrices whose rank falls when a treatment is lost.
    """
    order = projection.observed.sum().astype(estimates.dtype) - 1
    if projection.to_effects is not None:
        relative = found.slopes / found.covariance
        traces, squares_traced = relative.sum(-1), (relative**2).sum()
        wald = (estimates**2 / found.adjusted).sum(-1)
    else:
        # Neither the estimates nor the slopes reach the null space, so any variance may fill it.
        null = jnp.eye(len(found.covariance), dtype=estimates.dtype) - projection.from_effects
        filler = null * jnp.trace(found.covariance) / order
        relative = jnp.linalg.inv(found.covariance + filler) @ found.slopes
        traces, squares_traced = jnp.trace(relative, axis1=-2, axis2=-1), (relative * relative.mT).sum()
        wald = (estimates.T * jnp.linalg.solve(found.adjusted + filler, estimates.T)).sum(0)
    scale, df = kenward_roger_scaling(order, (traces**2).sum(), squares_traced)
    f = scale * wald / order
    # One NaN would keep the continued fraction of every lane running to its limit.
    valid = (f >= 0) & jnp.isfinite(f)
    safe, q = jnp.where(valid, f, 1), jnp.maximum(order, 1)
    if len(found.slopes):
        safe_df = jnp.where(jnp.isfinite(df), df, 1)
        p_value = betainc(safe_df / 2, q / 2, safe_df / (safe_df + q * safe))
        valid &= jnp.isfinite(df)
    else:
        p_value = gammaincc(q / 2, q * safe / 2)
    return f, df, jnp.where(valid, p_value, jnp.nan)
