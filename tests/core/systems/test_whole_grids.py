"""A generalised model's spatial term, through its sparse precision."""

import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from jaxblock.core.systems import choice
from jaxblock.core.systems.plot_plans import WholeGridsPlan
from tests.generalised_oracle import Laplace, gradient_and_hessian

FORMULA = "count ~ x + (1|site:col:row) + (1|row)"
OPTIONS = {"family": "poisson", "covariance": {"site:col:row": "id(site):ar1(col):ar1(row)"}}


def covariance(plots, variance, by_col, by_row, of_rows):
    lag = {name: np.abs(np.subtract.outer(*[plots[name].to_numpy()] * 2)) for name in ("site", "col", "row")}
    return variance * (lag["site"] == 0) * by_col ** lag["col"] * by_row ** lag["row"] + of_rows * (lag["row"] == 0)


@pytest.fixture
def plots():
    """Simulated: two fields of different sizes, with holes."""
    rng = np.random.default_rng(3)
    cells = [(site, col, row) for site in (0, 1) for col in range(7 - site) for row in range(6 + 2 * site)]
    plots = pd.DataFrame(cells, columns=["site", "col", "row"]).sample(frac=0.9, random_state=0)
    x = rng.normal(size=len(plots))
    field = np.linalg.cholesky(covariance(plots, 0.3, 0.6, 0.4, 0.4)) @ rng.normal(size=len(plots))
    return plots.assign(x=x, count=rng.poisson(np.exp(2 + 0.3 * x + field)))


def test_the_sparse_precision_gives_the_maximum_and_errors_of_the_dense_likelihood(plots, monkeypatch):
    monkeypatch.setattr(choice, "MOST_DENSE_FIELD", 50)
    fit = jb.fit(FORMULA, plots, **OPTIONS)
    assert isinstance(fit.design._model.plan.random, WholeGridsPlan)
    oracle = Laplace("poisson", "log", plots["count"].to_numpy(), np.c_[np.ones(len(plots)), plots["x"]])

    def loglik(point):
        return oracle.at_mode(np.linalg.cholesky(covariance(plots, *point[:4])), [], point[4:])[0]

    point = np.r_[fit.parameters, fit.coef]
    gradient, hessian = gradient_and_hessian(loglik, point, step=5e-4)
    errors = np.sqrt(np.linalg.inv(-hessian).diagonal())
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-6)
    assert np.abs(gradient * errors).max() < 1e-3
    assert np.sqrt(np.diag(fit.vcov)) == pytest.approx(errors[4:], rel=1e-3)


@pytest.mark.slow
def test_a_batch_and_float32_have_the_maximum_of_the_dense_covariance(plots, monkeypatch):
    with_holes = plots.assign(count=plots["count"].mask(plots["x"] > 1.5))
    dense = [jb.fit(FORMULA, each, **OPTIONS) for each in (plots, with_holes)]
    monkeypatch.setattr(choice, "MOST_DENSE_FIELD", 50)
    single = jb.fit(FORMULA, plots, precision="float32", **OPTIONS)
    assert isinstance(single.design._model.plan.random, WholeGridsPlan)
    assert single.params == pytest.approx(dense[0].params, abs=5e-3)
    batch = jb.fit_batch(single.design, [plots["count"], with_holes["count"]])
    assert batch.loglik == pytest.approx([each.loglik for each in dense], abs=1e-6)


def test_a_small_field_or_one_that_is_mostly_empty_stays_dense(plots, monkeypatch):
    assert not isinstance(jb.Design.from_formula(FORMULA, plots, **OPTIONS)._model.plan.random, WholeGridsPlan)
    monkeypatch.setattr(choice, "MOST_DENSE_FIELD", 50)
    plots.loc[plots["col"] == 6, "col"] = 30
    assert not isinstance(jb.Design.from_formula(FORMULA, plots, **OPTIONS)._model.plan.random, WholeGridsPlan)
