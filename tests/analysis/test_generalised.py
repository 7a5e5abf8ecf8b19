"""What can be asked of a generalised fit. Most tests share one simulated trial, and so its compiled programs."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxblock as jb
from jaxblock.cli import main
from tests import generalised_oracle as oracle
from tests.agreement.test_generalised import CASES, DATA, TRIALS, X

BINOMIAL, POISSON = CASES["binomial"], "y ~ gen + offset(log(n)) + (1|a)"
Y, Z, CODES = BINOMIAL.y, BINOMIAL.model.Z, pd.Categorical(DATA["a"]).codes


def fitted(y=Y, formula=BINOMIAL.formula, family="binomial", **options):
    return jb.fit(formula, DATA.assign(y=y), family=family, **options)


def test_quadrature_is_the_integral_and_laplace_is_near_it():
    fit = fitted(quadrature=15)
    point = np.r_[fit.variances["a"], fit.means("gen")["estimate"]]
    laplace = oracle.Laplace("binomial", "logit", Y, X, TRIALS)
    gradient, hessian = oracle.gradient_and_hessian(lambda x: laplace.exact(CODES, x[0], [], x[1:]), point, 1e-3)
    assert_allclose(fit.loglik, laplace.exact(CODES, point[0], [], point[1:]), atol=1e-8)
    assert np.abs(gradient).max() < 1e-4
    assert_allclose(fit.means("gen")["std_error"] ** 2, np.linalg.inv(-hessian).diagonal()[1:], rtol=1e-4)
    assert 1e-4 < abs(fit.loglik - fitted().loglik) < 0.1


def test_reml_integrates_over_the_fixed_effects():
    fit, laplace = fitted(method="reml"), oracle.Laplace("binomial", "logit", Y, X, TRIALS)
    variance = fit.variances.to_numpy()
    gradient, hessian = oracle.gradient_and_hessian(lambda v: laplace.at_mode(Z * v**0.5, [])[0], variance)
    value, mode, _ = laplace.at_mode(Z * variance**0.5, [])
    assert_allclose([fit.loglik, *fit.means("gen")["estimate"]], [value, *mode[-3:]], atol=1e-6)
    assert abs(gradient[0]) < 1e-3 and variance > fitted().variances["a"]
    assert_allclose(fit.components["std_error"], (-hessian[0]) ** -0.5, rtol=1e-3)


def test_every_way_to_write_a_binomial_response_is_one_model():
    counts, shares = fitted(), fitted(formula="y / n ~ gen + (1|a)", weights="n")
    assert_allclose([shares.loglik, *shares.params], [counts.loglik, *counts.params])
    records = DATA.loc[DATA.index.repeat(TRIALS)].assign(y=np.repeat(Y, TRIALS))
    records["state"] = np.where(records.groupby(level=0).cumcount() < records["y"], "sick", "healthy")
    labelled = jb.fit("state ~ gen + (1|a)", records, family="binomial")
    assert_allclose(labelled.params, counts.params, atol=1e-6)
    assert_allclose(labelled.loglik + np.log(special.comb(TRIALS, Y)).sum(), counts.loglik)
    assert "A success is sick" in repr(labelled)


def test_means_pairs_and_predictions_on_the_scale_of_the_response():
    fit = fitted()
    link, response = fit.means("gen"), fit.means("gen", scale="response", letters=True)
    for column in ("estimate", "lower", "upper"):
        assert_allclose(response[column], special.expit(link[column]))
    assert_allclose(response["std_error"], link["std_error"] * response["estimate"] * (1 - response["estimate"]))
    assert response["letters"].str.len().min() >= 1 and np.isinf(link["df"]).all()
    odds, differences = fit.pairs("gen", scale="response"), fit.pairs("gen")
    assert_allclose(odds[["estimate", "lower"]], np.exp(differences[["estimate", "lower"]]))
    assert odds["p_value"].equals(differences["p_value"]) and set(odds["note"]) == {"odds ratio"}
    eta = X @ link["estimate"] + Z @ fit.blups("a")["estimate"]
    assert_allclose(fit.predict(DATA), eta)
    assert_allclose(fit.fitted, special.expit(eta))
    assert_allclose(fit.residuals, Y / TRIALS - fit.fitted)
    assert_allclose(fit.pearson_residuals, fit.residuals * np.sqrt(TRIALS / fit.fitted / (1 - fit.fitted)))


def test_a_mean_score_and_its_error_allow_for_the_thresholds():
    case = CASES["ordinal"]
    fit = jb.fit(case.formula, DATA.assign(y=case.y), **case.options)
    laplace, point = oracle.Laplace("ordinal", "logit", case.y, X), np.r_[fit.parameters, fit.means("gen")["estimate"]]
    hessian = oracle.gradient_and_hessian(lambda x: laplace.at_mode(Z * x[0] ** 0.5, x[1:3], x[3:])[0], point)[1]

    def scores(point):
        return np.diff(oracle.cumulative("logit", point[3:], point[1:3])) @ np.arange(1, 5)

    slopes = np.array([scores(point + each) - scores(point - each) for each in 1e-5 * np.eye(6)]).T / 2e-5
    covariance, means = slopes @ np.linalg.inv(-hessian) @ slopes.T, fit.means("gen", scale="response")
    assert_allclose(means[["estimate", "std_error"]].T, [scores(point), np.sqrt(covariance.diagonal())], rtol=1e-3)
    first = fit.pairs("gen", scale="response").iloc[0]
    assert_allclose(first["std_error"] ** 2, [1, -1, 0] @ covariance @ [1, -1, 0], rtol=1e-3)
    assert list(fit.thresholds.index) == ["1|2", "2|3", "3|4"] and abs(fit.thresholds.sum()) < 1e-12


@pytest.mark.parametrize(
    ("response", "inverse"),
    [("log(y)", np.exp), ("sqrt(y + 0.5)", lambda x: x**2 - 0.5), ("log10(y)", lambda x: 10**x), ("y", lambda x: x)],
)
def test_a_gaussian_fit_is_transformed_back(response, inverse):
    fit = fitted(Y + 1, f"{response} ~ gen + (1|a)", family=None)
    link, back = fit.means("gen"), fit.means("gen", scale="response")
    assert_allclose(back[["estimate", "upper"]], inverse(link[["estimate", "upper"]]))
    slopes = (inverse(link["estimate"] + 1e-6) - inverse(link["estimate"] - 1e-6)) / 2e-6
    assert_allclose(back["std_error"], slopes * link["std_error"], rtol=1e-6)


def test_wald_and_likelihood_ratio_tests_and_intervals():
    fit, constant = fitted(), fitted(formula="cbind(y, n - y) ~ 1 + (1|a)")
    wald = fit.coef.iloc[1:] @ np.linalg.solve(fit.vcov.iloc[1:, 1:], fit.coef.iloc[1:])
    assert_allclose(fit.anova().loc["gen", ["F", "p_value"]].to_numpy(float), [wald / 2, stats.chi2.sf(wald, 2)])
    statistic = 2 * (fit.loglik - constant.loglik)
    assert_allclose(fit.anova(test="lrt").loc["gen"].tolist(), [2, statistic, stats.chi2.sf(statistic, 2)], rtol=1e-7)
    assert_allclose(fit.lrt(constant)["statistic"], statistic)
    pooled = (X.T @ Y / (X.T @ TRIALS)) @ X.T
    assert_allclose(fit.lrt("a")["statistic"], 2 * (fit.loglik - stats.binom.logpmf(Y, TRIALS, pooled).sum()))
    for limit in fit.confint().loc["a", ["lower", "upper"]]:
        assert_allclose(2 * (fit.loglik - fitted(hold={"a": limit}).loglik), stats.chi2.ppf(0.95, 1), rtol=1e-6)


def test_an_offset_is_an_exposure_and_overdispersion_is_noted_with_its_remedies():
    y = CASES["negative binomial"].y * 6
    poisson, wider = fitted(y, POISSON, "poisson"), fitted(y, POISSON, "nbinom2")
    unit, ten = (poisson.means("gen", scale="response", at=at)["estimate"] for at in (None, {"n": 10}))
    assert_allclose([unit[0], *ten], [np.exp(poisson.coef.iloc[0]), *(10 * unit)])
    found = poisson.overdispersion()
    assert_allclose(found[["chi_square", "df"]], [((y - poisson.fitted) ** 2 / poisson.fitted).sum(), 68])
    assert 'family="negative_binomial"' in repr(poisson) and "Overdispersion" not in repr(fitted())
    test = poisson.lrt(wider)
    assert_allclose(test["p_value"], stats.chi2.sf(test["statistic"], 1) / 2)
    uniform = [stats.kstest(each.quantile_residuals(), "uniform").statistic for each in (wider, poisson)]
    assert uniform[0] < 0.15 < uniform[1]
    assert jb.plots.residuals(wider)[0].get_ylabel() == "quantile residual"


def test_counts_that_are_not_overdispersed_end_at_the_poisson_limit():
    y = np.round(TRIALS * np.exp(Z @ np.linspace(-1, 1, 12)))
    poisson, wider = fitted(y, POISSON, "poisson"), fitted(y, POISSON, "negative_binomial")
    assert wider.status == jb.Status.BOUNDARY and wider.components.loc["dispersion", "note"] == "at its bound"
    assert_allclose(wider.means("gen").iloc[:, 1:3], poisson.means("gen").iloc[:, 1:3], atol=1e-5)


SEPARATED = np.where(DATA["gen"] == "G0", 0, Y)


def test_a_separated_level_is_named_and_spoils_no_other():
    with pytest.warns(jb.JaxblockWarning, match="the lowest possible in gen G0"):
        fit = fitted(SEPARATED)
    without = jb.fit(BINOMIAL.formula, DATA.assign(y=Y)[DATA["gen"] != "G0"], family="binomial")
    means = fit.means("gen", scale="response")
    assert fit.converged and means["estimate"][0] == 0 and "separated" in means["note"][0]
    assert_allclose(means.iloc[1:, 1:3], without.means("gen", scale="response").iloc[:, 1:3], rtol=1e-5)
    assert_allclose(fit.loglik, without.loglik)
    assert fit.pairs("gen")["estimate"].isna().tolist() == [True, True, False]
    assert fit.anova()["num_df"].item() == 1 and fit.anova(test="lrt")["p_value"].item() < 1e-20
    assert (fit.fitted[DATA["gen"] == "G0"] == 0).all() and fit.predict(DATA.head(9)).min() == -np.inf
    assert not fit.simulate(5)[:, DATA["gen"] == "G0"].any()


def test_rows_of_a_batch_spoil_no_other():
    Ys = np.array([Y, SEPARATED, 0 * Y, Y + 0.5, np.nan * Y, TRIALS + 1])
    batch = jb.fit_batch(fitted().design, Ys, means="gen", blups="a")
    assert [str(jb.Status(each)) for each in batch.status] == [
        *("converged", "boundary", "exact fit", "not finite", "no data", "not finite")
    ]
    with warnings.catch_warnings(action="ignore"):
        for row in (0, 1):
            means = fitted(Ys[row]).means("gen")
            assert_allclose([each[row] for each in batch.means["gen"][1:3]], means.iloc[:, 1:3].T, rtol=1e-5)
    assert np.isnan(batch.params[2:]).all() and np.isnan(batch.means["gen"].estimate[2:]).all()


@pytest.mark.slow
def test_simulated_responses_have_the_moments_of_the_model():
    for name, case in CASES.items():
        own, eta = list(case.own.values()), np.array([0.4])
        family = "ordinal(4)" if name == "ordinal" else case.family
        options = {"weights": [7]} if case.has_trials else {}
        design = jb.Design.from_codes(mask=[True], family=family, link=case.link, hold=case.own, **options)
        drawn = np.ravel(jb.simulate(jax.random.key(0), design, [*own, 0.4], 20_000))
        want = oracle.draw(case.family, case.link, np.repeat(eta, 20_000), 7, own, np.random.default_rng(0))
        assert stats.ks_2samp(drawn, want).statistic < 0.02, name


def test_separation_by_a_covariate_and_few_records_are_warned_of():
    with pytest.warns(jb.JaxblockWarning, match="predict .* responses with certainty"):
        assert jb.fit("y ~ x", DATA.assign(y=1 * (DATA["x"] > 1)), family="binomial").loglik > -1e-6
    with pytest.warns(jb.JaxblockWarning, match="No plot is left"):
        fit = jb.fit("y ~ x + (1|a)", DATA.assign(y=1 * (DATA["x"] > 1)), family="binomial")
    assert fit.coef.isna().all() and np.isnan(fit.anova()["F"]).all() and "certainty" in str(fit)
    assert fit.anova(test="lrt")["p_value"].item() < 1e-6
    pairs = DATA.assign(y=1 * (Y > TRIALS / 2), a=np.arange(72) // 2)
    with pytest.warns(jb.JaxblockWarning, match="only one or two 0/1 records.*quadrature=25"):
        jb.fit("y ~ 1 + (1|a)", pairs, family="binomial")


def test_an_unscaled_covariate_and_a_term_for_each_plot():
    formula, data = "cbind(y, n - y) ~ x + (1|plot)", DATA.assign(y=Y, plot=range(72))
    plain, unscaled = (jb.fit(formula, data.assign(x=x), family="binomial") for x in (DATA["x"], 1e9 + 1e7 * DATA["x"]))
    assert plain.status == unscaled.status == jb.Status.CONVERGED
    assert_allclose([unscaled.loglik, unscaled.anova()["F"].item()], [plain.loglik, plain.anova()["F"].item()], 1e-6)


@pytest.mark.parametrize(
    ("response", "y", "options", "message"),
    [
        ("y", Y + 0.5, {"family": "poisson"}, r"in data row 1, and the poisson family needs a whole number.*offset"),
        ("y", Y + 2, {"weights": "n"}, r"data row 1, and a proportion is due.*cbind\(y, n - y\)"),
        ("y", Y + 2, {}, "0 or 1 is due"),
        ("y", Y * 0 + 0.3, {}, "a proportion with no total"),
        ("y", Y * 0 + 0.3, {"weights": "n"}, "no whole number out of 4"),
        ("y", Y * 0, {"weights": "w"}, "its numbers of trials"),
        ("cbind(y, n - y)", TRIALS + 1, {}, "n - y is -1 in data row 1"),
        ("cbind(y, n)", Y, {"family": "poisson"}, "successes, failures"),
        ("y", np.r_[0.5, 1, [0.2] * 70], {"family": "beta"}, "is 1 in data row 2.*beta_binomial"),
        ("y", Y + 2, {"family": "beta"}, r"I\(y / 100\)"),
        ("y", np.r_[0, Y[1:] + 1], {"family": "Gamma"}, "is 0 in data row 1.*make it missing"),
        ("y", ["low", "mid", "high"] * 24, {"family": "ordinal"}, "whose order is unknown"),
        ("y", ["low", "mid", "high"] * 24, {}, "needs two"),
        ("y", Y + 0.5, {"family": "ordinal(3)"}, "needs one of its scores"),
        ("y", 0 * Y, {"family": "poisson"}, "one end of its range"),
        ("y", Y, {"family": "poison"}, "Did you mean 'poisson'"),
        ("y", Y, {"family": "poisson", "link": "logit"}, "no link 'logit'"),
        ("y", Y, {"family": None, "link": "logit"}, "Gaussian response has no link"),
        ("y", Y, {"family": None, "quadrature": 5}, "Gaussian likelihood is exact"),
        ("y", Y, {"family": "poisson", "quadrature": 5, "method": "reml"}, 'quadrature needs method="ml"'),
        ("y", Y, {"family": "poisson", "quadrature": 5, "covariance": {"a": "ar1"}}, "one random term|number"),
        ("y", Y, {"family": "poisson", "residual": "ar1(row)"}, "no residual to give a structure"),
        ("y", Y, {"family": "poisson", "method": "minque"}, "needs a Gaussian model"),
        ("y", Y, {"family": "poisson", "negative": True}, "negative variance"),
        ("y", Y, {"family": "poisson", "algebra": "dense"}, "bordered"),
    ],
)
def test_bad_input_is_refused_with_its_row_and_a_remedy(response, y, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        fitted(y, f"{response} ~ gen + (1|a)", **options)


def test_what_does_not_apply_is_refused_with_the_reason():
    fit = fitted()
    for ask, message in [
        (lambda: fit.means("gen", ddf="kenward-roger"), "rest on Gaussian errors"),
        (lambda: fit.outliers(), "quantile_residuals"),
        (lambda: fit.heritability("a", "standard"), "needs Gaussian residuals"),
        (lambda: jb.reml_loglik(fit.params, fit.design, Y), "Use jb.loglik"),
        (lambda: fit.lrt(fitted(formula="y ~ gen + (1|a)", family=None, method="ml")), "density and the other a prob"),
        (lambda: fitted(np.pi * Y, "sin(y) ~ gen", None).means("gen", scale="response"), "cannot be transformed back"),
        (lambda: fitted(formula="cbind(y, n - y) ~ a + (1|a)"), "fixed effects absorb"),
    ]:
        with pytest.raises(jb.JaxblockError, match=message):
            ask()


def test_the_command_and_its_report(tmp_path, capsys):
    DATA.assign(y=Y).to_csv(tmp_path / "trial.csv", index=False)
    command = ["fit", str(tmp_path / "trial.csv"), BINOMIAL.formula, "--family", "binomial", "--link", "logit"]
    assert main([*command, "--means", "gen", "--scale", "response", "--json", "-o", str(tmp_path / "report.html")]) == 0
    (result,), want = json.loads(capsys.readouterr().out)["results"], fitted().means("gen", scale="response")
    assert_allclose([row["estimate"] for row in result["tables"]["means"]], want["estimate"])
    page = (tmp_path / "report.html").read_text()
    assert result["summary"]["family"] == "binomial" and "Quantile residuals" in page and "binomial" in page
