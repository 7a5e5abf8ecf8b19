"""A figure is on a scale where it has a meaning, and belongs to the level that it names. All data are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxblock as jb
from tests import trials

RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame({"block": np.repeat(range(5), 6), "gen": [*"ABCDEF"] * 5})
TRIAL["p"] = special.expit(
    RNG.normal(0, 0.3, 5)[TRIAL["block"]] + np.tile(np.arange(6) / 6, 5) + RNG.normal(0, 0.3, 30)
)
TERMS = "~ gen + (1 | block)"
INVERSES = {
    "I(1 / p)": lambda x: 1 / x,
    "100 / p": lambda x: 100 / x,
    "asin(sqrt(p))": lambda x: np.sin(x) ** 2,
    "np.arcsin(np.sqrt(p)) * 57.3": lambda x: np.sin(x / 57.3) ** 2,
    "logit(p)": special.expit,
    "log(p / (1 - p))": special.expit,
    "qnorm(p)": special.ndtr,
    "I(p^2)": np.sqrt,
    "(p^0.3 - 1) / 0.3": lambda x: (0.3 * x + 1) ** (1 / 0.3),
    "log(1 + p)": np.expm1,
    "log(p - 0.1, 2)": lambda x: 2**x + 0.1,
    "-log10(p)": lambda x: 10**-x,
    "log(2 - p)": lambda x: 2 - np.exp(x),
    "log(p / 100)": np.exp,
    "I(p * 100)": lambda x: x,
}


@pytest.mark.parametrize("response", INVERSES)
def test_a_transformation_is_undone(response):
    fit, inverse = jb.fit(f"{response} {TERMS}", TRIAL), INVERSES[response]
    link, found = fit.means("gen"), fit.means("gen", scale="response")
    np.testing.assert_allclose(found["estimate"], inverse(link["estimate"]))
    np.testing.assert_allclose(found[["lower", "upper"]], np.sort(inverse(link[["lower", "upper"]]), 1))
    slopes = (inverse(link["estimate"] + 1e-6) - inverse(link["estimate"] - 1e-6)) / 2e-6
    np.testing.assert_allclose(found["std_error"], np.abs(slopes) * link["std_error"], rtol=1e-6)
    np.testing.assert_allclose(fit.predict(scale="response"), inverse(fit.predict()))
    for adjust in ("none", "tukey"):
        pairs = fit.pairs("gen", scale="response", adjust=adjust)
        null = float("note" in pairs and pairs["note"][0] == "ratio")
        assert 0 < (pairs["p_value"] < 0.05).sum() < 15
        np.testing.assert_array_equal(pairs["p_value"] < 0.05, (pairs["lower"] > null) | (pairs["upper"] < null))
        np.testing.assert_array_equal(np.sign(pairs["t"]), np.sign(pairs["estimate"] - null))
        np.testing.assert_allclose(pairs["p_value"], fit.pairs("gen", adjust=adjust)["p_value"])


@pytest.mark.parametrize(
    "response", ["abs(p - 0.5)", "I((p - 0.5)^2)", "I(1 / (p - 0.5))", "p * log(p)", "pmin(p, 0.7)"]
)
def test_one_that_cannot_be_undone_is_refused(response):
    fit = jb.fit(f"{response} {TERMS}", TRIAL)
    with pytest.raises(jb.JaxblockError, match="cannot be transformed back"):
        fit.means("gen", scale="response")
    assert np.isnan(fit.cv)


def test_a_batch_undoes_a_reciprocal():
    fit = jb.fit(f"I(1 / p) {TERMS}", TRIAL)
    found = jb.fit_batch(fit.design, [1 / TRIAL["p"]], means="gen", scale="response").means["gen"]
    np.testing.assert_allclose(
        np.c_[found.estimate[0], found.std_error[0]], fit.means("gen", scale="response").iloc[:, 1:3], rtol=1e-6
    )


def test_holms_test_says_where_the_interval_is_not_its_own():
    fit = jb.fit(f"p {TERMS}", TRIAL)
    p_values = [fit.pairs("gen", adjust=each)["p_value"].nsmallest(3).iloc[-1] for each in ("holm", "bonferroni")]
    pairs = fit.pairs("gen", adjust="holm", level=1 - np.mean(p_values))
    assert pairs["note"].str.contains("Bonferroni's").sum() == 1


def test_the_cv_is_that_of_a_plot_whatever_the_unit():
    logs = [jb.fit(f"{each} {TERMS}", TRIAL) for each in ("log(p)", "log(1000 * p)", "log10(p / 7)")]
    assert [each.cv for each in logs] == pytest.approx([100 * np.expm1(logs[0].variances["residual"]) ** 0.5] * 3)
    plain = jb.fit(f"p {TERMS}", TRIAL).cv
    assert jb.fit(f"sqrt(p) {TERMS}", TRIAL).cv == pytest.approx(plain, rel=0.1)
    assert jb.fit(f"p {TERMS}", TRIAL, weights=np.full(30, 100)).cv == pytest.approx(plain)
    assert np.isnan(jb.fit(f"p {TERMS}", TRIAL, weights=np.full(30, 100), hold={"residual": 1}).cv)
    assert np.isnan(jb.fit(f"y {TERMS}", TRIAL.assign(y=TRIAL["p"] - 0.6)).cv)


@pytest.mark.parametrize(
    "terms", ["group + (1 | gen)", "late + (1 | gen)", "(1 | group) + (1 | gen)", "own + (0 + late | gen)"]
)
def test_a_random_level_keeps_what_is_its_own(terms):
    late = TRIAL["gen"].isin([*"CDEF"])
    data = TRIAL.assign(group=np.where(late, "late", "early"), late=1.0 * late, own=TRIAL["gen"].where(~late, "new"))
    fit = jb.fit(f"y ~ {terms} + (1 | block)", data.assign(y=data["p"] + 5 * late))
    wanted = [name for name in fit.variances.index if name not in ("block", "residual")]
    means = fit.means("gen")
    np.testing.assert_allclose(means["estimate"], fit.predict(data[:6], random=wanted), atol=1e-9)
    assert means["estimate"][:2].max() < 1 and means["estimate"][2:].min() > 5
    if terms.startswith("own"):
        np.testing.assert_allclose(means["std_error"][:2], fit.means("own", ddf="asymptotic")["std_error"][:2])


def test_a_test_at_a_covariates_zero_says_so():
    data = TRIAL.assign(age=RNG.uniform(3, 9, 30))
    fit = jb.fit("p ~ gen * age + (1 | block)", data)
    assert fit.anova()["note"].str.contains("at age = 0").tolist() == [True, False, False]
    centred = jb.fit("p ~ gen * I(age - mean(age)) + (1 | block)", data).anova()
    at_mean = fit.contrast("gen", np.diff(np.eye(6), axis=0), joint=True)
    assert "note" not in centred and centred["F"]["gen"] == pytest.approx(at_mean["F"][0], rel=1e-6)
    with pytest.warns(jb.JaxblockWarning, match="gen is tested at age = 0"):
        jb.fit_batch(fit.design, [data["p"]], anova=True)


def test_a_dose_that_also_groups_the_plots_has_means():
    fit = jb.fit("yield ~ poly(nitro, 2) * Variety + (1 | Block/nitro)", trials.oats())
    doses = [0.1, 0.5, 0.3]
    means = fit.means("Variety", by="nitro", at={"nitro": doses})
    each = pd.concat([fit.means("Variety", at={"nitro": dose}) for dose in doses], ignore_index=True)
    pd.testing.assert_frame_equal(means.drop(columns="nitro"), each)
    assert means["nitro"].tolist() == np.repeat(doses, 3).tolist()
    curve = fit.means("nitro", at={"nitro": doses})["estimate"]
    np.testing.assert_allclose(curve, means.groupby("nitro", sort=False)["estimate"].mean())
    assert fit.means("nitro")["nitro"].tolist() == [0, 0.2, 0.4, 0.6] and len(fit.pairs("nitro", by="Variety")) == 18


def test_several_controls_keep_the_error_rate_of_the_family():
    fit = jb.fit(f"p {TERMS}", TRIAL)
    both = fit.pairs("gen", control=["A", "B"])
    assert list(zip(both["first"], both["second"], strict=True)) == [
        (each, control) for control in "AB" for each in "CDEF"
    ]
    np.testing.assert_allclose(both["t"][:4], fit.pairs("gen", control="A")["t"][1:])
    rng = np.random.default_rng(1)
    draws = rng.normal(size=(100_000, 6))
    largest = np.abs(draws[:, 2:, None] - draws[:, None, :2]).max((1, 2)) / np.sqrt(2 * rng.chisquare(20, 100_000) / 20)
    critical = (both["upper"][0] - both["estimate"][0]) / both["std_error"][0]
    assert 0.035 < (largest > critical).mean() <= 0.05
    with pytest.raises(jb.JaxblockError, match="leave others"):
        fit.pairs("gen", control=[*"ABCDEF"])


def test_labels_outrank_position():
    data = TRIAL.set_axis([f"s{each}" for each in range(30)])
    fit = jb.fit(f"p {TERMS}", data)
    as_text = data[["p"]].sort_index()
    for responses in (as_text.T, [as_text["p"]]):
        np.testing.assert_allclose(jb.fit_batch(fit.design, responses).variances[0], fit.variances, rtol=1e-6)
    with jax.enable_x64():
        assert jb.reml_loglik(fit.params, fit.design, as_text["p"]) == pytest.approx(fit.loglik)
    with pytest.raises(jb.JaxblockError, match="lack s0"):
        jb.fit_batch(fit.design, as_text.T.rename(columns={"s0": "S0"}))
    with pytest.raises(jb.JaxblockError, match="another index"):
        jb.fit_each(f"p {TERMS}", data.assign(site=1), by="site", weights=as_text["p"])
    with pytest.warns(jb.JaxblockWarning, match="matched by position"):
        jb.fit_batch(jb.Design.from_formula(TERMS, TRIAL[::-1]), TRIAL[["p"]].T)


def test_a_study_of_doses_says_how_to_get_the_slope():
    book = pd.DataFrame({"block": np.repeat(range(6), 5), "nitro": [*range(5)] * 6})
    options = {"formula": "~ nitro + (1 | block)", "treatment": "nitro", "effects": {"line": 0.4 * np.arange(5)}}
    with pytest.warns(jb.JaxblockWarning, match=r'contrasts=\{"slope": \[-0.2, -0.1, 0, 0.1, 0.2\]\}'):
        study = jb.study(book, {"block": 1, "residual": 1}, contrasts={"slope": [-0.2, -0.1, 0, 0.1, 0.2]}, **options)
    assert study.table("t_power", "slope")["estimate"][0] == pytest.approx(0.84, abs=0.015)


def test_a_seed_means_the_same_under_any_setting_of_jax():
    fit = jb.fit(f"p {TERMS}", TRIAL)
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        other = fit.simulate(2, seed=1)
    np.testing.assert_array_equal(other, fit.simulate(2, seed=1))


def test_a_series_of_plots_has_a_slope_wherever_one_can_be_estimated():
    plots = trials.shared("barrero.maize")
    found = jb.series.stability(plots, "yield", "gen", "env")
    assert found["slope"].notna().sum() == 358 and found["slope"].dropna().between(0.3, 2).all()
    assert found["note"].str.contains("too alike").sum() == 1


def test_plots_are_averaged_for_a_table_of_means():
    plots = pd.concat([TRIAL, TRIAL.assign(p=TRIAL["p"] ** 2)])
    cells = plots.groupby(["gen", "block"], as_index=False)["p"].mean()
    found, expected = (jb.series.stability(each, "p", "gen", "block") for each in (plots, cells))
    pd.testing.assert_frame_equal(found.drop(columns="note"), expected)
    for method in (jb.series.ammi, jb.series.gge):
        found, expected = (method(each, "p", "gen", "block") for each in (plots, cells))
        np.testing.assert_allclose(found.singular_values, expected.singular_values)
        assert "mean of its plots" in str(found) and not expected.note


def test_an_unreplicated_layout_says_how_to_judge_it():
    book = jb.layouts.partially_replicated(treatments=14, repeated=4, rows=6, cols=3, steps=0, seed=1)
    shown = dict(line.split(maxsplit=1) for line in str(jb.layouts.evaluate(book)).splitlines()[-3:])
    found = jb.layouts.evaluate(book, shown["formula"], eval(shown["parameters"]), residual=shown["residual"])
    assert 0 < found.criterion < 10 and "not meant for" not in str(found)
