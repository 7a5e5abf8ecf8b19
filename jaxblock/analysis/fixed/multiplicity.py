"""p-values and critical values for a family of t statistics, each with its own degrees of freedom.

The largest |t| of a family is the largest |z| divided by an independent √(χ²/df). So the tail of the largest |z| is
tabulated once, and each p-value is one short quadrature over the divisor.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxblock.analysis.fixed.linear import t_quantile, t_tail
from jaxblock.core.inference.false_discoveries import false_discovery_rates

LARGEST = 36.0  # the tail of a larger |z| is about to underflow
_POINTS = np.concatenate([np.arange(0, 8, 0.025), np.arange(8, LARGEST + 0.1, 0.5)])
LogTail = Callable[[np.ndarray], np.ndarray]


def _interpolated(tails: np.ndarray) -> LogTail:
    from scipy.interpolate import CubicSpline

    return CubicSpline(_POINTS, np.log(np.maximum(tails, 1e-300)))


@functools.lru_cache(maxsize=16)
def range_tail(means: int) -> LogTail:
    """Of the range of independent normal variables over √2, which is the largest |z| among all their pairs."""
    width = np.sqrt(2) * _POINTS[:, None]
    step = 0.05
    top = width / 2 + np.arange(-9, 9, step)
    below = np.minimum(np.exp(special.log_ndtr(top - width) - special.log_ndtr(top)), 1 - 1e-16)
    exponent = (means - 1) * special.log_ndtr(top) - top**2 / 2
    largest = means * np.exp(exponent) / np.sqrt(2 * np.pi)  # the density of the largest variable
    return _interpolated(step * (largest * -np.expm1((means - 1) * np.log1p(-below))).sum(1))


def control_tail(covariance: np.ndarray, event: str = "either side") -> LogTail:
    """Of the largest |z| among comparisons with a control, by Hsu's approximation of their correlations as λᵢλⱼ.

    For one side the `event` is that "any is above" a point, or that "all are below" minus that point.

    That form is exact when the means are uncorrelated or equally correlated, and for up to three comparisons.
    """
    deviations = np.sqrt(covariance.diagonal())
    correlations = covariance / deviations / deviations[:, None] - np.eye(len(covariance))
    loadings = np.sqrt(np.abs(correlations).max(1))
    for _ in range(500):  # least squares on the correlations, damped because all loadings move at once
        others = np.maximum(loadings @ loadings - loadings**2, 1e-12)
        loadings = np.clip((loadings + correlations @ loadings / others) / 2, -0.999, 0.999)
    distinct, counts = np.unique(loadings.round(4), return_counts=True)
    step = min(0.1, np.sqrt(1 - np.abs(distinct).max() ** 2) / 4)
    common = np.arange(step / 2, LARGEST + 4, step)
    signs = (-1, 1) if event == "either side" else (1,)
    common = common if len(signs) > 1 else np.append(-common, common)
    points = -_POINTS if event == "all are below" else _POINTS
    inside = np.zeros((len(points), len(common)))
    for loading, count in zip(distinct, counts, strict=True):
        spread = np.sqrt(1 - loading**2)
        outside = sum(special.ndtr((sign * loading * common - points[:, None]) / spread) for sign in signs)
        inside += count * np.log1p(-np.minimum(outside, 1 - 1e-16))
    density = np.exp(-(common**2) / 2) / np.sqrt(2 * np.pi)
    chances = np.exp(inside) if event == "all are below" else -np.expm1(inside)
    return _interpolated(len(signs) * step * chances @ density)


def tail_of_any(families: list[LogTail]) -> LogTail:
    """As if the families were independent. By the Gaussian correlation inequality that errs on the safe side."""
    if len(families) == 1:
        return families[0]
    tails = np.minimum(np.exp([each(_POINTS) for each in families]), 1 - 1e-16)
    return _interpolated(-np.expm1(np.log1p(-tails).sum(0)))


def studentised_tail(log_tail: LogTail, t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """P(the family's largest |t| exceeds `t`), by the trapezoid rule in the logarithm of the divisor."""
    t = np.maximum(np.abs(t), 1e-12)
    df = np.minimum(df, 1e9)
    result = np.empty(len(t))
    nodes = np.linspace(0, 1, 96 if df.min(initial=np.inf) >= 10 else 512)
    for start in range(0, len(t), 2048):
        size, nu = t[start : start + 2048, None], df[start : start + 2048, None]
        spread = 6.5 / np.sqrt(nu)
        lowest = np.log(nu / (nu + size**2)) / 2 - spread - 22 / nu
        highest = np.minimum(np.log1p(2 * spread + 80 / nu) / 2, np.log(LARGEST / size))
        highest = np.maximum(highest, lowest)
        highest = np.minimum(highest, np.log((nu + 60) / (nu + size**2)) / 2 + spread)
        logs = lowest + (highest - lowest) * nodes
        # Stirling's remainder keeps the constant of the χ density accurate for any df.
        half = nu / 2
        by_subtraction = special.gammaln(half) - (half - 0.5) * np.log(half) + half - np.log(2 * np.pi) / 2
        remainder = np.where(half > 1e3, 1 / (12 * half), by_subtraction)
        density = np.log(nu / np.pi) / 2 - remainder - half * (np.expm1(2 * logs) - 2 * logs)
        integrand = np.exp(density + log_tail(np.minimum(size * np.exp(logs), LARGEST)))
        result[start : start + 2048] = integrand.sum(1) * (highest - lowest)[:, 0] * nodes[1]
    return np.minimum(result, 1)


def _critical_values(log_tail: LogTail, df: np.ndarray, tail: float, tests: int, sides: int) -> np.ndarray:
    def solve(reciprocals: np.ndarray) -> np.ndarray:
        nu = 1 / reciprocals
        low = np.log(np.maximum(t_quantile(nu, 2 / sides * tail), 1e-9))
        high = np.log(t_quantile(nu, 2 / sides * tail / tests))
        for _ in range(36):
            middle = (low + high) / 2
            beyond = studentised_tail(log_tail, np.exp(middle), nu) > tail
            low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
        return (low + high) / 2

    reciprocals = 1 / np.minimum(df, 1e9)
    if np.ptp(reciprocals) < 1e-9:
        return np.full(len(df), np.exp(solve(reciprocals[:1])[0]))
    return np.exp(np.polynomial.Chebyshev.interpolate(solve, 16, [reciprocals.min(), reciprocals.max()])(reciprocals))


class Extreme(NamedTuple):
    """The distribution of the most extreme statistic of a family."""

    log_tail: LogTail
    all_below: LogTail | None = None  # for one side: the logarithm of the chance that all are below minus a point

    @classmethod
    def of_controls(cls, covariances: list[np.ndarray], one_sided: bool) -> "Extreme":
        """Given the covariance of the comparisons with each control."""
        if not one_sided:
            return cls(tail_of_any([control_tail(each) for each in covariances]))
        below = [control_tail(each, "all are below") for each in covariances]
        above = tail_of_any([control_tail(each, "any is above") for each in covariances])
        return cls(above, lambda points: np.sum([each(points) for each in below], 0))

    def p_values(self, t: np.ndarray, df: np.ndarray) -> np.ndarray:
        tails = studentised_tail(self.log_tail, t, df)
        return tails if self.all_below is None else np.where(t > 0, tails, 1 - studentised_tail(self.all_below, t, df))


def adjusted(
    t: np.ndarray, df: np.ndarray, level: float, method: str, extreme: Extreme | None, sides: int
) -> tuple[np.ndarray, np.ndarray]:
    """p-values, and the multiples of the standard errors for intervals. With one side, a high t is significant.

    The intervals of Holm's method and of the false discovery rate are Bonferroni's.
    """
    plain = t_tail(df, t) if sides == 2 else special.stdtr(np.minimum(df, 1e15), -t)
    tests, tail = len(t), 2 / sides * (1 - level)
    if method == "none" or tests <= 1:
        return plain, t_quantile(df, tail)
    if extreme is not None:
        return np.maximum(extreme.p_values(t, df), plain), _critical_values(
            extreme.log_tail, df, 1 - level, tests, sides
        )
    p_values = false_discovery_rates(plain) if method == "fdr" else tests * plain
    if method == "holm":
        order = plain.argsort()
        p_values[order] = np.maximum.accumulate(plain[order] * np.arange(tests, 0, -1))
    return np.minimum(p_values, 1), t_quantile(df, tail / tests)
