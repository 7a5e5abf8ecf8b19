"""Animal models against ASReml-R 4 (the Wild Animal Modelling tutorial) and BLUPF90 (Masuda's tutorial)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import trials

pytestmark = pytest.mark.skipif(not (trials.SHARED / "gryphon").exists(), reason="the data are not beside the checkout")
GRYPHON, BLUPF90 = trials.SHARED / "gryphon", trials.SHARED / "blupf90"
FULL = "sex + (1|animal) + (1|byear) + (1|mother)"


def gryphons(formula, file="gryphon.csv"):
    data = pd.read_csv(GRYPHON / file)
    factors = [name for name in ("sex",) if name in data]
    return jb.fit(formula, data, factors, pedigree={"animal": GRYPHON / "gryphonped.csv"})


def asreml_loglik(fit):
    return -(fit.reml_criterion - (fit.n_obs - fit.coef.notna().sum()) * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize(
    ("formula", "file", "loglik", "variances"),
    [
        ("bwt ~ (1|animal)", "gryphon.csv", -1247.183, [3.395398, 3.828602]),
        (f"bwt ~ {FULL}", "gryphon.csv", -1094.815, [2.29853, 0.88203, 1.11847, 1.62900]),
        (
            "laydate ~ factor(age) + (1|animal) + (1|ide(animal))",
            "gryphonRM.csv",
            -3340.679,
            [4.8761, 7.40098, 16.38019],
        ),
    ],
)
def test_one_trait(formula, file, loglik, variances):
    fit = gryphons(formula, file)
    assert fit.design.algebra == "sparse" and asreml_loglik(fit) == pytest.approx(loglik, abs=1e-3)
    assert_allclose(fit.variances, variances, rtol=3e-3)
    if len(variances) == 2:
        heritability = fit.genetic_parameters("animal").iloc[0]
        assert heritability["estimate"] == pytest.approx(0.47002, rel=3e-3)
        assert heritability["std_error"] == pytest.approx(0.07651, rel=3e-3)


@pytest.mark.parametrize(
    ("terms", "loglik", "genetic", "residual"),
    [
        ("(1|animal)", -2679.741, [3.368498, 2.460195, 12.346837], [3.849836, 3.312978, 17.645584]),
        (FULL, -2380.246, [1.98936, 3.31681, 10.22779], [1.84431, 4.01440, 12.48572]),
    ],
)
def test_two_traits(terms, loglik, genetic, residual):
    fit = gryphons(f"cbind(bwt, tarsus) ~ {terms}")
    assert asreml_loglik(fit) == pytest.approx(loglik, abs=1e-3)
    assert_allclose(fit.covariance("animal").to_numpy()[np.tril_indices(2)], genetic, rtol=3e-3)
    assert_allclose(fit.covariance("residual").to_numpy()[np.tril_indices(2)], residual, rtol=3e-3)


def test_a_diallel_as_asreml():
    data = trials.shared("lonnquist.maize")
    parents = ["M", "H", "G", "B", "K", "K2"]
    fit = jb.fit("yield ~ (1 | overlay(p1, p2))", data[data["p1"].isin(parents) & data["p2"].isin(parents)])
    assert_allclose(fit.variances, [3.865, 15.93], rtol=3e-3)
