"""Formulas mean what they mean in R, in the fit and on new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle
from tests.trials import oats, r_data, shared

PLOTS = " + (1|Block/Variety)"
OATS = oats().assign(area=lambda data: data["w"], dose=lambda data: 5 * data["nitro"])


def test_a_summary_in_an_expression_is_that_of_the_trial():
    scaled = jb.fit("yield ~ Variety + I(nitro / np.max(nitro))" + PLOTS, OATS)
    plain = jb.fit("yield ~ Variety + nitro" + PLOTS, OATS)
    assert scaled.means("Variety")["estimate"].mean() == pytest.approx(103.97, abs=0.005)
    for at in (None, {"nitro": 0.1}):
        assert_allclose(scaled.means("Variety", at=at)["estimate"], plain.means("Variety", at=at)["estimate"])
    assert_allclose(scaled.predict(OATS[OATS["nitro"] < 0.3]), plain.fitted[OATS["nitro"] < 0.3])


@pytest.mark.parametrize(
    "terms",
    [
        "factor(dose > 1)",
        "factor(x > np.median(x)) * Variety",
        "I((x - x.mean()) / x.std()) + I(dose / max(dose))",
        "poly(x - min(x), 2) + scale(dose)",
        "bs(x, df=4) + ns(dose, 2)",
        "C(np.round(dose / 2), contr.sum)",
        "as.numeric(Variety) + relevel(factor(w), 2)",
        "ifelse(x > 0, 'high', 'low') + offset(x / sd(x))",
        "I(np.argsort(np.argsort(x)))",
        "Variety + (0 + I(x / max(x)) | Block)",
    ],
)
def test_predict_on_any_of_the_trials_rows_gives_their_fitted_values(terms):
    fit = jb.fit(f"yield ~ {terms} + (1|Block)", OATS)
    rng = np.random.default_rng(0)
    for size in (1, 2, 9, 72):
        rows = rng.permutation(72)[:size]
        assert_allclose(fit.predict(OATS.iloc[rows]), fit.fitted.iloc[rows], rtol=1e-9)


def test_a_rank_has_no_value_in_a_new_row():
    fit = jb.fit("yield ~ Variety + I(np.argsort(np.argsort(x))) + (1|Block)", OATS)
    with pytest.raises(jb.JaxblockError, match="depends on the other rows"):
        fit.means("Variety")


def test_one_column_used_twice_is_one_variable():
    fit = jb.fit("yield ~ Variety + factor(nitro) + Variety:nitro" + PLOTS, OATS)
    means = fit.means("nitro")
    assert_allclose(means["estimate"], [79.389, 98.889, 114.222, 123.389], atol=5e-4)
    assert_allclose(means["std_error"], 7.1417, atol=5e-5)
    cells = fit.predict(random=False).groupby([OATS["Variety"], OATS["nitro"]]).mean()
    assert_allclose(fit.means("Variety:nitro")["estimate"], cells)
    assert_allclose(fit.means("Variety", at={"nitro": 0.2})["estimate"], cells.xs(0.2, level=1))
    with pytest.raises(jb.JaxblockError, match="not in the trial"):
        fit.means("Variety", at={"nitro": 0.3})


@pytest.mark.parametrize("coding", ["contr.poly", "Sum", "contr.helmert"])
def test_contrasts_take_the_order_of_the_plain_factor(coding):
    data = OATS.assign(rate="N" + (250 * OATS["nitro"]).round().astype(int).astype(str))
    labelled, numbered = (jb.fit(f"yield ~ C({name}, {coding})" + PLOTS, data) for name in ("rate", "nitro"))
    assert labelled.means("rate")["rate"].tolist() == ["N0", "N50", "N100", "N150"]
    assert_allclose(labelled.coef, numbered.coef)


# The criterion and the second coefficient are those of lme4 1.1.
@pytest.mark.parametrize(
    ("formula", "criterion", "coefficient"),
    [
        ("yield ~ Variety + poly(nitro, 2, raw = TRUE)", 566.84553, 5.29167),
        ("log(yield, 10) ~ Variety", -100.79157, 0.02504),
        ("yield ~ Variety + as.numeric(factor(nitro))", 582.11066, 5.29167),
        ("yield ~ as.numeric(Variety) + nitro", 587.72478, -3.43750),
        ("yield ~ Variety + ordered(nitro)", 569.45505, 5.29167),
        ('yield ~ relevel(Variety, ref = "Victory") + nitro', 578.89179, 6.87500),
        ("yield ~ Variety + ns(x, df = 3)", 626.41842, 4.87923),
        ("yield ~ ns(x, knots = c(-0.2, 0.3), Boundary.knots = c(-0.8, 0.8))", 642.80515, -3.17231),
        ("yield ~ Variety + offset(50 * nitro)", 595.71865, 5.29167),
        ("yield / area ~ Variety + nitro", 679.56249, 20.67361),
        ("yield^2 ~ ifelse(x > mean(x), 1, 0) + interaction(Variety, nitro)", 1164.54227, 98.97936),
        ("sqrt(yield) - 1 ~ I(area %% 2) + pmax(x, 0)", 237.26649, 0.07521),
    ],
)
def test_everyday_spellings_of_r(formula, criterion, coefficient):
    fit = jb.fit(formula + PLOTS, OATS)
    assert fit.reml_criterion == pytest.approx(criterion, abs=1e-5)
    assert fit.coef.iloc[1] == pytest.approx(coefficient, rel=1e-5, abs=1e-5)


def test_an_offset_is_part_of_every_result(x64):
    fit, y = jb.fit("yield ~ Variety + offset(50 * nitro)" + PLOTS, OATS), OATS["yield"].to_numpy(float)
    assert_allclose(fit.means("Variety")["estimate"], OATS.groupby("Variety")["yield"].mean())
    assert_allclose(fit.fitted + fit.residuals, y)
    assert abs(fit.residuals.mean()) < 1e-9
    assert jb.reml_loglik(fit.params, fit.design, y) == pytest.approx(fit.loglik)
    assert_allclose(jb.fit_batch(fit.design, y[None]).params[0], fit.params, rtol=1e-6)
    assert_allclose(fit.simulate(4000).mean(0), fit.predict(random=False), atol=1.5)


def test_a_factor_may_be_called_treatment():
    data = shared("john.alpha").rename(columns={"gen": "Treatment"})
    fit = jb.fit("yield ~ factor(Treatment) + rep + (1|rep:block)", data)
    assert fit.reml_criterion == pytest.approx(64.898461, abs=1e-6)


NAMES = ["Sum", "np", "in", "not", "True", "T", "C", "I", "log", "estimate", "df", "note", "first", "residual"]
NAMES += ["Intercept", "pev", "loglik", "contr.sum", "_c0_", "level", "weight"]


def figures(data, gen, x, a):
    fit = jb.fit(f"y ~ factor({gen}) * site + I({x}) + {x}:site + (1|{a})", data)
    tables = fit.means(gen), fit.pairs("site", by=gen), fit.blups(a), fit.anova(), fit.history, fit.components
    numbers = [table.select_dtypes("float").to_numpy().ravel() for table in tables]
    return np.concatenate([*numbers, fit.coef, fit.predict(data.head(3)), [fit.heritability(a)]])


@pytest.mark.parametrize("role", ["gen", "x", "a"])
def test_renaming_a_column_changes_nothing(role):
    data, roles = oracle.unbalanced_trial(2, plots=90), {"gen": "gen", "x": "x", "a": "a"}
    expected = figures(data, **roles)
    for name in NAMES:
        assert_allclose(figures(data.rename(columns={role: name}), **roles | {role: name}), expected, err_msg=name)


def test_a_shifted_covariate_of_a_random_slope():
    data = r_data("lme4", "sleepstudy")
    fit = jb.fit("Reaction ~ Days + (Days|Subject)", data.assign(Days=data["Days"] + 500))
    assert fit.converged and fit.reml_criterion == pytest.approx(1743.6283, abs=1e-4)


@pytest.mark.parametrize(("origin", "unit"), [(2000, 1), (-3e5, 40), (0, 1e-6), (7, -1e5)])
def test_the_origin_and_unit_of_a_covariate_change_nothing(origin, unit):
    data = r_data("lme4", "sleepstudy")
    moved = data.assign(Days=origin + unit * data["Days"])
    plain, fit = (jb.fit("Reaction ~ Days + (Days|Subject)", each) for each in (data, moved))
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_allclose(fit.predict(moved), plain.fitted, rtol=1e-7)
    assert_allclose(
        fit.blups("Subject")["std_error"][1::2] * abs(unit), plain.blups("Subject")["std_error"][1::2], 1e-6
    )


def test_a_label_typed_as_a_number_and_as_text_is_one_label():
    data = shared("john.alpha")
    entries = data["gen"].str[1:].astype(int)
    mixed = data.assign(gen=entries.astype(object).where(data["rep"] != "R2", entries.astype(str)))
    fit = jb.fit("yield ~ gen + rep + (1|rep:block)", mixed)
    assert fit.means("gen")["gen"].tolist() == list(range(1, 25))
    assert fit.reml_criterion == pytest.approx(64.898461, abs=1e-6)
    mixed.loc[mixed["gen"] == "7", "gen"] = "007"
    assert len(jb.fit("yield ~ gen + rep + (1|rep:block)", mixed).means("gen")) == 25


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_the_type_of_labels_change_nothing(seed):
    rng, data = np.random.default_rng(seed), oracle.unbalanced_trial(seed)
    data["gen"] = np.array([-1, 0.5, 2.25, 2.5, 10, 100])[data["gen"].str[1:].astype(int)]
    data["a"] = data["a"].str[1:].astype(int)

    def results(table):
        fit = jb.fit("y ~ gen + x + (1|a)", table, factors="gen")
        return np.concatenate([fit.coef, fit.blups("a")["estimate"], fit.predict(data), fit.means("gen")["df"]])

    types = [str, object, "category", float, "string"]
    for kind in types:
        changed = data.astype({"gen": kind, "a": kind}).iloc[rng.permutation(len(data))]
        assert_allclose(results(changed), results(data), rtol=1e-7, atol=1e-9, err_msg=str(kind))


def test_times_as_people_record_them():
    rng = np.random.default_rng(0)
    steps = np.array([0, 1, 2, 3, 5, 6, 7, 8, 9, 10])
    data = pd.DataFrame({"plant": np.repeat(range(8), 10), "time": np.tile(steps, 8)})
    data["y"] = rng.normal(size=(8, 10)).cumsum(1).ravel()
    words = ["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven"]
    weekly = pd.Timestamp("2024-02-20") + pd.to_timedelta(7 * data["time"], "D")
    recorded = [
        data["time"].astype("category"),
        "T" + (data["time"] + 1).astype(str),
        pd.Categorical.from_codes(data["time"], words, ordered=True),
        weekly,
        weekly.dt.strftime("%Y-%m-%d"),
        [pd.Timestamp(2023, 1 + each, 15) for each in data["time"]],
    ]
    expected = jb.fit("y ~ 1", data, residual="id(plant):ar1(time)").parameters
    for time in recorded:
        assert_allclose(jb.fit("y ~ 1", data.assign(time=time), residual="id(plant):ar1(time)").parameters, expected)
    with pytest.raises(jb.JaxblockError, match="order of 'time' is unknown"):
        jb.fit("y ~ 1", data.assign(time=np.array(words)[data["time"]]), residual="id(plant):ar1(time)")
