import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle, trials

DATA = oracle.unbalanced_trial(12)
X, Y = oracle.fixed_columns(DATA), DATA["y"].to_numpy()
FORMULA = "y ~ gen + x + (1|a) + (1|b)"
COMPONENTS = [oracle.same(DATA, "a"), oracle.same(DATA, "b"), np.diag(1 / DATA["w"])]
OATS = "yield ~ Variety * N + x + (1|Block/Variety)"


@pytest.fixture(scope="module", params=["dense", "bordered"])
def fit(request):
    return jb.fit(FORMULA, DATA, weights="w", algebra=request.param)


@pytest.fixture(scope="module")
def one_way():
    data = trials.r_data("lme4", "Dyestuff")
    within = data.groupby("Batch")["Yield"].var().mean()
    return jb.fit("Yield ~ 1 + (1|Batch)", data), 5 * data.groupby("Batch")["Yield"].mean().var(), within


def test_predictions_errors_and_residuals(fit):
    V, Z, variance = np.tensordot(fit.variances, COMPONENTS, 1), oracle.indicators(DATA, "a"), fit.variances["a"]
    P, R = oracle.projector(V, X), fit.variances["residual"] * COMPONENTS[-1]
    errors, blups = variance * np.eye(8) - variance**2 * Z.T @ P @ Z, fit.blups("a")
    assert_allclose(blups["estimate"], variance * Z.T @ P @ Y, atol=1e-10)
    assert_allclose(blups[["pev", "reliability"]].T, [errors.diagonal(), 1 - errors.diagonal() / variance], atol=1e-10)
    assert_allclose(fit.pev("a"), errors, atol=1e-10)
    assert_allclose(fit.residuals, R @ P @ Y, atol=1e-10)
    assert_allclose(fit.marginal_residuals, V @ P @ Y, atol=1e-10)
    assert_allclose(fit.studentized_residuals, R @ P @ Y / np.sqrt(np.diag(R @ P @ R)), atol=1e-9)


def test_standard_errors_and_the_delta_method(fit):
    covariance = np.linalg.inv(oracle.derivatives(np.tensordot(fit.variances, COMPONENTS, 1), COMPONENTS, X, Y)[1])
    assert_allclose(fit.components["std_error"], np.sqrt(covariance.diagonal()), rtol=1e-8)
    slope = oracle.differences(lambda v: np.log(v[0] / v.sum()), fit.variances)
    found = fit.delta(lambda v: {"share": jnp.log(v["a"] / sum(v.values()))})
    assert found.loc["share", "std_error"] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=1e-6)
    wald = fit.confint("a", method="wald", level=0.9)
    assert (wald["upper"] - wald["estimate"]).item() == pytest.approx(1.6448536 * np.sqrt(covariance[0, 0]))
    with pytest.raises(jb.JaxblockError, match=r"jax\.numpy"):
        fit.delta(lambda v: np.log(v["a"]))


def test_the_profile_is_of_the_restricted_likelihood(fit):
    upper = fit.confint("a")["upper"].item()

    def loss(others):
        return -oracle.loglik(np.tensordot([upper, *others], COMPONENTS, 1), X, Y)

    held = scipy.optimize.minimize(loss, fit.variances[1:], bounds=[(0, None), (0.01, None)], tol=1e-13)
    assert 2 * (fit.loglik + held.fun) == pytest.approx(scipy.stats.chi2.ppf(0.95, 1), abs=1e-6)
    assert fit.profile("a", [upper])["loglik"].item() == pytest.approx(-held.fun, abs=1e-6)


