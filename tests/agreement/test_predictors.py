"""The table of agreement for several predictors and further families. Its oracle has SciPy's densities."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import jaxblock as jb
from tests.agreement.models import FIELD
from tests.generalised_oracle import Law, gradient_and_hessian
from tests.oracle import indicators

DATA = FIELD.assign(gen=FIELD["gen"].map(lambda label: f"G{int(label[1]) % 2}"), n=4 + np.arange(72) % 9)
DATA = DATA.assign(a=DATA["a"].map(lambda label: f"a{int(label[1:]) % 6}"))
Z, x, n, w = indicators(DATA, "a"), *(DATA[name].to_numpy() for name in "xnw")
DESIGNS = {"1": np.ones((72, 1)), "gen": np.c_[np.ones(72), DATA["gen"] == "G1"]}
HOLES = [3, 17, 40]


def inflated(law, y, logit):
    return np.log(special.expit(logit) * (y == 0) + special.expit(-logit) * law.pmf(y))


def hurdle(y, logit, of_others):
    return np.where(y == 0, special.log_expit(logit), special.log_expit(-logit) + of_others)


def nbinom(mean, theta):
    return Law(stats.nbinom, theta, theta / (theta + mean))


def tweedie(y, mean, power, dispersion):
    rate, shape = mean ** (2 - power) / dispersion / (2 - power), (2 - power) / (power - 1)
    counts = np.arange(1, 60).reshape(-1, *[1] * np.ndim(mean))
    sizes = stats.gamma.pdf(y + (y == 0), counts * shape, scale=dispersion * (power - 1) * mean ** (power - 1))
    return np.where(y == 0, -rate, np.log((stats.poisson.pmf(counts, rate) * sizes).sum(0)))


def student(y, eta, scale):
    return jax.scipy.stats.t.logpdf(y, 4, eta, scale)


STUDENT = jb.Family(
    student, {"scale": jb.Parameter(1.0, lower=0)}, draw=lambda key, eta, scale: eta + scale * jax.random.t(key, 4)
)


@dataclass
class Case:
    formula: str
    options: dict
    density: Callable  # of y, the predictors and the family's parameters
    truth: dict  # by predictor: its fixed terms, their coefficients, and the variance of any random term
    own: dict = field(default_factory=dict)
    correlation: float | None = None
    unit: float = 1  # of the predictors, in which the oracle's differences must be large enough to outweigh rounding

    @property
    def random(self):
        return [index for index, (_, _, variance) in enumerate(self.truth.values()) if variance]

    def design(self, y=None):
        formula = self.formula if y is not None else "~" + self.formula.partition("~")[2]
        trials = {"weights": "n"} if y is None and "cbind" in self.formula else {}
        return jb.Design.from_formula(formula, DATA.assign(y=y), **self.options, **trials)

    @functools.cached_property
    def y(self):
        """The draws are checked against the density in a test of their own."""
        variances = [
            variance**0.5 if self.correlation else variance for _, _, variance in self.truth.values() if variance
        ]
        direction = [np.tan(np.arcsin(self.correlation) / 2)] if self.correlation else []
        params = np.r_[variances, direction, list(self.own.values()), *(values for _, values, _ in self.truth.values())]
        return self.draws(5, params)[0]

    def draws(self, seed, params):
        with jax.enable_x64():
            return np.asarray(jb.simulate(jax.random.key(seed), self.design(), params, size=300))

    def at_mode(self, y, point):
        """Laplace's approximation, the modes, and the joint information on the random and the fixed effects."""
        count, terms = len(self.truth), len(self.random)
        deviations, correlation, own, beta = np.split(point, np.cumsum([terms, bool(self.correlation), len(self.own)]))
        root = np.diag(np.exp(deviations))
        root = root @ np.linalg.cholesky([[1, *correlation], [*correlation, 1]]) if self.correlation else root
        X = linalg.block_diag(*(DESIGNS[name] for name, _, _ in self.truth.values()))
        T = np.kron(np.eye(count)[:, self.random] @ root, Z)
        modes, shifts = np.zeros(T.shape[1]), 2e-3 * np.eye(count)[:, :, None]
        for _ in range(50):
            eta = (X @ beta + T @ modes).reshape(count, -1)

            def at(shift, eta=eta):
                """A shift is (predictors, 1), with any axes before those."""
                moved = np.moveaxis(eta + shift, -2, 0)
                return np.where(np.isnan(y), 0, self.density(np.nan_to_num(y, nan=1), *moved, *np.exp(own)))

            def derivatives(size, at=at):
                signed = size * np.array([shifts, -shifts])
                up, down = at(signed)
                (both_up, up_down), (down_up, both_down) = at(signed[:, None, :, None] + signed[None, :, None, :])
                second = (both_up - up_down - down_up + both_down) / (4e-3 * size) ** 2
                weights = -np.block([[np.diag(each) for each in row] for row in second])
                return (up - down).ravel() / (4e-3 * size), weights

            score, weights = (
                (4 * fine - coarse) / 3
                for fine, coarse in zip(derivatives(self.unit), derivatives(2 * self.unit), strict=True)
            )
            hessian = np.eye(len(modes)) + T.T @ weights @ T
            values, vectors = np.linalg.eigh(hessian)
            step = vectors @ (vectors.T @ (T.T @ score - modes) / np.maximum(np.abs(values), 1))
            step = step if np.abs(step).max() > 0.1 else np.linalg.solve(hessian, T.T @ score - modes)
            if np.abs(step).max() < 1e-9:
                break
            modes = modes + step / max(1, 2 * np.abs(step).max())
        joint = np.c_[T, X].T @ weights @ np.c_[T, X] + np.diag(1.0 * (np.arange(len(modes) + len(beta)) < len(modes)))
        first = np.kron(root[:1], np.eye(6))
        pev = (first @ np.linalg.inv(joint)[: len(modes), : len(modes)] @ first.T).diagonal()
        return at(0).sum() - modes @ modes / 2 - np.linalg.slogdet(hessian)[1] / 2, first @ modes, pev


