"""The F test of treatments, and the critical values of t, at the speed that millions of replicates need."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import gammaincc, gammaln

from jaxblock.core.inference.small_sample import Uncertainty, kenward_roger_test
from jaxblock.core.linalg.arrays import Array
from jaxblock.studies.projection import Projection

FEWEST_DF = 0.25
DEGREE = 24
MOST_TERMS = 1000  # pairs of terms of a continued fraction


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
    first, *others = jnp.unstack(series)
    twice, last, before = 2 * x, 0.0, 0.0
    for coefficient in reversed(others):  # Clenshaw's recurrence
        last, before = coefficient + twice * last - before, last
    return jnp.exp((first + x * last - before) / (1 - u))


def f_tail(f: Array, order: Array, df: Array) -> Array:
    """P(F > f), by Lentz's method on the continued fraction of the incomplete beta function (DLMF 8.17.22).

    JAX's `betainc` stops only at a factor of exactly 1, so some replicate nearly always holds it to its limit.
    """
    x = df / (df + order * f)
    rest = order * f / (df + order * f)
    direct = jnp.asarray(x < (df + 2) / (df + order + 4))
    a = jnp.where(direct, df / 2, order / 2)
    b = jnp.where(direct, order / 2, df / 2)
    x, rest = jnp.where(direct, x, rest), jnp.where(direct, rest, x)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        m, c, d, value, going = state
        factor = 1
        even = m * (b - m) / (a + 2 * m - 1)
        odd = -(a + m) * (a + b + m) / (a + 2 * m + 1)
        for term in (even, odd):
            c = 1 + term * x / (a + 2 * m) / c
            d = 1 / (1 + term * x / (a + 2 * m) * d)
            factor *= c * d
        going_on = going & (jnp.abs(factor - 1) > 8 * jnp.finfo(x.dtype).eps)
        return m + 1, c, d, jnp.where(going, value * factor, value), going_on

    first = 1 / (1 - (a + b) * x / (a + 1))
    start = (jnp.ones((), x.dtype), jnp.ones_like(x), first, first, jnp.ones(x.shape, bool))
    fraction = jax.lax.while_loop(lambda state: state[-1].any() & (state[0] <= MOST_TERMS), advance, start)[3]
    log_beta = gammaln(df / 2) + gammaln(order / 2) - gammaln((df + order) / 2)
    tail = fraction * jnp.exp(a * jnp.log(x) + b * jnp.log(rest) - log_beta) / a
    return jnp.where(direct, tail, 1 - tail)


def f_tests(estimates: Array, found: Uncertainty, projection: Projection) -> tuple[Array, Array, Array]:
    """Kenward and Roger's F for each row of `estimates`, its denominator degrees of freedom, and the p-values."""
    order = projection.observed.sum().astype(estimates.dtype) - 1
    if projection.to_effects is None:
        # The centred effects have a singular covariance. Neither the estimates nor the slopes reach its null space,
        # so any variance may fill that.
        null = jnp.eye(len(found.covariance), dtype=estimates.dtype) - projection.from_effects
        padding = null * jnp.trace(found.covariance) / order
    else:
        padding = ~projection.from_effects.any(1) * found.covariance.max()  # for coordinates that are no contrast
    found = Uncertainty(found.covariance + padding, found.adjusted + padding, found.slopes)
    f, df = kenward_roger_test(estimates, found, order)
    # One NaN would keep the continued fraction of every replicate running to its limit.
    valid = (f >= 0) & jnp.isfinite(f)
    safe = jnp.where(valid, f, 1)
    q = jnp.maximum(order, 1)
    if len(found.slopes):
        p_value = f_tail(safe, q, jnp.where(jnp.isfinite(df), df, 1))
        valid &= jnp.isfinite(df)
    else:
        p_value = gammaincc(q / 2, q * safe / 2)
    return f, df, jnp.where(valid, p_value, jnp.nan)
