"""The table of agreement for generalised models: every family and structure, from every entry point."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import generalised_oracle as oracle
from tests.agreement.models import FIELD, MODELS
from tests.oracle import indicators

DATA = FIELD.assign(gen=FIELD["gen"].map(lambda label: f"G{int(label[1]) % 3}"), n=4 + np.arange(72) % 9)
X, TRIALS, HOLES = indicators(DATA, "gen"), DATA["n"].to_numpy(), [3, 17, 40]


@dataclass
class Case:
    family: str
    link: str
    own: dict = field(default_factory=dict)
    structure: str = "one term"

    def __post_init__(self):
        self.model = MODELS[self.structure]
        self.options = {"family": self.family, "link": self.link, **self.model.options}
        self.has_trials = self.family in ("binomial", "beta_binomial")
        self.formula = f"{'cbind(y, n - y)' if self.has_trials else 'y'} ~ gen + (1|a)"

    def root(self, deviation):
        eigenvalues, vectors = np.linalg.eigh(self.model.G([1]))
        return deviation * vectors * np.sqrt(np.maximum(eigenvalues, 0))

    @functools.cached_property
    def y(self):
        rng, root = np.random.default_rng(0), self.root(0.8)
        eta = X @ [0.1, 0.4, 0.7] + self.model.Z @ root @ rng.normal(size=len(root))
        return oracle.draw(self.family, self.link, eta, TRIALS, list(self.own.values()), rng)

    def analysis(self, y, variance, own, means):
        """The oracle's figures at a point, and how far that is from its maximum, in standard errors."""
        kept, Z, count = ~np.isnan(y), self.model.Z, 1 + len(own)
        laplace = oracle.Laplace(self.family, self.link, y[kept], X[kept], TRIALS[kept])

        def at(point):
            return laplace.at_mode(Z[kept] @ self.root(np.exp(point[0])), np.exp(point[1:count]), point[count:])

        point = np.r_[np.log(variance) / 2, np.log(own), means]
        (loglik, modes, weights), (gradient, hessian) = (
            at(point),
            oracle.gradient_and_hessian(lambda x: at(x)[0], point),
        )
        covariance, root = np.linalg.inv(-hessian), self.root(variance**0.5)
        T = np.c_[Z @ root, X][kept]
        inverse = np.linalg.inv(T.T * weights @ T + np.diag([1] * len(root) + [0] * 3))
        figures = {"loglik": loglik, "errors": np.sqrt(covariance.diagonal()[count:]), "blups": root @ modes}
        figures["pev"] = (root @ inverse[:-3, :-3] @ root.T).diagonal()
        return figures, np.sqrt(gradient @ covariance @ gradient)


CASES = {
    "binomial": Case("binomial", "logit"),
    "probit with a kinship": Case("binomial", "probit", structure="kinship"),
    "cloglog": Case("binomial", "cloglog"),
    "poisson with a pedigree": Case("poisson", "log", structure="pedigree"),
    "negative binomial": Case("negative_binomial", "log", {"dispersion": 1.5}),
    "gamma": Case("gamma", "log", {"dispersion": 4}),
    "beta": Case("beta", "logit", {"dispersion": 3}),
    "beta-binomial": Case("beta_binomial", "logit", {"dispersion": 4}),
    "ordinal": Case("ordinal", "logit", {"gap[2]": 1.0, "gap[3]": 1.5}),
}


def of_fit(case, fit):
    means, blups = fit.means("gen"), fit.blups("a")
    found = {"loglik": fit.loglik, "errors": means["std_error"], "blups": blups["estimate"], "pev": blups["pev"]}
    return case.y, fit.parameters.to_numpy(), means["estimate"].to_numpy(), found


def by_fit(case, **options):
    return of_fit(case, jb.fit(case.formula, DATA.assign(y=case.y), **case.options, **options))


def by_fit_each(case):
    data = pd.concat([DATA.assign(y=case.y, trial=name) for name in "AB"])
    return of_fit(case, next(iter(jb.fit_each(case.formula, data, by="trial", **case.options).values())))


def design_of(case):
    return jb.Design.from_formula(case.formula, DATA.assign(y=case.y), **case.options)


def by_batch(case):
    y = np.where(np.isin(np.arange(72), HOLES), np.nan, case.y)
    batch = jb.fit_batch(design_of(case), np.array([case.y, y]), means="gen", blups="a")
    means, blups = batch.means["gen"], batch.blups["a"]
    found = {"loglik": batch.loglik[1], "errors": means.std_error[1], "blups": blups.estimate[1]}
    return y, batch.params[1, :-3], means.estimate[1], found | {"pev": blups.std_error[1] ** 2}


def by_solve(case):
    solution = jb.solve(design_of(case), case.y)
    params = np.asarray(solution.params)
    assert_allclose(jb.loglik(params, design_of(case), case.y), solution.loglik, rtol=1e-12)
    return case.y, params[:-3], params[-3] + np.r_[0, params[-2:]], {"loglik": solution.loglik}


def by_study(case):
    """A study keeps centred effects, so the level of the means is taken from a fit of its response."""
    statistics = {f"y{plot}": functools.partial(lambda plot, each: each.y[plot], plot) for plot in range(72)}
    options = case.options | {"family": "ordinal(4)"} if case.family == "ordinal" else case.options
    options = options | {"weights": "n"} if case.has_trials else options
    settings = {"treatment": "gen", "statistics": statistics, "baseline": "ml", "replicates": 1, "keep": True}
    study = jb.study(DATA, {"a": 1, **case.own}, formula="~ gen + (1|a)", effects=0.5, **settings, **options)
    row = study.fits.iloc[0]
    y = row[list(statistics)].to_numpy(float)
    level = jb.fit(case.formula, DATA.assign(y=y), **case.options).means("gen")["estimate"].mean()
    return y, row[["a", *case.own]].to_numpy(float), level + row.iloc[-3:].to_numpy(float), {}


COLUMNS = {
    "fit": by_fit,
    "fit_each": by_fit_each,
    "batch with holes": by_batch,
    "solve": by_solve,
    "study": by_study,
    "sparse": functools.partial(by_fit, algebra="sparse"),
    "float32": functools.partial(by_fit, precision="float32"),
}


def cells():
    for name in CASES:
        for column in [each for each in COLUMNS if each != "sparse" or "kinship" not in name]:
            is_slow = column == "study" or (name != "binomial" and column not in ("fit", "fit_each"))
            yield pytest.param(name, column, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("name", "column"), list(cells()))
def test_a_cell_is_at_the_maximum_of_the_dense_oracle_and_has_its_figures(name, column, x64):
    case = CASES[name]
    y, parameters, means, found = COLUMNS[column](case)
    want, distance = case.analysis(y, parameters[0], parameters[1:], means)
    # The oracle's own differences are good to about a hundred-thousandth.
    tolerance = 1e-3 if column == "float32" else 5e-5
    assert distance < tolerance
    for figure, values in found.items():
        assert_allclose(values, want[figure], atol=tolerance if figure != "loglik" else tolerance / 5, err_msg=figure)