RANDOM = "y ~ gen + (1|a)"
MEAN = ("gen", [1.0, 0.5], 0.4)
CURVE = {"top": "~ gen + (1|a)", "base": "~ 1 + (1|a)", "rate": "~ 1"}
CASES = {
    "extra zeros": Case(
        RANDOM,
        {"family": "poisson", "zero": "~ 1"},
        lambda y, eta, zero: inflated(Law(stats.poisson, np.exp(eta)), y, zero),
        {"mean": MEAN, "zero": ("1", [-1], 0)},
    ),
    "random extra zeros": Case(
        "cbind(y, n - y) ~ gen + (1|a)",
        {"family": "binomial", "zero": "~ gen + (1|a)"},
        lambda y, eta, zero: inflated(Law(stats.binom, n, special.expit(eta)), y, zero),
        {"mean": ("gen", [1, 0.5], 0.3), "zero": ("gen", [-0.5, 0.3], 6)},
    ),
    "hurdle": Case(
        RANDOM,
        {"family": "negative_binomial", "hurdle": "~ gen"},
        lambda y, eta, zero, theta: hurdle(
            y, zero, nbinom(np.exp(eta), theta).logpmf(y) - nbinom(np.exp(eta), theta).logsf(0)
        ),
        {"mean": ("gen", [1.5, 0.5], 0.8), "hurdle": ("gen", [-1, 0.5], 0)},
        {"dispersion": 3},
    ),
    "gamma with zeros and a dispersion": Case(
        RANDOM,
        {"family": "gamma", "hurdle": "~ 1", "dispersion": "~ gen"},
        lambda y, eta, zero, shape: hurdle(
            y, zero, stats.gamma.logpdf(y + (y == 0), np.exp(shape), scale=np.exp(eta - shape))
        ),
        {"mean": MEAN, "hurdle": ("1", [-1], 0), "dispersion": ("gen", [1, 1], 0)},
    ),
    "gaussian dispersion": Case(
        RANDOM,
        {"dispersion": "~ 1 + (1|a)"},
        lambda y, eta, variance: stats.norm.logpdf(y, eta, np.exp(variance / 2)),
        {"mean": ("gen", [1, 0.5], 2), "dispersion": ("1", [0], 1.5)},
    ),
    "nbinom1": Case(
        RANDOM,
        {"family": "nbinom1"},
        lambda y, eta, phi: nbinom(np.exp(eta), np.exp(eta) / phi).logpmf(y),
        {"mean": MEAN},
        {"dispersion": 2},
    ),
    "tweedie": Case(
        RANDOM,
        {"family": "tweedie"},
        lambda y, eta, *own: tweedie(y, np.exp(eta), *own),
        {"mean": ("gen", [0.5, 0.5], 0.8)},
        {"power": 1.4, "dispersion": 1.5},
    ),
    "inverse link": Case(
        RANDOM,
        {"family": "gamma", "link": "inverse"},
        lambda y, eta, shape: stats.gamma.logpdf(y, shape, scale=1 / eta / shape),
        {"mean": ("gen", [2, 0.5], 0.2)},
        {"dispersion": 10},
    ),
    "identity link": Case(
        RANDOM,
        {"family": "poisson", "link": "identity"},
        lambda y, eta: stats.poisson.logpmf(y, eta),
        {"mean": ("gen", [12, 3], 6)},
        unit=10,
    ),
    "correlated curve": Case(
        "y ~ asymptotic(x, top, base, rate)",
        {
            "nonlinear": CURVE,
            "covariance": {("top:a", "base:a"): "us"},
            "weights": "w",
            "start": {"top": 9, "base": 2, "rate": 0},
        },
        lambda y, top, base, rate, variance: stats.norm.logpdf(
            y, top + (base - top) * np.exp(-np.exp(rate) * x), (variance / w) ** 0.5
        ),
        {"top": ("gen", [10, 1], 4), "base": ("1", [2], 2), "rate": ("1", [0.5], 0)},
        {"residual": 0.3},
        correlation=0.3,
    ),
    "student": Case(
        RANDOM,
        {"family": STUDENT},
        lambda y, eta, scale: stats.t.logpdf(y, 4, eta, scale),
        {"mean": ("gen", [1, 0.5], 2)},
        {"scale": 0.7},
    ),
}


