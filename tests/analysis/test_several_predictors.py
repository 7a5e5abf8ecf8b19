"""What follows a fit with several predictors: means, tests, predictions, power, and the refusals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxblock as jb
from tests.agreement.test_predictors import CASES, DATA, STUDENT
from tests.cli.conftest import run, trial  # noqa: F401
from tests.trials import r_data, shared


@functools.cache
def fitted(name, **changes):
    case = CASES[name]
    return jb.fit(case.formula, DATA.assign(y=case.y), **case.options | changes)


def test_means_of_a_hurdle_are_those_of_the_delta_method():
    fit = fitted("hurdle")

    def means(p):
        mean = jnp.exp(p["Intercept"] + jnp.arange(2) * p["gen[T.G1]"])
        of_zero = (p["dispersion"] / (p["dispersion"] + mean)) ** p["dispersion"]
        return jax.nn.sigmoid(-p["hurdle[Intercept]"] - jnp.arange(2) * p["hurdle[gen[T.G1]]"]) * mean / (1 - of_zero)

    figures = ["estimate", "std_error"]
    assert_allclose(fit.means("gen", scale="response")[figures], fit.delta(means), rtol=1e-8)
    assert_allclose(
        fit.pairs("gen", scale="response")[figures], fit.delta(lambda p: means(p)[0] / means(p)[1]), rtol=1e-8
    )
    predicted = fit.predict({"gen": ["G0", "G1"]}, False, scale="response", interval="confidence")
    assert_allclose(predicted[figures], fit.delta(means), rtol=1e-8)
    assert_allclose(fit.fitted, fit.predict(DATA, scale="response"))
    # The chance of a zero is a logistic regression of its own.
    shares = (pd.Series(CASES["hurdle"].y) == 0).groupby(DATA["gen"]).mean()
    expected = np.c_[shares, np.sqrt(shares * (1 - shares) / 36)]
    assert_allclose(fit.means("gen", of="hurdle", scale="response")[figures], expected, rtol=1e-5)
    errors = np.sqrt(np.diag(fit.vcov))
    assert_allclose(fit.anova()["F"][["gen", "hurdle[gen]"]], (fit.coef / errors).iloc[[1, 3]] ** 2)
    assert_allclose(fit.pairs("gen", of="hurdle")["estimate"], -fit.coef["hurdle[gen[T.G1]]"])


def test_likelihood_ratios_and_residuals():
    fit, plain = fitted("extra zeros"), fitted("extra zeros", zero=None)
    found = fit.lrt(plain)
    assert found["df"] == 1 and found["p_value"] == pytest.approx(stats.chi2.sf(2 * (fit.loglik - plain.loglik), 1) / 2)
    assert jb.compare([fit, plain])["aic"].tolist() == pytest.approx([8 - 2 * fit.loglik, 6 - 2 * plain.loglik])
    without = jb.fit("y ~ 1 + (1|a)", DATA.assign(y=CASES["extra zeros"].y), family="poisson", zero="~ 1")
    assert fit.anova(test="lrt").loc["gen", "chi_square"] == pytest.approx(2 * (fit.loglik - without.loglik), abs=1e-6)
    zero, mean = special.expit(fit.coef["zero[Intercept]"]), np.exp(fit.predict())
    variance = (1 - zero) * mean * (1 + zero * mean)
    assert_allclose(fit.pearson_residuals, (CASES["extra zeros"].y - (1 - zero) * mean) / np.sqrt(variance))
    assert stats.kstest(fit.quantile_residuals(), "uniform").pvalue > 0.01 and "Zero: ~ 1" in repr(fit)
    assert fit.predict(DATA.head(2), scale="response", interval="prediction")["lower"].tolist() == [0, 0]


def test_inflation_that_ends_at_zero_is_a_bound():
    y = np.random.default_rng(0).binomial(5, 0.45, 72)  # fewer zeros than a Poisson has
    with pytest.warns(jb.JaxblockWarning, match=r"zero\[Intercept\] has no finite estimate.*no extra zeros"):
        fit = jb.fit("y ~ gen + (1|a)", DATA.assign(y=y), family="poisson", zero="~ 1")
    plain = jb.fit("y ~ gen + (1|a)", DATA.assign(y=y), family="poisson")
    assert fit.status == jb.Status.BOUNDARY and np.isnan(fit.coef["zero[Intercept]"])
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
    columns = ["estimate", "std_error"]
    assert_allclose(*(each.means("gen", scale="response")[columns] for each in (fit, plain)), rtol=1e-5)


def test_the_mixture_of_hughes_grapes_has_its_higher_maximum():
    formula = "cbind(diseased, total - diseased) ~ trt + (1|block:trt:vine)"
    assert jb.fit(formula, shared("hughes.grapes"), family="binomial", zero="~ 1").loglik == pytest.approx(
        -356.16872, abs=1e-5
    )


def test_a_linear_curve_is_the_linear_model():
    data = DATA.assign(y=300 + 40 * CASES["correlated curve"].y)
    terms = {"level": "~ gen + (1|a)", "slope": "~ 1 + (1|a)"}
    joint = {("level:a", "slope:a"): "us"}
    curve = jb.fit(
        "y ~ level + slope * x", data, nonlinear=terms, covariance=joint, start={"level": 1, "slope": 1}, weights="w"
    )
    line = jb.fit("y ~ gen + x + (x|a)", data, method="ml", weights="w")
    assert curve.loglik == pytest.approx(line.loglik, abs=1e-7) and curve.aic == pytest.approx(line.aic)
    assert_allclose(curve.parameters, line.parameters, rtol=1e-4)
    assert_allclose(curve.fitted, line.fitted, rtol=1e-6)
    at = {"x": [0, 2]}
    for term, by in (("gen", "x"), ("x", "gen"), ("gen", None)):
        found, expected = (each.means(term, by, at=at) for each in (curve, line))
        pd.testing.assert_frame_equal(found.iloc[:, :-4], expected.iloc[:, :-4], rtol=1e-6, check_dtype=False)
    # A curve's fixed effects have the errors of the whole Hessian. What the random effects add to those is the same.
    tables = [
        [each.predict(data.head(6), random, interval="confidence") for random in (True, False)]
        for each in (curve, line)
    ]
    assert_allclose(*(whole["std_error"] ** 2 - fixed["std_error"] ** 2 for whole, fixed in tables), rtol=1e-4)
    found, expected = (each.predict(data.head(3), False, interval="prediction") for each in (curve, line))
    assert_allclose(found["std_error"], expected["std_error"], rtol=0.03)
    assert_allclose(curve.slopes(of="x")["estimate"], line.coef["x"], rtol=1e-6)
    assert_allclose(
        curve.means("a", at={"x": 0})["estimate"],
        line.predict(pd.DataFrame({"a": sorted(set(data["a"])), "gen": "G0", "x": 0})) + line.coef["gen[T.G1]"] / 2,
        rtol=1e-6,
    )


USUAL = {
    "linear_plateau": (lambda x, base, slope, join: base + slope * np.minimum(x, join), [2000, 30, 110]),
    "quadratic_plateau": (
        lambda x, base, top, join: top + (base - top) * np.maximum(1 - x / join, 0) ** 2,
        [2, 6, 170],
    ),
    "asymptotic": (lambda x, top, base, rate: top + (base - top) * np.exp(-np.exp(rate) * x), [0.03, 0.01, -4]),
    "logistic": (lambda x, top, middle, width: top * special.expit((x - middle) / width), [50, 90, -25]),
    "gompertz": (lambda x, top, middle, width: top * np.exp(-np.exp((middle - x) / width)), [700, 80, 35]),
    "log_logistic": (
        lambda x, base, limit, ed50, slope: limit + (base - limit) / (1 + (x / ed50) ** slope),
        [90, 5, 60, 2],
    ),
}


@pytest.mark.parametrize("name", USUAL)
def test_a_usual_curve_starts_itself_and_is_that_of_least_squares(name):
    function, truth = USUAL[name]
    dose = np.repeat([0.0, 20, 40, 80, 120, 160, 200, 260], 4)
    y = function(dose, *truth) + np.ptp(function(dose, *truth)) * np.random.default_rng(1).normal(0, 0.04, 32)
    names = function.__code__.co_varnames[1:]
    fit = jb.fit(f"y ~ {name}(N, {', '.join(names)})", {"y": y, "N": dose}, nonlinear=dict.fromkeys(names, "~ 1"))
    estimates, covariance = optimize.curve_fit(function, dose, y, truth, xtol=1e-13, ftol=1e-13)
    assert fit.converged and np.abs((fit.coef - estimates) / np.sqrt(np.diag(covariance))).max() < 1e-4
    found = fit.delta(lambda p: p[names[2]])
    assert found["std_error"].item() == pytest.approx(np.sqrt(covariance[2, 2] * (32 - len(names)) / 32), rel=0.1)


def test_the_picture_has_each_groups_curve():
    import matplotlib.figure

    fit = fitted("correlated curve")
    ax = jb.plots.curves(fit, ax=matplotlib.figure.Figure().subplots())
    along, drawn = ax.lines[1].get_data()
    assert_allclose(drawn, fit.predict({"x": along, "gen": ["G1"] * len(along)}, random=False))
    assert_allclose(ax.collections[1].get_offsets()[:, 1], CASES["correlated curve"].y[DATA["gen"] == "G1"])
    assert len(jb.plots.curves(fit, by="a", ax=matplotlib.figure.Figure().subplots()).lines) == 6


def censored(y, eta, scale, is_censored):
    norm = jax.scipy.stats.norm
    return jnp.where(is_censored, norm.logcdf(y, eta, scale), norm.logpdf(y, eta, scale))


def test_a_censored_response_is_tobins():
    latent = 300 + 20 * DATA["x"] + np.random.default_rng(2).normal(0, 30, 72)
    data = DATA.assign(y=np.maximum(latent, 300), below=1 * (latent < 300))
    fit = jb.fit("y ~ x", data, family=jb.Family(censored, {"scale": jb.Parameter(lower=0)}, columns="below"))

    def deviance(point):
        law = stats.norm(point[1] + point[2] * data["x"], point[0])
        return -np.where(data["below"], law.logcdf(data["y"]), law.logpdf(data["y"])).sum()

    best = optimize.minimize(deviance, [30, 300, 20], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11})
    assert_allclose([*fit.params, fit.loglik], [*best.x, -best.fun], rtol=1e-6)
    with pytest.raises(jb.JaxblockError, match="draw="):
        fit.simulate(2)


def test_a_changed_density_is_not_served_from_memory():
    tails = {"df": 3.0}
    family = jb.Family(lambda y, eta: jax.scipy.stats.t.logpdf(y, tails["df"], eta))
    y = CASES["student"].y
    for tails["df"] in (3.0, 9.0):
        fit = jb.fit("y ~ 1", {"y": y}, family=family)
        assert fit.loglik == pytest.approx(stats.t.logpdf(y, tails["df"], fit.coef.item()).sum())


def test_the_probability_of_each_score():
    data = r_data("MASS", "housing").assign(Sat=lambda d: pd.Categorical(d["Sat"], ["Low", "Medium", "High"], True))
    fit = jb.fit("Sat ~ Infl + Type + Cont", data, family="ordinal", weights="Freq")
    found = fit.predict(data.head(1), scale="probability")
    assert list(found) == ["Low", "Medium", "High"]
    assert_allclose(found.iloc[0], [0.3784485, 0.2876755, 0.3338760], atol=3e-6)  # of MASS's polr


def test_gradients_through_solve(x64):
    case = CASES["correlated curve"]
    design, direction = case.design(case.y), np.sin(np.arange(72.0))
    slopes = jax.jit(lambda y: jax.jvp(lambda each: jb.solve(design, each).params, (y,), (direction,)))
    above, below = (slopes(case.y + step * direction)[0] for step in (1e-3, -1e-3))
    assert_allclose(slopes(case.y)[1], (above - below) / 2e-3, rtol=2e-3, atol=1e-4)


def test_the_power_of_a_hurdle_is_that_of_two_proportions():
    truth = {"variances": {}, "mean": {"mean": 1}, "coefficients": {"hurdle[Intercept]": -1, "hurdle[gen[T.G1]]": 1.2}}
    found = jb.power("~ 1", DATA, **truth, family="poisson", hurdle="~ gen", replicates=600)
    zeros = np.random.default_rng(0).binomial(36, special.expit([-1, 0.2]), (100_000, 2)).clip(1, 35)
    z = np.diff(special.logit(zeros / 36)).ravel() / np.sqrt((1 / zeros + 1 / (36 - zeros)).sum(1))
    row = found.table.set_index("test").loc["hurdle[gen]"]
    assert (
        row["power"] == pytest.approx(np.mean(np.abs(z) > 1.96), abs=3 * row["mc_error"])
        and row["false_positive"] < 0.08
    )


@pytest.mark.slow
def test_a_search_from_the_pilot_of_a_curve():
    pilot = fitted("correlated curve")
    found = jb.power(pilot, coefficients={"top[gen[T.G1]]": 0.3}, along="a", target=0.8, replicates=500)
    needed = 6 * (2.8 * np.sqrt(pilot.vcov.iloc[1, 1]) / 0.3) ** 2
    assert found.size == pytest.approx(needed, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "mean", "own"),
    [
        ("~ gen + (1|a)", {"family": "poisson", "zero": "~ 1"}, {"mean": 1.5, "zero": -1}, {"a": 0.3}),
        ("~ gen + (1|a)", {"family": STUDENT}, 300, {"a": 1, "scale": 1}),
        (
            "~ top * plogis(x - middle)",
            {"nonlinear": {"middle": "~ 1", "top": "~ gen + (1|a)"}},
            {"top": 9, "middle": 1},
            {"top:a": 1, "residual": 1},
        ),
    ],
)
def test_a_study_covers_the_true_effects(formula, options, mean, own):
    study = jb.study(
        DATA, own, formula=formula, treatment="gen", mean=mean, effects=0.5, baseline="ml", replicates=400, **options
    )
    figures = study.summary.query("target in ('', 'pairs')").set_index("statistic")["estimate"]
    assert figures["coverage"] == pytest.approx(0.94, abs=0.04) and figures["failed"] < 0.02


def test_the_command(run):  # noqa: F811
    DATA.assign(y=CASES["correlated curve"].y, count=CASES["hurdle"].y).to_csv("data.csv", index=False)
    terms = '--nonlinear "top=~ gen + (1|a)" "base=~ 1 + (1|a)" rate --covariance top:a+base:a=us --weights w'
    selection = "--select gen --scale response --json"
    done = run(
        f'fit data.csv "y ~ asymptotic(x, top, base, rate)" {terms} --means gen --of top --anova --json -o page.html'
    )
    assert_allclose(
        done.table("means")["estimate"], fitted("correlated curve").means("gen", of="top")["estimate"], rtol=1e-6
    )
    done = run(f'fit data.csv "count ~ gen + (1|a)" --family negative_binomial --hurdle "~ gen" {selection}')
    assert_allclose(
        done.table("select")["estimate"].sort_values(),
        fitted("hurdle").means("gen", scale="response")["estimate"].sort_values(),
    )


CURVE = {"nonlinear": {"a1": "~ 1", "b1": "~ 1"}, "start": {"a1": 1, "b1": 1}}


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("n ~ gen", {"family": "poisson", "zero": "~ 1"}, "n is never 0"),
        ("x ~ gen", {"zero": "~ 1"}, "adds to the zeros of counts"),
        ("row ~ gen", {"family": "poisson", "zero": "~ 1", "hurdle": "~ 1"}, "no extra ones"),
        ("row ~ gen", {"family": "poisson", "dispersion": "~ 1"}, "has no dispersion"),
        ("row ~ gen", {"family": "poisson", "zero": "gen"}, 'such as "~ 1"'),
        ("row ~ gen", {"family": "poisson", "zero": "~ 1", "method": "reml"}, "ML alone"),
        ("n ~ a1 + b1 * nitro", CURVE, "'nitro' is neither a column nor a parameter"),
        ("n ~ a1 + x", CURVE, "b1 is in nonlinear="),
        ("n ~ a1 + log(x - b1)", CURVE, "At a1 = 1, b1 = 1 the curve or its slope is not finite in data row"),
        ("n ~ a1 * b1 * x", CURVE, r"cannot tell b1\[Intercept\]"),
        ("n ~ a1 + b1 * x", {"nonlinear": CURVE["nonlinear"]}, "needs a start for a1, b1"),
        ("n ~ a1 + b1 * open('ran', 'w')", CURVE, "must be arithmetic"),
        ("n ~ a1 + b1 * __import__(x)", CURVE, "no function for a curve"),
        ("n ~ a1 + b1 * x[0]", CURVE, "must be arithmetic"),
        ("n ~ logistic(x, a1, b1)", CURVE, r"Write logistic\(x, top, middle, width\)"),
        ("n ~ gen", {"family": jb.Family(lambda y: y)}, r"log_density\(y, eta\)"),
    ],
)
def test_refusals(formula, options, said):
    with pytest.raises(jb.JaxblockError, match=said):
        jb.fit(formula, DATA, **options)


@pytest.mark.slow
def test_a_plateau_that_runs_off_to_infinity_has_a_note():
    """Independent effects of blocks on both ends can be a common shift only if the curve is a line."""
    terms = {"top": "~ 1 + (1 | Block)", "base": "~ 1 + (1 | Block)", "join": "~ 1"}
    fit = jb.fit("yield ~ quadratic_plateau(nitro, base, top, join)", r_data("nlme", "Oats"), nonlinear=terms)
    assert "hardly tell" in repr(fit) and "hardly tell" not in repr(fitted("correlated curve"))
