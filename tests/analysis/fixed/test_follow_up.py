"""What follows a fit, beside emmeans and nlme. follow_up.R recorded their figures."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxblock as jb
from tests.trials import r_data, shared

RECORDED = pd.read_table(Path(__file__).with_name("follow_up.tsv"))
SPLIT = "+ (1|Block) + (1|Block:Variety)"
NEW = {"Variety": ["Golden Rain", "Marvellous", "Victory"], "nitro": [75] * 3}


@functools.cache
def oats(dose, whole=False):
    data = r_data("nlme", "Oats").assign(nitro=lambda d: (100 * d["nitro"]).round().astype(int)).query("nitro != 40")
    data = data if whole else data.drop(index=data.index[[0, 7, 29]])
    return jb.fit(f"yield ~ Variety * nitro {SPLIT}", data, factors=["nitro"] * (dose == "factor"))


@functools.cache
def rice():
    random = "(1|rep) + (1|rep:nitro) + (1|rep:gen) + (1|rep:nitro:gen)"
    return jb.fit(f"yield ~ nitro * gen * planting + {random}", shared("gomez.stripsplitplot"), factors="nitro")


@functools.cache
def alpha():
    return jb.fit("yield ~ gen + rep + (1|rep:block)", shared("john.alpha"))


@functools.cache
def cbpp():
    formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    return jb.fit(formula, r_data("lme4", "cbpp"), factors="period", family="binomial", quadrature=15)


def rats():
    return jb.fit("log(weight) ~ Diet * (Time + I(Time**2)) + (1|Rat)", r_data("nlme", "BodyWeight"), factors="Diet")


def by_planting(table):
    return table.reset_index().sort_values(["planting", "gen"])


CASES = {
    "oats simple effects": lambda: oats("factor").anova(by="nitro"),
    "oats trends": lambda: oats("factor").contrast("nitro", "poly"),
    "oats at two doses": lambda: oats("factor").means("Variety", at={"nitro": [0, 60]}),
    "oats slopes": lambda: oats("number").slopes("Variety", of="nitro"),
    "oats pairs of slopes": lambda: oats("number").pairs("Variety", of="nitro"),
    "oats predictions": lambda: oats("number").predict(NEW, random=False, interval="confidence"),
    "oats new plots": lambda: oats("number").predict(NEW, random=False, interval="prediction"),
    "rice errors of differences": lambda: rice().sed("nitro:gen").kinds.sort_values("mean"),
    "rice simple effects": lambda: by_planting(rice().anova(by=["gen", "planting"])),
    "alpha false discoveries": lambda: alpha().pairs("gen", adjust="fdr"),
    "alpha one side": lambda: alpha().pairs("gen", control="G03", side="greater", adjust="holm"),
    "alpha versus checks": lambda: alpha().select("gen", checks=["G01", "G02"]).sort_values("gen").iloc[2:],
    "cbpp odds": lambda: cbpp().contrast("period", [1, -1 / 3, -1 / 3, -1 / 3], scale="response"),
    "cbpp mean response": lambda: cbpp().contrast("period", [1 / 4] * 4, scale="response"),
    "rats slopes of a curve": lambda: rats().slopes("Diet", of="Time", at={"Time": 20}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_table_is_that_of_emmeans(case):
    found = CASES[case]()
    recorded = RECORDED[RECORDED["case"] == case].groupby("column")["value"]
    assert len(recorded)
    for column, values in recorded:
        rounding = (
            {"F": 6e-4, "den_df": 6e-3}.get(column, 0) if "rice simple" in case else 0
        )  # joint_tests rounds these
        tolerance = 1e-3 if "cbpp" in case else 1e-5  # glmer's Hessian is by differences
        np.testing.assert_allclose(found[column], values, rtol=tolerance, atol=rounding + 1e-7, err_msg=column)


def test_the_figures_of_oats_with_uneven_doses():
    tests, trends = oats("factor", True).anova(by="nitro"), oats("factor", True).contrast("nitro", "poly")
    assert tests["F"].round(3).tolist() == [1.325, 2.035, 0.434] and set(tests["den_df"].round(2)) == {22.33}
    assert trends["t"].round(3).tolist() == [10.968, -1.374] and trends["contrast"].tolist() == ["linear", "quadratic"]
    assert oats("number", True).slopes("Variety", of="nitro")["estimate"].round(5).tolist() == [
        0.73452,
        0.63929,
        0.7744,
    ]


def series(name):
    if name == "teeth":
        data = r_data("nlme", "Orthodont").drop(index=[1, 6, 43])
        return data.rename(columns={"distance": "y", "Sex": "group", "Subject": "unit", "age": "time"})
    if name == "rats":
        data = r_data("nlme", "BodyWeight").query("Time <= 22")
        return data.rename(columns={"weight": "y", "Diet": "group", "Rat": "unit", "Time": "time"})
    data = r_data("nlme", "Oats").assign(
        unit=lambda d: d["Block"] + d["Variety"], time=lambda d: (10 * d["nitro"]).round()
    )
    return data.rename(columns={"yield": "y", "Variety": "group"})


def repeated(data, kind):
    return jb.fit("y ~ group * C(time)", data, factors="group", residual=f"id(unit):{kind}(time)")


@pytest.mark.parametrize("kind", ["ar1h", "corh"])
@pytest.mark.parametrize("name", ["teeth", "rats", "oats"])
def test_growing_variances_are_those_of_nlme(name, kind):
    fit = repeated(series(name), kind)
    recorded = RECORDED[RECORDED["case"] == f"{name} {kind}"].set_index("column")["value"]
    assert -fit.reml_criterion / 2 == pytest.approx(recorded["reml"], abs=1e-5)
    assert fit.parameters.iloc[-1] == pytest.approx(recorded["correlation"], abs=2e-4)


def test_antedependence_has_the_variances_and_the_correlations_of_neighbours():
    """With complete records its estimates are those of the sample (Gabriel, 1962)."""
    data = series("oats")
    left = data.assign(left=data["y"] - data.groupby(["group", "time"])["y"].transform("mean"))
    wide = left.pivot(index="unit", columns="time", values="left")
    expected = [*(wide**2).sum() / 15, *np.diagonal(wide.corr(), 1)]
    np.testing.assert_allclose(repeated(data, "ante").parameters, expected, rtol=1e-5)


@pytest.mark.parametrize(("control", "most"), [(0, 0.9505), ([0, 20], 0.96)])
def test_one_sided_dunnett_is_exact_for_one_control_and_cautious_for_two(control, most):
    table = oats("factor", True).pairs("nitro", control=control, side="greater")
    assert len(table) == 2 and np.isinf(table["upper"]).all()
    # The two comparisons share a dose, so their correlation is a half.
    law = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=30, seed=0)
    critical = ((table["estimate"] - table["lower"]) / table["std_error"]).iloc[0]
    assert 0.9495 < law.cdf([critical] * 2, maxpts=200_000) < most


def test_a_note_is_printed_once():
    table = cbpp().pairs("period", scale="response")
    assert table["note"].nunique() == 1 and repr(table).count(table["note"].iloc[0]) == 1


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda fit: fit.slopes("Variety", of="Variety"), "numeric covariate"),
        (lambda fit: fit.means("Variety", at={"nitro": [0, 50]}), "50"),
        (lambda fit: fit.pairs("Variety", side="above"), "greater"),
        (lambda fit: fit.anova(by="Block"), "Block"),
        (lambda fit: fit.predict(NEW, interval="credible"), "confidence"),
        (lambda fit: fit.anova(at={"nitro": 0}), "no effect"),
    ],
)
def test_refusals(ask, said):
    with pytest.raises(jb.JaxblockError, match=said):
        ask(oats("factor"))


def test_an_interaction_is_drawn_at_its_doses_and_a_map_by_its_labels():
    plt = pytest.importorskip("matplotlib.pyplot")
    data = r_data("nlme", "Oats").query("nitro != 0.4")
    fit = jb.fit("yield ~ Variety * nitro + (1 | Block/Variety)", data, factors="nitro")
    lines = [each for each in jb.plots.interaction(fit, "nitro", by="Variety").lines if len(each.get_xdata()) == 3]
    cells = data.groupby(["Variety", "nitro"])["yield"].mean().unstack()
    np.testing.assert_allclose([each.get_ydata() for each in lines], cells)
    np.testing.assert_allclose(lines[1].get_xdata(), [0, 0.2, 0.6], atol=0.02)
    field = jb.layouts.serpentine(jb.layouts.complete_blocks(treatments=4, replicates=3, seed=1), cols=4)
    ax = jb.plots.field_map(field.assign(block="B" + field["block"].astype(str)), "block")
    legends = [each for each in (ax.get_legend(), *ax.figure.legends) if each]
    assert len(legends[0].get_texts()) == 3
    plt.close("all")


def test_many_entries_take_a_sparse_hypothesis_and_test_only_the_doubtful_pairs(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"gen": np.r_[rng.permutation(60), rng.permutation(60)], "rep": np.arange(120) // 60})
    data = data.assign(block=np.arange(120) // 6, y=data["gen"] / 4 + rng.normal(size=120)).drop(index=3)
    fit = jb.fit("y ~ gen + rep + (1|block)", data.assign(y=data["y"] + np.sin(data["block"])), ["gen", "rep"])
    usual = fit.anova()
    for module in ("fixed.hypotheses", "fitted.analysis"):
        monkeypatch.setattr(f"jaxblock.analysis.{module}.MANY_ROWS", 10)
    pd.testing.assert_frame_equal(fit.anova(), usual, rtol=1e-8)
    letters, pairs = fit.means("gen", letters=True).set_index("gen")["letters"].map(set), fit.pairs("gen")
    share = [bool(letters[a] & letters[b]) for a, b in zip(pairs["first"], pairs["second"], strict=True)]
    assert share == (pairs["p_value"] >= 0.05).tolist() and 0.1 < np.mean(share) < 0.9
