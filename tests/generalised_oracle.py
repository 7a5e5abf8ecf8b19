"""Generalised mixed models by SciPy's densities, dense matrices and differences. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np
import scipy.integrate
import scipy.optimize
from scipy import special, stats

INVERSES = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda x: -np.expm1(-np.exp(x)), "log": np.exp}


class Law:
    """One of SciPy's distributions with its arguments. SciPy's own way to bind them takes a millisecond each time."""

    def __init__(self, distribution, *shapes, **options):
        self.distribution, self.shapes, self.options = distribution, shapes, options

    def __getattr__(self, name):
        method = getattr(self.distribution, name)
        return lambda *values, **options: method(*values, *self.shapes, **self.options, **options)


def distribution(family, link, eta, trials, own):
    mu = INVERSES[link](eta)
    return {
        "binomial": lambda: Law(stats.binom, trials, mu),
        "poisson": lambda: Law(stats.poisson, mu),
        "negative_binomial": lambda: Law(stats.nbinom, own[0], own[0] / (own[0] + mu)),
        "gamma": lambda: Law(stats.gamma, own[0], scale=mu / own[0]),
        "beta": lambda: Law(stats.beta, own[0] * mu, own[0] * (1 - mu)),
        "beta_binomial": lambda: Law(stats.betabinom, trials, own[0] * mu, own[0] * (1 - mu)),
    }[family]()


def cumulative(link, eta, gaps):
    thresholds = np.cumsum([0, *gaps])
    return INVERSES[link](np.r_[-np.inf, thresholds - thresholds.mean(), np.inf] - eta[..., None])


def log_density(family, link, y, eta, trials, own):
    if family == "ordinal":
        return np.log((np.diff(cumulative(link, eta, own)) * (y[:, None] == 1 + np.arange(len(own) + 2))).sum(-1))
    found = distribution(family, link, eta, trials, own)
    return found.logpdf(y) if family in ("gamma", "beta") else found.logpmf(y)


def draw(family, link, eta, trials, own, rng):
    if family == "ordinal":
        return 1.0 * (rng.random(len(eta))[:, None] > cumulative(link, eta, own)).sum(1)
    return 1.0 * distribution(family, link, eta, trials, own).rvs(random_state=rng)


@dataclass
class Laplace:
    family: str
    link: str
    y: np.ndarray
    X: np.ndarray
    trials: np.ndarray | int = 1
    offset: np.ndarray | float = 0.0
    frequencies: np.ndarray | float = 1.0

    def derivatives(self, eta, own, step=0.02):
        values = log_density(self.family, self.link, self.y, eta + step * np.arange(-3, 4)[:, None], self.trials, own)
        first, second = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, np.array([2, -27, 270, -490, 270, -27, 2]) / 180
        return (self.frequencies * each for each in (values[3], first @ values / step, -second @ values / step**2))

    def at_mode(self, ZL, own, beta=None):
        """With random effects ZL u for standard normal u. Without `beta`, the fixed effects are integrated too."""
        T, known = (np.c_[ZL, self.X], self.offset) if beta is None else (ZL, self.offset + self.X @ beta)
        prior, x = np.diag(1.0 * (np.arange(T.shape[1]) < ZL.shape[1])), np.zeros(T.shape[1])
        for _ in range(100):
            values, score, weights = self.derivatives(known + T @ x, own)
            hessian = prior + T.T * weights @ T
            step = np.linalg.solve(hessian, T.T @ score - prior @ x)
            if np.abs(step).max() < 1e-10:
                break
            x += step / max(1, np.abs(T @ step).max())
        value = values.sum() - x @ prior @ x / 2 - np.linalg.slogdet(hessian)[1] / 2
        if beta is None:
            value += (self.X.shape[1] * np.log(2 * np.pi) + np.linalg.slogdet(self.X.T @ self.X)[1]) / 2
        return value, x, weights

    def exact(self, codes, variance, own, beta):
        """For one random factor, by numerical integration over each of its effects."""

        def densities(z):
            values = log_density(self.family, self.link, self.y, self.X @ beta + z * variance**0.5, self.trials, own)
            return np.exp(np.bincount(codes, values) - peak) * stats.norm.pdf(z)

        peak = np.bincount(codes, log_density(self.family, self.link, self.y, self.X @ beta, self.trials, own))
        grid = np.linspace(-7, 7, 281)
        return (np.log(scipy.integrate.simpson([densities(z) for z in grid], x=grid, axis=0)) + peak).sum()


def gradient_and_hessian(function, point, step=2e-3):
    units = step * np.eye(len(point))
    up, down = (np.array([function(point + sign * each) for each in units]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * function(point)) / step**2
    for i, j in zip(*np.tril_indices(len(point), -1), strict=True):
        both = function(point + units[i] + units[j]) + function(point - units[i] - units[j])
        hessian[i, j] = hessian[j, i] = (both - up[i] - down[i] - up[j] - down[j] + 2 * function(point)) / 2 / step**2
    return (up - down) / 2 / step, hessian
