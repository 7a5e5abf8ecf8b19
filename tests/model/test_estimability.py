"""Aliased fixed effects, and variances that cannot be told apart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle, trials

DATA = oracle.unbalanced_trial(5)


@pytest.mark.parametrize("algebra", [None, "bordered"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ gen + (1|one)", "'one' has one level"),
        ("~ 0 + x + (1|one)", "'one' has one level"),
        ("~ gen + (1|a) + (1|plot)", "'residual' cannot be told apart from 'plot'"),
        ("~ gen + (1|a) + (1|b) + (1|twin)", "'twin' cannot be told apart from 'a':"),
        ("~ gen + (1|a:b) + (1|b:a)", "'b:a' cannot be told apart from 'a:b'"),
        ("~ gen + twin + (1|a)", "'a' cannot be estimated: the fixed effects absorb"),
        ("~ plot + (1|a)", "no degrees of freedom"),
    ],
)
def test_confounded_terms_are_named(formula, message, algebra):
    data = DATA.assign(one="all", plot=[f"p{i}" for i in range(len(DATA))], twin=DATA["a"].str.upper())
    with pytest.raises(jb.JaxblockError, match=message):
        jb.Design.from_formula(formula, data, algebra=algebra)


def test_a_single_contrast_cannot_give_two_variances():
    with pytest.raises(jb.JaxblockError, match="cannot be told apart"):
        jb.Design.from_codes({"gen": [0, 0, 1]}, {"block": [0, 1, 1]})


def test_aliased_columns_are_dropped_in_order():
    data = DATA.assign(z=3e6 * DATA["x"] - 5, u=DATA["gen"].str[1].astype(float) ** 0.5, copy=DATA["gen"].str.lower())
    plain, fit = jb.fit("y ~ gen + x + (1|a)", data), jb.fit("y ~ u + gen + x + z + copy + (1|a)", data)
    assert list(fit.coef.index[fit.coef.isna()]) == ["gen[T.G5]", "z", *(f"copy[T.g{i}]" for i in range(1, 6))]
    assert_allclose(fit.variances, plain.variances, rtol=1e-9)
    assert_allclose(fit.fitted, plain.fitted, rtol=1e-10)
    assert fit.vcov.isna().all().equals(fit.coef.isna()) and fit.vcov.isna().all(axis=1).equals(fit.coef.isna())
    X = np.column_stack([np.ones(len(data)), data["u"], oracle.indicators(data, "gen")[:, 1:5], data["x"]])
    V = np.tensordot(fit.variances, [oracle.same(data, "a"), np.eye(len(data))], 1)
    beta, covariance = oracle.gls(V, X, data["y"])
    assert_allclose(fit.coef.dropna(), beta, rtol=1e-8)
    assert_allclose(fit.vcov.dropna(how="all").dropna(axis=1), covariance, atol=1e-9)
    assert fit.reml_criterion == pytest.approx(-2 * fit.loglik + np.linalg.slogdet(X.T @ X)[1])


def test_an_empty_cell_as_in_lme4_and_emmeans():
    data = trials.unbalanced_oats().query("not (Variety == 'Victory' and N == '0.6')")
    fit = jb.fit("yield ~ Variety * N + (1|Block/Variety)", data)
    means, pairs = fit.means("Variety"), fit.pairs("Variety")
    assert fit.reml_criterion == pytest.approx(415.027261, abs=1e-6)
    assert_allclose(means["estimate"], [102.332200, 108.193792, np.nan], rtol=1e-7)
    assert_allclose(means["std_error"], [6.56004653, 6.61743431, np.nan], rtol=1e-5)
    assert means["note"].tolist() == ["", "", "not estimable: it involves a cell with no plots"]
    assert pairs["p_value"].isna().tolist() == [False, True, True]
    assert_allclose(
        fit.anova()[["F", "den_df"]], [[2.57622, 9.9957041], [24.03881, 33.9073916], [0.45070, 33.8545241]], rtol=2e-5
    )


def test_an_empty_first_cell_and_differences_that_it_does_not_touch():
    data = (
        trials.oats()
        .query("not (Variety == 'Golden Rain' and N == '0.0')")
        .assign(half=lambda d: np.where(d["x"] > 0, "p", "q"))
    )
    fit = jb.fit("yield ~ half + Variety * N + (1|Block)", data)
    assert fit.means("Variety")["estimate"].isna().tolist() == [True, False, False]
    assert fit.means("half")["estimate"].isna().all()
    assert fit.pairs("half")["estimate"].item() == pytest.approx(-fit.coef["half[T.q]"])


def test_a_design_connected_by_rows_and_by_columns_but_not_by_both():
    """Treatment C fills what A and B leave of two rows and two columns, so C is confounded with their sum."""
    grid = ["ABCC", "BACC", "DDAB", "DDBA"]
    data = pd.DataFrame(
        [(f"r{i}", f"c{j}", t) for i, line in enumerate(grid) for j, t in enumerate(line)],
        columns=["row", "col", "gen"],
    )
    data["y"] = np.random.default_rng(0).normal(size=16)
    pairs = jb.fit("y ~ gen + row + col", data).pairs("gen")
    assert pairs["estimate"].notna().tolist() == [True] + [False] * 5
    assert "confounded" in pairs["note"].iloc[-1]
    assert jb.fit("y ~ gen + (1|row) + (1|col)", data).pairs("gen")["estimate"].notna().all()


@pytest.mark.parametrize(
    "fixed",
    [
        "0 + Variety * N + x",
        "x + N:Variety + N + Variety",
        "C(Variety, contr.helmert) * C(N, contr.sum) + I(x / 1e6 + 1)",
    ],
)
def test_means_and_tests_depend_on_no_coding(fixed):
    data = trials.unbalanced_oats()
    first, second = (jb.fit(f"yield ~ {each} + (1|Block/Variety)", data) for each in ("Variety * N + x", fixed))
    for ddf in ("kenward-roger", "satterthwaite"):
        assert_allclose(second.anova(ddf).sort_values("F"), first.anova(ddf).sort_values("F"), rtol=1e-6)
        pd.testing.assert_frame_equal(second.means("N", ddf=ddf), first.means("N", ddf=ddf), rtol=1e-7)


def test_models_without_random_terms_or_without_fixed_ones():
    y, X = DATA["y"].to_numpy(), oracle.fixed_columns(DATA)
    beta, squares = np.linalg.lstsq(X, y)[:2]
    ordinary = jb.fit("y ~ gen + x", DATA)
    assert_allclose(ordinary.coef, beta)
    assert_allclose(ordinary.variances, squares / 41)
    assert_allclose(ordinary.anova()["den_df"], 41)
    fit = jb.fit("x ~ 0 + (1|a)", DATA)
    V = np.tensordot(fit.variances, [oracle.same(DATA, "a"), np.eye(48)], 1)
    assert fit.loglik == pytest.approx(oracle.loglik(V, np.zeros((48, 1)), DATA["x"])) and fit.coef.empty
    assert "residual" in str(fit)
