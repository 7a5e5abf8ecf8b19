"""Figures from lme4 1.1-31, lmerTest, pbkrtest and emmeans, the classical analysis, and the dense oracle."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.inference import small_sample
from jaxblock.core.linalg.inverses import covariance_root
from jaxblock.model.design import model_of
from tests import oracle, trials

pytestmark = pytest.mark.quick
FORMULA = "yield ~ Variety * N + x + (1|Block/Variety)"


@pytest.fixture(scope="module")
def fit():
    return jb.fit(FORMULA, trials.unbalanced_oats())


def test_means_as_emmeans(fit):
    means = fit.means("N")
    assert list(means) == ["N", "estimate", "std_error", "df", "lower", "upper"]
    assert_allclose(means["estimate"], [78.7554521, 96.3476041, 112.4073937, 122.0083621], rtol=1e-7)
    assert_allclose(means["std_error"], [7.01014646, 7.10659266, 6.99960107, 6.93292534], rtol=1e-6)
    assert_allclose(means["lower"], [62.4402899, 79.9591894, 96.1060900, 105.7549892], rtol=1e-6)
    within = fit.means("Variety", by="N", at={"x": 1})
    assert_allclose(
        within[["estimate", "upper"]][:3],
        [[78.0482179, 98.4273095], [84.9996420, 104.6494376], [68.2829734, 90.4908904]],
        rtol=1e-6,
    )
    assert_allclose(fit.means("N:Variety", at={"x": 1})["estimate"], within["estimate"])


def test_pairs_as_emmeans(fit):
    tukey, dunnett = fit.pairs("N"), fit.pairs("N", control="0.0")
    assert list(tukey) == ["first", "second", "estimate", "std_error", "df", "t", "p_value", "lower", "upper"]
    assert_allclose(
        tukey["upper"], [-3.81545141, -20.06332255, -29.90726167, -2.08148763, -11.93750916, 3.73242253], atol=1e-4
    )
    assert_allclose(tukey["p_value"], [0.0077, 0, 0, 0.0189, 0.0001, 0.2306], atol=5e-5)
    assert_allclose(fit.pairs("N", adjust="holm")["p_value"], [0.0045, 0, 0, 0.0075, 0.0001, 0.0604], atol=5e-5)
    plain = fit.pairs("N", adjust="none")["p_value"]
    assert_allclose(fit.pairs("N", adjust="bonferroni")["p_value"], np.minimum(6 * plain, 1))
    assert_allclose(dunnett["estimate"], [17.5921519, 33.6519416, 43.2529099], rtol=1e-6)
    assert dunnett["p_value"][0] == pytest.approx(0.0043, abs=2e-4)  # emmeans integrates by Monte Carlo
    assert set(fit.pairs("Variety:N", control=("Victory", "0.0"))["second"]) == {("Victory", "0.0")}
    assert len(fit.pairs("N", by="Variety")) == 18


def test_anova_as_lmertest(fit):
    marginal = [[2, 10.4191808, 1.53425], [3, 37.2620693, 28.58141], [1, 43.8031377, 0.18086], [6, 37.5312191, 0.30905]]
    sequential = [[2, 9.4723988, 1.39626], [3, 37.2793434, 28.66093], [1, 42.4961985, 0.00020], marginal[-1]]
    assert list(fit.anova().index) == ["Variety", "N", "x", "Variety:N"]
    assert_allclose(fit.anova().iloc[:, :3], marginal, rtol=1e-6, atol=5e-6)
    assert_allclose(fit.anova(kind="sequential").iloc[:, :3], sequential, rtol=1e-6, atol=5e-6)


def test_weights_as_lmertest_and_in_any_unit():
    data = trials.unbalanced_oats()
    fit, other = jb.fit(FORMULA, data, weights="w"), jb.fit(FORMULA, data, weights=100 * data["w"])
    assert_allclose(fit.variances, [182.844935, 87.360985, 379.117971], rtol=1e-6)
    assert_allclose([fit.reml_criterion, other.reml_criterion], 463.29693, atol=1e-5)
    assert_allclose(fit.anova("satterthwaite")["F"], [1.33838, 23.97421, 0.03479, 0.24351], atol=1e-5)
    assert fit.anova("satterthwaite").loc["x", "den_df"] == pytest.approx(41.75163, rel=1e-5)
    pd.testing.assert_frame_equal(other.means("N"), fit.means("N"), rtol=1e-8)


def test_nested_fixed_factors_and_transformed_covariates_as_emmeans():
    data = trials.unbalanced_oats().assign(group=lambda d: np.where(d["Variety"] == "Victory", "old", "new"))
    for fixed in ("group + Variety", "group / Variety"):
        fit = jb.fit(f"yield ~ {fixed} + N + (1|Block)", data)
        assert_allclose(
            fit.means("group")[["estimate", "std_error"]],
            [[104.9746902, 6.51446414], [96.0946694, 6.93573221]],
            rtol=1e-6,
        )
        assert_allclose(fit.means("N")["estimate"], [76.3844183, 93.9042721, 111.2286965, 120.6213323], rtol=1e-7)
        assert fit.means("Variety", by="group")["estimate"].notna().sum() == 3
    fit = jb.fit("log(yield) ~ Variety + poly(nitro, 2) + (1|Block)", data)
    assert fit.reml_criterion == pytest.approx(-36.0045373, abs=1e-6)
    assert_allclose(fit.coef[3:], [1.4231619471, -0.2620052601], rtol=1e-6)
    assert_allclose(
        fit.means("Variety", at={"nitro": 0.3})["estimate"], [4.64575176, 4.68933706, 4.55657835], rtol=1e-8
    )


@pytest.mark.parametrize("ddf", ["kenward-roger", "satterthwaite"])
@pytest.mark.parametrize("blocks", [6, 3, 2])
def test_a_balanced_split_plot_gives_the_classical_analysis(ddf, blocks):
    """With 3 and 2 blocks the whole-plot error has 4 and 2 degrees of freedom, where the general formula fails."""
    data = trials.oats()
    data = data[data["Block"].isin(data["Block"].unique()[:blocks])]
    y = data["yield"].to_numpy(float)

    def squares(*names):
        return (data.groupby(list(names))["yield"].transform("mean") ** 2).sum() - len(y) * y.mean() ** 2

    interaction = squares("Variety", "N") - squares("Variety") - squares("N")
    whole_df, split_df = 2 * (blocks - 1), 9 * (blocks - 1)
    whole = (squares("Block", "Variety") - squares("Block") - squares("Variety")) / whole_df
    split = (len(y) * y.var() - squares("Block", "Variety") - squares("N") - interaction) / split_df
    fit = jb.fit("yield ~ Variety * N + (1|Block/Variety)", data, negative=True)
    table = fit.anova(ddf)
    assert_allclose(
        table["F"], [squares("Variety") / 2 / whole, squares("N") / 3 / split, interaction / 6 / split], rtol=1e-8
    )
    assert_allclose(table["den_df"], [whole_df, split_df, split_df], rtol=1e-8)
    assert_allclose(fit.pairs("Variety", ddf=ddf)["df"], whole_df)
    assert_allclose(fit.pairs("N", by="Variety", ddf=ddf)["df"], split_df)
    mixed = (whole + 3 * split) ** 2 / (whole**2 / whole_df + (3 * split) ** 2 / split_df)
    assert_allclose(fit.pairs("Variety", by="N", ddf=ddf)["df"], mixed)
    assert fit.sed("N", ddf=ddf).mean == pytest.approx(np.sqrt(2 * split / (3 * blocks)))
    assert fit.cv == pytest.approx(100 * np.sqrt(split) / y.mean())


def test_a_variance_at_zero_counts_as_known():
    data = oracle.unbalanced_trial(18, variances=(1.0, 0.6, 0.0))
    fit, without = (jb.fit(f"y ~ gen + x + (1|a) + (1|b){more}", data) for more in (" + (1|c)", ""))
    assert fit.variances["c"] == 0 and fit.components.loc["c", "note"] == "at its bound"
    for ddf in ("kenward-roger", "satterthwaite"):
        for table in (lambda fit, ddf: fit.anova(ddf), lambda fit, ddf: fit.means("gen", ddf=ddf)):
            figures = table(fit, ddf).drop(columns="note", errors="ignore")
            pd.testing.assert_frame_equal(figures, table(without, ddf), rtol=1e-7)


def test_kenward_roger_maps_over_replicates(x64):
    data = oracle.unbalanced_trial(11)
    design, X, L = jb.Design.from_formula("~ gen + x + (1|a) + (1|b)", data), oracle.fixed_columns(data), np.eye(7)[1:6]
    model = model_of(design)
    algebra, rows, y = model.system(), model.fixed.working_weights(L).toarray(), data["y"].to_numpy()

    def test(params):
        root = covariance_root(jb.information(params, design, y), params > 0)
        found = small_sample.uncertainty(algebra.estimator(), params, root, True)
        return small_sample.kenward_roger_test(
            rows @ algebra.factorise(params).effects(y)[0], found.map(lambda m: rows @ m @ rows.T)
        )

    points, components = (
        np.array([[0.5, 0.2, 1.0], [3.0, 0.1, 0.7]]),
        [oracle.same(data, "a"), oracle.same(data, "b"), np.eye(48)],
    )
    want = [oracle.kenward_roger(np.tensordot(params, components, 1), components, X, L, y)[1:] for params in points]
    assert_allclose(np.transpose(jax.jit(jax.vmap(test))(points)), want, rtol=1e-9)


def test_kenward_roger_with_50_000_rows():
    rng, plots = np.random.default_rng(0), np.arange(50_000)
    data = pd.DataFrame({"block": plots % 10, "gen": np.where(plots % 10 < 5, "a", "b")})
    data["y"] = rng.normal(size=10)[data["block"]] + rng.normal(size=50_000)
    means = data.groupby("block")["y"].mean().to_numpy().reshape(2, 5)
    pair = jb.fit("y ~ gen + (1|block)", data).pairs("gen").iloc[0]
    assert_allclose([pair["df"], pair["std_error"]], [8, np.sqrt(means.var(1, ddof=1).sum() / 5)], rtol=1e-7)


def test_contrasts_in_every_form(fit):
    means, linear = fit.means("N")["estimate"].to_numpy(), [-3, -1, 1, 3]
    named = fit.contrast("N", {"linear": linear, "first": {"0.0": 1, "0.2": -1}}, adjust="bonferroni")
    assert named["contrast"].tolist() == ["linear", "first"]
    assert_allclose(named["estimate"], [means @ linear, means[0] - means[1]])
    assert named["std_error"][1] == pytest.approx(fit.pairs("N")["std_error"][0])
    for weights in (
        linear,
        [linear],
        np.array([linear]),
        pd.DataFrame([linear], columns=["0.0", "0.2", "0.4", "0.6"]).iloc[:, ::-1],
    ):
        assert fit.contrast("N", weights)["estimate"].item() == pytest.approx(means @ linear)
    every_pair = [np.eye(4)[i] - np.eye(4)[j] for i, j in itertools.combinations(range(4), 2)]
    assert_allclose(fit.contrast("N", every_pair, joint=True).iloc[0], fit.anova().loc["N"], rtol=1e-8)
    assert_allclose(fit.contrast("N", linear, by="Variety")["estimate"].mean(), means @ linear)


def test_errors_of_differences(fit):
    errors, pairs = fit.sed("N"), fit.pairs("N", adjust="none")
    assert errors.matrix.loc["0.4", "0.0"] == pytest.approx(5.05726773) and "minimum 4.957" in repr(errors)
    assert_allclose([errors.minimum, errors.mean, errors.maximum], pairs["std_error"].agg(["min", "mean", "max"]))
    assert errors.lsd == pytest.approx((pairs["upper"] - pairs["estimate"]).mean())
    assert np.isinf(fit.pairs("N", ddf="asymptotic")["df"]).all()


def test_letters_agree_with_the_pairs(fit):
    letters = fit.means("Variety:N", letters=True).set_index(["Variety", "N"])["letters"]
    for pair in fit.pairs("Variety:N").itertuples():
        assert bool(set(letters[pair.first]) & set(letters[pair.second])) == (pair.p_value >= 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("variety"), "Did you mean 'Variety'"),
        (lambda fit: fit.means("N", by="N"), "only once"),
        (lambda fit: fit.means("N", level=95), "between 0 and 1"),
        (lambda fit: fit.means("N", at={"z": 1}), "no covariate"),
        (lambda fit: fit.means("N", at={"x": "high"}), "one value"),
        (lambda fit: fit.means("N", ddf="residual"), "no ddf"),
        (lambda fit: fit.pairs("N", adjust="dunnett"), "control"),
        (lambda fit: fit.pairs("N", control="none"), "no level"),
        (lambda fit: fit.contrast("N", [1, -1]), "4 of them"),
        (lambda fit: fit.contrast("N", [0, 0, 0, 0]), "zeros"),
        (lambda fit: fit.contrast("N", [1, -1, 0, 0], adjust="tukey"), "holm"),
        (lambda fit: fit.anova(kind="II"), "sequential"),
        (lambda fit: jb.fit(FORMULA, trials.oats(), method="ml").anova("kenward-roger"), "needs a REML fit"),
    ],
)
def test_wrong_requests(fit, call, message):
    with pytest.raises(jb.JaxblockError, match=message):
        call(fit)
