"""Animal models against ASReml-R 4 (the Wild Animal Modelling tutorial) and BLUPF90 (Masuda's tutorial)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.model.relatives.pedigree import read_pedigree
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
        pytest.param(
            "(1|animal)",
            -2679.741,
            [3.368498, 2.460195, 12.346837],
            [3.849836, 3.312978, 17.645584],
            marks=pytest.mark.slow,
        ),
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


def blupf90(formula, file, **options):
    """Its fits ignore inbreeding."""
    names = ["animal", "sire", "dam", "weight", "x", "farm", "sex", "year", *"abcd"]
    data = pd.read_csv(BLUPF90 / file, sep=r"\s+", names=names).replace(dict.fromkeys("abcd", 0), np.nan)
    read = read_pedigree(BLUPF90 / "simped.txt")
    read = replace(read, structure=replace(read.structure, inbreeding=0 * read.structure.inbreeding))
    return jb.fit(formula, data, ["farm", "sex", "year"], pedigree={"animal": read}, **options)


def test_a_weighted_animal_model_as_blupf90():
    fit = blupf90("a ~ farm + sex + year + (1|animal)", "simdata.txt", weights="weight")
    assert_allclose(fit.variances, [38.538, 62.691], atol=1e-3)


@pytest.mark.slow
def test_four_traits_with_repeated_records_as_blupf90():
    fit = blupf90("cbind(a, b, c, d) ~ farm + sex + year + (1|animal) + (1|ide(animal))", "simdata_rep.txt")
    printed = {
        "residual": [45.124, 22.357, 44.210, 18.626, 22.690, 46.101, 13.762, 18.016, 22.795, 45.274],
        "animal": [41.967, 22.512, 17.489, 24.058, 19.738, 28.775, 26.907, 24.257, 34.741, 56.668],
        "ide(animal)": [15.546, 15.237, 40.937, 10.490, 19.562, 27.782, 1.4105, 6.4840, 4.5379, 2.4410],
    }
    assert fit.converged
    for name, triangle in printed.items():
        assert_allclose(fit.covariance(name).to_numpy()[np.tril_indices(4)], triangle, atol=2e-3)
