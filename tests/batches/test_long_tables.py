"""Many responses of one trial, by label, against single fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxblock as jb
from tests.oracle import unbalanced_trial

DATA = unbalanced_trial(0).rename(index="plot {}".format)
RNG = np.random.default_rng(0)
TRAITS = pd.DataFrame(
    DATA["y"].to_numpy() + RNG.normal(size=(6, 48)), pd.Index(list("uvwxyz"), name="band"), DATA.index
)
WEIGHTS = pd.DataFrame(RNG.uniform(0.5, 2, (6, 48)), TRAITS.index, TRAITS.columns)
TERMS = "~ gen + x + (1|a)"


def test_tables_are_those_of_single_fits_whatever_the_order_of_the_labels():
    traits = TRAITS.mask(TRAITS.index.to_numpy()[:, None].repeat(48, 1) == "x")
    batch = jb.fit_batch(
        jb.Design.from_formula(TERMS, DATA),
        traits.iloc[:, ::-1],
        weights=WEIGHTS.iloc[::-1, RNG.permutation(48)],
        anova=True,
        coefficients=True,
        means="gen",
        blups="a",
    )
    fit = jb.fit(f"y {TERMS}", DATA.assign(y=TRAITS.loc["v"], w=WEIGHTS.loc["v"]), weights="w")
    singles = {
        "anova": (fit.anova(), ["F", "p_value"]),
        "coefficients": (fit.coef.to_frame("estimate"), ["estimate"]),
        "means": (fit.means("gen"), ["estimate", "std_error"]),
        "blups": (fit.blups("a"), ["estimate", "std_error"]),
    }
    for name, (expected, figures) in singles.items():
        table = batch.table(name).set_index("band")
        assert_allclose(table.loc["v", figures], expected[figures], rtol=1e-4, err_msg=name)
        assert table.loc["x", figures].isna().all(axis=None)
    slope = batch.table("coefficients").set_index(["band", "coefficient"]).loc[("v", "x"), ["df", "p_value"]]
    assert_allclose(slope.astype(float), fit.anova().loc["x", ["den_df", "p_value"]].astype(float), rtol=1e-4)
    tests = batch.table("anova").query("term == 'gen'").dropna()
    assert tests["band"].tolist() == list("uvwyz")
    assert_allclose(tests["q_value"], stats.false_discovery_control(tests["p_value"]))
    with pytest.raises(jb.JaxblockError, match="anova"):
        batch.table("anvoa")


def test_weights_with_other_labels_are_refused():
    with pytest.raises(jb.JaxblockError, match=r"weights.*z"):
        jb.fit_batch(jb.Design.from_formula(TERMS, DATA), TRAITS, weights=WEIGHTS.rename(index={"z": "Z"}))


def test_fit_each_takes_many_traits_from_one_batch(monkeypatch):
    data = DATA.assign(**TRAITS.T.add_prefix("t_"), constant=1.0, endless=np.inf)
    data.loc[data.index[:3], "t_z"] = np.nan
    arguments = (TERMS, data, [*TRAITS.T.add_prefix("t_"), "constant", "endless", "x"])
    singly = jb.fit_each(*arguments)
    monkeypatch.setattr("jaxblock.analysis.each.many_traits.MANY_TRAITS", 5)
    together = jb.fit_each(*arguments)
    names = ["status", "message", "n_obs", "loglik"]
    pd.testing.assert_frame_equal(together.summary[names], singly.summary[names], rtol=1e-9)
    for trait in ("t_v", "t_z"):
        assert together[trait]._analysis.steps is None
        pd.testing.assert_frame_equal(together[trait].means("gen"), singly[trait].means("gen"), rtol=1e-5)
        pd.testing.assert_frame_equal(together[trait].history, singly[trait].history)
