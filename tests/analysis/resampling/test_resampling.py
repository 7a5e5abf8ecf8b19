import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxblock as jb
from tests.trials import r_data, shared


def test_the_bootstrap_test_of_cochrans_trial():
    fit = jb.fit("yield ~ gen + (1|loc)", shared("cochran.bib"), method="ml")
    found = fit.anova(test="bootstrap", replicates=4000).loc["gen"]
    assert fit.anova(test="lrt").loc["gen", "p_value"] == pytest.approx(0.041, abs=5e-4)
    assert found["chi_square"] == pytest.approx(21.73, abs=5e-3) and found["failed"] == 0
    assert found["p_value"] == pytest.approx(0.129, abs=3 * found["mc_error"]) and found["mc_error"] < 0.006


def test_the_bootstrap_test_of_a_family_is_near_chi_square_in_a_large_trial():
    data = r_data("lme4", "cbpp").assign(x=lambda d: np.sin(np.arange(56) ** 2))
    fit = jb.fit("cbind(incidence, size - incidence) ~ x + (1|herd)", data, family="binomial")
    ratio, found = fit.anova(test="lrt").loc["x"], fit.anova(test="bootstrap", replicates=1000).loc["x"]
    assert found["chi_square"] == ratio["chi_square"] and found["p_value"] == pytest.approx(ratio["p_value"], abs=0.05)


def blocks(treatments, count, seed):
    rng = np.random.default_rng(seed)
    block, gen = np.divmod(np.arange(treatments * count), treatments)
    y = 3 * rng.normal(size=count)[block] + 0.5 * gen + rng.normal(size=len(gen))
    return pd.DataFrame({"block": block, "gen": np.array(list("ABCDE"))[gen], "y": y})


def test_the_randomisation_test_is_that_of_every_permutation():
    data = blocks(3, 4, 3)
    table = data["y"].to_numpy().reshape(4, 3)
    orders = itertools.product(itertools.permutations(range(3)), repeat=4)
    spread = np.array([np.take_along_axis(table, np.array(each), 1).sum(0).var() for each in orders])
    found = jb.fit("y ~ gen + (1|block)", data).anova(test="randomisation", within="block").loc["gen"]
    assert found["p_value"] == pytest.approx(np.mean(spread >= spread[0] - 1e-9), abs=3 * found["mc_error"])


def test_bootstrap_intervals_have_the_exact_distributions_of_complete_blocks():
    fit = jb.fit("y ~ gen + (1|block)", blocks(5, 6, 1))
    found = fit.bootstrap(["gen", "coef", "residual"], replicates=4000)
    error = fit.means("gen")["std_error"][0]
    limits = found.loc["gen[A]", ["lower", "upper"]] - fit.means("gen")["estimate"][0]
    np.testing.assert_allclose(limits, [-1.96 * error, 1.96 * error], rtol=0.07)
    assert found["std_error"].iloc[6] == pytest.approx(fit.vcov.iloc[1, 1] ** 0.5, rel=0.04)
    expected = fit.variances["residual"] * stats.chi2.ppf([0.025, 0.975], 20) / 20
    np.testing.assert_allclose(found.loc["residual", ["lower", "upper"]], expected, rtol=0.05)


def test_the_interval_of_a_heritability_is_that_of_its_f_ratio():
    fit = jb.fit("y ~ C(block) + (1|gen)", blocks(5, 6, 1).assign(y=lambda d: d["y"] + 3 * (d["gen"] == "A")))
    found = fit.bootstrap("heritability(gen)", level=0.8, replicates=4000).iloc[0]
    expected = 1 - (1 - fit.heritability("gen")) / stats.f.ppf([0.1, 0.9], 4, 20)
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], [fit.heritability("gen"), *expected], atol=0.03)


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda fit: fit.anova(test="randomisation", within="blok"), "blok"),
        (lambda fit: fit.anova(within="block"), "no effect"),
        (lambda fit: fit.anova(replicates=100), "no effect"),
        (lambda fit: fit.bootstrap("gne"), "gen"),
    ],
)
def test_refusals(ask, said):
    with pytest.raises(jb.JaxblockError, match=said):
        ask(jb.fit("y ~ gen + (1|block)", blocks(5, 6, 1)))