def first_term(case):
    return "top:a" if "nonlinear" in case.options else "a"


def of_fit(case, fit):
    blups = fit.blups(first_term(case))
    found = {
        "loglik": fit.loglik,
        "errors": np.sqrt(np.diag(fit.vcov)),
        "blups": blups["estimate"],
        "pev": blups["pev"],
    }
    return case.y, fit.params, found


def by_fit(case, **options):
    return of_fit(case, jb.fit(case.formula, DATA.assign(y=case.y), **case.options, **options))


def by_fit_each(case):
    data = pd.concat([DATA.assign(y=case.y, trial=name) for name in "AB"])
    return of_fit(case, next(iter(jb.fit_each(case.formula, data, by="trial", **case.options).values())))


def by_batch(case):
    y = np.where(np.isin(np.arange(72), HOLES), np.nan, case.y)
    batch = jb.fit_batch(case.design(case.y), np.array([case.y, y]), coefficients=True, blups=first_term(case))
    blups = batch.blups[first_term(case)]
    found = {"loglik": batch.loglik[1], "errors": batch.std_errors[1], "blups": blups.estimate[1]}
    return y, batch.params[1], found | {"pev": blups.std_error[1] ** 2}


def by_stack(case):
    shorter = jb.Design.from_formula(case.formula, DATA.assign(y=case.y).head(66), **case.options)
    batch = jb.fit_batch([case.design(case.y), shorter], [case.y, case.y[:66]])
    return np.r_[case.y[:66], [np.nan] * 6], batch.params[1], {"loglik": batch.loglik[1]}


def by_solve(case):
    solution = jb.solve(design := case.design(case.y), case.y)
    assert_allclose(jb.loglik(solution.params, design, case.y), solution.loglik, rtol=1e-11)
    return case.y, np.asarray(solution.params), {"loglik": solution.loglik}


COLUMNS = {
    "fit": by_fit,
    "fit_each": by_fit_each,
    "batch with holes": by_batch,
    "stack": by_stack,
    "solve": by_solve,
    "sparse": functools.partial(by_fit, algebra="sparse"),
    "float32": functools.partial(by_fit, precision="float32"),
}
ALWAYS = [("extra zeros", "batch with holes"), ("correlated curve", "float32"), ("random extra zeros", "sparse")]


def cells():
    for cell in itertools.product(CASES, COLUMNS):
        yield pytest.param(*cell, marks=[pytest.mark.slow] * (cell[1] != "fit" and cell not in ALWAYS))


@pytest.mark.parametrize(("name", "column"), list(cells()))
def test_a_cell_is_at_the_maximum_of_the_dense_oracle_and_has_its_figures(name, column, x64):
    case = CASES[name]
    y, params, found = COLUMNS[column](case)
    ends = np.cumsum([len(case.random), bool(case.correlation), len(case.own)])
    variances, direction, own, beta = np.split(np.asarray(params, float), ends)
    deviations = variances if case.correlation else np.sqrt(variances)
    point = np.r_[np.log(deviations), 2 * direction / (1 + direction**2), np.log(own), beta]
    want = dict(zip(("loglik", "blups", "pev"), case.at_mode(y, point), strict=True))
    gradient, hessian = gradient_and_hessian(lambda each: case.at_mode(y, each)[0], point)
    covariance = np.linalg.inv(-hessian)
    want["errors"] = np.sqrt(covariance.diagonal()[ends[-1] :])
    # The oracle's differences of differences are good to about a ten-thousandth.
    tolerance = 5e-3 if column == "float32" else 5e-4
    assert np.sqrt(gradient @ covariance @ gradient) < tolerance
    for figure, values in found.items():
        assert_allclose(values, want[figure], atol=tolerance / (10 if figure == "loglik" else 1), err_msg=figure)


@pytest.mark.parametrize("name", CASES)
def test_the_draws_have_the_density(name):
    """The mean score of the oracle's density, in each of its arguments, is zero."""
    case = CASES[name]
    held = np.r_[[0] * (len(case.random) + bool(case.correlation)), list(case.own.values())]
    Y = case.draws(1, np.r_[held, *(each[1] for each in case.truth.values())])
    arguments = [*(DESIGNS[terms] @ values + 0 * Y for terms, values, _ in case.truth.values()), *case.own.values()]
    for unit in 1e-5 * np.eye(len(arguments)):
        up, down = (
            case.density(Y, *(each + sign * step for each, step in zip(arguments, unit, strict=True)))
            for sign in (1, -1)
        )
        assert abs((up - down).sum()) < 4 * np.linalg.norm(up - down)
