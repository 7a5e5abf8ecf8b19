import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

pytestmark = pytest.mark.quick
DATA, KEY = oracle.unbalanced_trial(3, plots=24), jax.random.key(0)


def test_the_covariance_is_that_of_the_model():
    labels = sorted(set(DATA["a"]))
    root = np.random.default_rng(0).normal(size=(8, 3)) / 2
    kinship = {"a": pd.DataFrame(root @ root.T, labels, labels)}
    design = jb.Design.from_formula(
        "~ 1 + (1|a) + (0 + x|b)", DATA, weights="w", kinship=kinship, residual="ar1(col):ar1(row)"
    )
    drawn = np.asarray(jb.simulate(KEY, design, [0.8, 0.3, 0.5, -0.4, 1.2], 40_000, mean=DATA["y"]))
    Z, units = oracle.indicators(DATA, "a") @ root, DATA["w"].to_numpy() ** -0.5
    lags = [np.abs(np.subtract.outer(*[DATA[name].to_numpy()] * 2)) for name in ("col", "row")]
    V = 0.8 * Z @ Z.T + 0.3 * oracle.same(DATA, "b") * np.outer(DATA["x"], DATA["x"])
    V += 1.2 * 0.5 ** lags[0] * (-0.4) ** lags[1] * np.outer(units, units)
    errors = np.sqrt((V**2 + np.outer(V.diagonal(), V.diagonal())) / len(drawn))
    assert np.abs((np.cov(drawn.T) - V) / errors).max() < 4.5
    assert np.abs((drawn.mean(0) - DATA["y"]) / np.sqrt(V.diagonal() / len(drawn))).max() < 4.5


def test_a_replicate_depends_only_on_its_number():
    design = jb.Design.from_formula("~ gen + (1|a)", DATA.assign(gen=DATA["gen"].mask(DATA.index == 3)))
    whole = jb.simulate(KEY, design, [1.0, 2.0], 5)
    assert_allclose(whole[3], jb.simulate(KEY, design, {"residual": 2.0, "a": 1.0}, first=3), atol=1e-6)
    assert np.isnan(whole).sum(0).tolist() == [5 * (row == 3) for row in range(24)]


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("t(5)", "t:5"),
        ("gamma(2)", "gamma:2"),
        ("lognormal(0.5)", "lognorm:0.5"),
        ("laplace", "laplace"),
        ("exponential", "expon"),
    ],
)
def test_other_distributions_are_standardised(name, reference):
    family, *shape = reference.split(":")
    law = getattr(scipy.stats, family)(*map(float, shape))
    design = jb.Design.from_formula("~ 1 + (1|a)", DATA)
    drawn = np.asarray(jb.simulate(KEY, design, [0.0, 4.0], 1000, distribution={"residual": name})).ravel()
    assert scipy.stats.kstest(drawn / 2 * law.std() + law.mean(), law.cdf).pvalue > 0.001


def test_it_can_be_differentiated_in_the_variances():
    design = jb.Design.from_formula("~ 1 + (1|a)", DATA)
    squares, slope = jax.value_and_grad(lambda s: (jb.simulate(KEY, design, s * np.array([1.0, 2.0])) ** 2).sum())(1.0)
    assert_allclose(slope, squares, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"params": [-1.0, 1.0]}, "cannot be simulated"),
        ({"distribution": "t(2)"}, "above 2"),
        ({"distribution": {"b": "normal"}}, "no term"),
        ({"mean": [1, 2]}, "mean has shape"),
        ({"size": 2.5}, "whole number"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.simulate(
            **{"key": KEY, "design": jb.Design.from_formula("~ 1 + (1|a)", DATA), "params": [1.0, 1.0]} | options
        )