def test_profile_intervals_and_criteria_as_lme4():
    fit = jb.fit(OATS, trials.unbalanced_oats(), method="ml")
    limits = fit.confint()[["lower", "upper"]]
    assert list(limits.index[3:]) == ["Block/residual", "Block:Variety/residual"]
    assert_allclose(limits[:3].to_numpy().ravel()[1:], [775.132535, 0, 241.837646, 102.5103844, 245.686900], rtol=2e-4)
    # lme4 interpolates 30.88 for the first limit, with a warning from its optimiser. The oracle is asked instead.
    data = trials.unbalanced_oats()
    components = [oracle.same(data, "Block"), oracle.same(data, "Block", "Variety"), np.eye(64)]
    columns = np.column_stack([oracle.indicators(data, "Variety", "N"), data["x"]])

    def loss(others):
        V = np.tensordot([limits.iloc[0, 0], *others], components, 1)
        return -oracle.loglik(V, columns, data["yield"].to_numpy(), restricted=False)

    held = scipy.optimize.minimize(loss, fit.variances[1:], method="Nelder-Mead", tol=1e-9)
    assert 2 * (fit.loglik + held.fun) == pytest.approx(scipy.stats.chi2.ppf(0.95, 1), abs=1e-6)
    assert_allclose([fit.aic, fit.bic], [561.504551, 596.046680], atol=1e-6)


def test_intervals_for_a_ratio_in_the_one_way_layout(one_way):
    fit, between, within = one_way

    def loglik(ratio):
        spread = 1 + 5 * ratio
        return -(5 * np.log(spread) + 29 * np.log(5 * between / spread + 24 * within)) / 2

    estimate, *limits = fit.confint("Batch/residual").iloc[0]
    assert_allclose(2 * (loglik(estimate) - loglik(np.array(limits))), scipy.stats.chi2.ppf(0.95, 1), rtol=1e-7)
    curve = fit.profile("Batch/residual")
    assert_allclose(curve["loglik"] - fit.loglik, loglik(curve["Batch/residual"]) - loglik(estimate), atol=1e-8)
    bootstrap = fit.confint("Batch/residual", method="bootstrap", level=0.8, replicates=4096).iloc[0]
    reached = scipy.stats.f.cdf((1 + 5 * bootstrap[["lower", "upper"]]) * within / between, 5, 24)
    assert_allclose(reached, [0.1, 0.9], atol=4 * np.sqrt(0.09 / 4096))
    assert (bootstrap["replicates"], bootstrap["failed"]) == (4096, 0)


def test_the_simulated_p_value_is_that_of_the_exact_f_test(one_way):
    fit, between, within = one_way
    test = fit.lrt("Batch", replicates=30_000)
    assert test["p_value"] == pytest.approx(scipy.stats.chi2.sf(test["statistic"], 1) / 2)
    assert abs(test["p_simulated"] - scipy.stats.f.sf(between / within, 5, 24)) < 3.5 * test["p_simulated_error"]


def test_likelihood_ratios_as_lmertest():
    data = trials.unbalanced_oats()
    fit, smaller = jb.fit(OATS, data), jb.fit("yield ~ 0 + N:Variety + x + (1|Block)", data)
    assert_allclose(fit.lrt("Block")[["statistic", "p_value"]], [5.163639, 0.023065 / 2], atol=1e-6)
    assert_allclose(smaller.lrt(fit)[["statistic", "df", "p_value"]], [1.778817, 1, 0.182295 / 2], atol=1e-6)
    zero = jb.fit("Yield ~ 1 + (1|Batch)", trials.r_data("lme4", "Dyestuff2")).lrt("Batch")
    assert (zero["statistic"], zero["p_value"]) == (0, 1)


def test_which_fits_can_be_compared():
    data = trials.oats()
    formulas = ["yield ~ N + Variety + (1|Block)", "yield ~ N + (1|Block)", "yield ~ x + (1|Block)"]
    with pytest.raises(jb.JaxblockError, match="REML fits with different fixed effects"):
        jb.fit(formulas[0], data).lrt(jb.fit(formulas[1], data))
    full, nested, other = (jb.fit(formula, data, method="ml") for formula in formulas)
    assert full.lrt(nested)["p_value"] == pytest.approx(scipy.stats.chi2.sf(2 * (full.loglik - nested.loglik), 2))
    with pytest.raises(jb.JaxblockError, match="special case"):
        full.lrt(other)
    with pytest.raises(jb.JaxblockError, match="the same plots"):
        full.lrt(jb.fit(formulas[1], data[1:], method="ml"))


