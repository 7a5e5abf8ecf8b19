"""From formulas and tables to designs, with nothing misread in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.model.design import model_of
from tests import oracle, trials

DATA = oracle.unbalanced_trial(4)
FORMULA = "y ~ gen + x + (1|a)"


@pytest.mark.parametrize(
    ("random", "names"),
    [
        ("(1 | a : b)", ["a:b"]),
        ("(1|site/a)", ["site", "site:a"]),
        ("(0 + x | a) + (1|a)", ["0+x|a", "a"]),
        ("(x || a)", ["a[Intercept]", "a[x]"]),
        ("(0 + site || a)", ["a[S1]", "a[S2]"]),
    ],
)
def test_terms_are_named_as_written(random, names):
    assert jb.Design.from_formula(f"~ {random} + gen - 1", DATA).parameter_names == (*names, "residual")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ gen:offset(x) + (1|a)", "term of its own"),
        ("y ~ . + (1|a)", "all other columns"),
        ("y + x ~ gen + (1|a)", "one column"),
        ("y + x ~ gen + (1|a)", "one column"),
        ("y ~ cbind(gen, x)", "cbind"),
        ("y ~ gen + 1|a", "its own brackets"),
        ("y ~ gen:(1|a)", "its own brackets"),
        ("y ~ gen - (1|a)", "its own brackets"),
        ("y ~ gen + (1|a", "do not match"),
        ("y ~ gen + (1|)", "not of the form"),
        ("y ~ gen + (1|log(x))", "plain columns"),
        ("y ~ gen + (1|a) + (1|a)", "repeated term"),
        ("y ~ gen + + * x", "cannot be read"),
        ("y ~ gen x", "cannot be read"),
        ("y gen", 'one "~"'),
        ("~ gen + (1|a)", "no response"),
        ("y ~ Gen + (1|a)", "Did you mean 'gen'"),
        ("y ~ gen + nothing(x)", "cannot be evaluated"),
        ("log(x) ~ gen", "not a finite number in data row"),
        ("gen ~ x + (1|a)", "must hold numbers, but data row 1"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(formula, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit(formula, DATA)


def test_awkward_column_names_are_never_evaluated():
    data = DATA.rename(columns={"y": "yield", "x": "plant.height", "a": "print(1) | block"})
    found = jb.fit("log(yield) ~ gen + I(plant.height^2) + (1 | `print(1) | block`)", data)
    plain = jb.fit(FORMULA, DATA.assign(y=np.log(DATA["y"]), x=DATA["x"] ** 2))
    assert_allclose(found.coef, plain.coef, rtol=1e-9)
    assert found.variances.index[0] == "print(1) | block"


def test_every_kind_of_table_gives_one_answer(tmp_path):
    data, want = DATA[["y", "gen", "x", "a"]], jb.fit(FORMULA, DATA)
    data.to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False)
    columns = {name: data[name].tolist() for name in data}
    polars = pl.DataFrame(columns).with_columns(pl.col("gen").cast(pl.Categorical))
    for table in (
        polars,
        columns,
        dict(data.items()),
        data.convert_dtypes(),
        data.astype(object),
        tmp_path / "trial.csv",
    ):
        assert_allclose(jb.fit(FORMULA, table).coef, want.coef, rtol=1e-9)


def test_codes_in_the_fixed_part_are_a_slope_with_a_warning():
    data = DATA.assign(gen=DATA["gen"].str[1].astype(int) + 1)
    with pytest.warns(jb.JaxblockWarning, match=r"factors=\['gen'\]"):
        fit = jb.fit(FORMULA, data)
    assert list(fit.coef.index) == ["Intercept", "gen", "x"]
    with pytest.raises(jb.JaxblockError, match=r"factors=\['gen'\]"):
        fit.means("gen")
    want = jb.fit(FORMULA, DATA).means("gen")["estimate"]
    for formula, factors in [
        (FORMULA, "gen"),
        ("y ~ factor(gen) + x + (1|a)", ()),
        ("y ~ C(gen, contr.sum) + x + (1|a)", ()),
    ]:
        assert_allclose(jb.fit(formula, data, factors).means("gen")["estimate"], want)
    assert jb.fit("y ~ I(gen) + x + (1|a)", data).loglik == pytest.approx(fit.loglik)


def test_measurements_held_as_text_get_a_warning():
    with pytest.warns(jb.JaxblockWarning, match="looks like measurements"):
        jb.Design.from_formula("~ x + (1|a)", DATA.assign(x=DATA["x"].round(1).astype(str)))


def test_blocks_labelled_again_in_each_replicate():
    data = trials.oats()
    unique = jb.fit("yield ~ N + (1|plot)", data.assign(plot=data["Block"] + data["Variety"]))
    nested = jb.fit("yield ~ N + (1|Block:Variety)", data)
    assert_allclose(nested.variances, unique.variances, rtol=1e-9)
    assert nested.components.loc["Block:Variety", "levels"] == 18


def test_labels_are_never_joined():
    pairs = [("a:b", "c"), ("a", "b:c"), ("é-1", "x y"), ("é", "1-x y")]
    data = DATA.assign(**dict(zip("pq", zip(*pairs * 12, strict=True), strict=True)))
    blups = jb.fit("y ~ gen + (1|p:q)", data).blups("p:q")
    assert sorted(zip(blups["p"], blups["q"], strict=True)) == sorted(pairs)


def test_missing_values_make_one_mask_and_residuals_line_up():
    data = DATA.copy().astype({"gen": pd.CategoricalDtype(["unused", *sorted(set(DATA["gen"]))])})
    data.loc[data["gen"] == "G2", "y"] = data.loc[0, "x"] = data.loc[5, "a"] = None
    data.index = np.random.default_rng(0).integers(0, 9, len(data))
    kept = data[["y", "x", "a"]].notna().all(axis=1).to_numpy()
    fit, clean = jb.fit(FORMULA, data), jb.fit(FORMULA, DATA[kept])
    assert fit.n_obs == kept.sum()
    assert fit.residuals.index.equals(data.index) and fit.residuals[~kept].isna().all()
    assert_allclose(fit.residuals[kept], clean.residuals, atol=1e-9)
    assert f"{(~kept).sum()} rows left out" in str(fit) and "No plots are left for gen G2" in str(fit)


def test_nesting_makes_only_the_combinations_that_occur():
    plots = np.arange(30_000)
    data = pd.DataFrame({"site": plots // 10, "block": plots // 5})
    design = jb.Design.from_formula("~ 1 + (1 | site/block)", data)
    assert [term.effect.levels for term in model_of(design).covariance.terms] == [3000, 6000]
    assert design.algebra == "bordered" and len(model_of(design).system().dense_columns) == 1


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(x=DATA["x"].mask(DATA.index == 7, np.inf)), {}, "'x' is infinite in data row 8"),
        (DATA.assign(y=DATA["y"].astype(object).mask(DATA.index == 2, "dead")), {}, "data row 3 holds 'dead'"),
        (DATA.assign(y=np.nan), {}, "'y' is missing in every row"),
        (DATA.iloc[:0], {}, "no plots"),
        (DATA.rename(columns={"b": "a"}), {}, "Two columns"),
        ({"y": [1, 2], "gen": ["a"], "x": [1, 2], "a": [1, 2]}, {}, "differ in length"),
        (DATA.to_numpy(), {}, "pandas or polars"),
        (DATA, {"factors": ["gne"]}, "Did you mean 'gen'"),
        (DATA, {"weights": -DATA["w"]}, "negative"),
        (DATA, {"weights": [1, 2]}, "one weight for each"),
        (DATA, {"weights": DATA["w"][::-1]}, "another index"),
        (DATA, {"method": "REML"}, "Did you mean 'reml'"),
        (DATA, {"solver": "bobyqa"}, "no solver"),
        (DATA, {"start": [1.0]}, "a, residual"),
        (DATA, {"start": {"residual": 0}}, "cannot start"),
        (DATA, {"hold": {"block": 1}}, "can be held"),
        (DATA, {"hold": {"a": -1}}, "cannot be held"),
        (DATA, {"device": "tpu"}, "finds no 'tpu'"),
        (DATA, {"precision": "half"}, "no precision"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit(FORMULA, data, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random": {"b": [0.0, 1.0]}}, "integer codes"),
        ({"random": {"b": [0, -1]}}, "mask="),
        ({"random": {"b": [0, 3]}, "levels": {"b": 2}}, "outside 0 to 1"),
        ({"random": {"b": [0, 1]}, "fixed": {"g": [0, 1, 2]}}, "one n"),
        ({"random": {"b": [0, 1]}, "mask": [1, 0]}, "True or False"),
        ({"random": {"b": [0, 1]}, "covariates": {"x": [1, np.nan]}}, "not finite"),
        ({"random": [0, 1]}, "by name"),
        ({}, "shape"),
    ],
)
def test_bad_codes(arguments, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.Design.from_codes(**arguments)