def test_heritability_as_asreml():
    data = trials.shared("john.alpha")
    fit = jb.fit("yield ~ rep + (1|gen) + (1|rep:block)", data)
    errors = fit.pev("gen").to_numpy()
    assert fit.variances["gen"] == pytest.approx(0.142902, abs=1e-6)
    assert 2 * (errors.trace() - errors.sum() / 24) / 23 == pytest.approx(0.05455038, rel=2e-5)
    assert_allclose([fit.heritability("gen"), fit.heritability("gen", "piepho")], [0.809, 0.803], atol=5e-4)
    fixed = jb.fit("yield ~ rep + gen + (1|rep:block)", data)
    assert fixed.sed("gen", ddf="asymptotic").mean_variance == pytest.approx(0.07010875, rel=1e-6)
    random = jb.fit("yield ~ rep + (1|gen) + (1|rep:block)", data)
    assert fixed.heritability("gen") == pytest.approx(random.heritability("gen"), rel=1e-6)


@pytest.mark.parametrize("kind", ["cullis", "piepho", "standard"])
def test_all_heritabilities_agree_in_a_balanced_series(kind):
    fit = jb.fit("yield ~ N + Block + (1|Variety) + (1|Variety:Block)", trials.oats())
    genetic, interaction, residual = fit.variances
    assert fit.heritability("Variety", kind) == pytest.approx(genetic / (genetic + interaction / 6 + residual / 24))


def test_predictions_for_new_rows():
    fit = jb.fit(
        "y ~ gen + poly(x, 2) + (1|a) + (0 + x|b:site)", DATA.assign(y=Y + DATA["x"] * DATA["b"].str[1].astype(int))
    )
    rows = DATA.iloc[[7, 3, 3, 40]].drop(columns="y")
    pd.testing.assert_series_equal(fit.predict(rows), fit.fitted[rows.index], check_names=False)
    pd.testing.assert_series_equal(fit.predict(rows, random=False), fit.predict(random=False)[rows.index])
    new = rows.assign(a="elsewhere", x=[0.5, np.nan, 1, 2])
    with pytest.warns(jb.JaxblockWarning, match="no a elsewhere"):
        found = fit.predict(new)
    pd.testing.assert_series_equal(found, fit.predict(new.drop(columns="a"), random="0+x|b:site"))
    pd.testing.assert_series_equal(found, fit.predict(new, unseen="zero"))
    assert found.isna().tolist() == [False, True, False, False]
    with pytest.raises(jb.JaxblockError, match="no a elsewhere"):
        fit.predict(new, unseen="error")
    with pytest.raises(jb.JaxblockError, match="'G9' was not in the trial"):
        fit.predict(rows.assign(gen="G9"))


def test_labels_stay_text_in_a_notebook():
    data = DATA.replace({"G1": "<script>alert(1)</script>"}).rename(columns={"a": "<b>"})
    fit = jb.fit("y ~ 0 + gen + (1|`<b>`)", data)
    assert (
        "<script>" not in fit._repr_html_() and "<b>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()
    )
    assert "gen[<script>alert(1)</script>]" in str(fit)


def test_a_profile_below_zero_lets_the_residual_variance_grow():
    """Simulated, with no block effects. The closed form is that of the balanced one-way layout."""
    data = pd.DataFrame({"block": np.arange(24) // 4, "y": np.random.default_rng(5).normal(size=24)})
    means = data.groupby("block")["y"].transform("mean")
    between, within = ((means - data["y"].mean()) ** 2).sum(), ((data["y"] - means) ** 2).sum()
    fit = jb.fit("y ~ (1|block)", data, negative=True)

    def profile(block):
        def loss(log_stratum):
            stratum, residual = np.exp(log_stratum), np.exp(log_stratum) - 4 * block
            return (5 * log_stratum + between / stratum + 18 * np.log(residual) + within / residual) / 2

        return -scipy.optimize.minimize_scalar(loss, bounds=(-9, 5), options={"xatol": 1e-10}).fun - 11.5 * np.log(
            2 * np.pi
        )

    lower = fit.confint("block")["lower"].item()
    assert lower < -fit.variances["residual"] / 4
    assert_allclose(2 * (fit.loglik - profile(lower)), scipy.stats.chi2.ppf(0.95, 1), rtol=1e-6)
    assert_allclose(fit.profile("block", [-2.0])["loglik"], profile(-2.0))
