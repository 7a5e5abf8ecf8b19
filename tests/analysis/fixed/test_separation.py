"""An infinite effect has no small error, and a maximum that exists is found. All data are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxblock as jb
from jaxblock.core.likelihood.separation import separation_of
from jaxblock.model.specification import specify

SPRAYED = pd.DataFrame({"block": np.repeat(range(6), 2), "sprayed": [0, 1] * 6, "k": [1] + [0] * 11})
THREE = pd.DataFrame({"block": np.repeat(range(6), 3), "gen": [*"ABC"] * 6})
SIX = pd.DataFrame({"block": np.repeat(range(5), 6), "gen": [*"ABCDEF"] * 5})


def moved_by_linear_programming(X, ends):
    """Whether some Xβ moves each response towards its end, none away from its own, and no other at all."""
    signed, count = (ends[:, None] * X)[ends != 0], int((ends != 0).sum())
    found = linprog(
        np.r_[np.zeros(X.shape[1]), -np.ones(count)],
        A_ub=np.c_[-signed, np.eye(count)],
        b_ub=np.zeros(count),
        A_eq=np.c_[X[ends == 0], np.zeros((len(X) - count, count))],
        b_eq=np.zeros(len(X) - count),
        bounds=[(None, None)] * X.shape[1] + [(0, 1)] * count,
    )
    moved = np.zeros(len(X), bool)
    moved[ends != 0] = found.x[X.shape[1] :] > 0.5
    return moved


@pytest.mark.parametrize("family", ["poisson", "binomial", "ordinal"])
def test_the_certain_plots_are_those_that_linear_programming_finds(family):
    rng, kinds = np.random.default_rng(0), set()
    for _ in range(60):
        data = pd.DataFrame(
            {"a": rng.choice([*"ABC"], 14), "b": rng.choice([*"PQ"], 14), "x": rng.integers(0, 9, 14) / 2}
        )
        X = np.c_[pd.get_dummies(data[["a", "b"]]).to_numpy(float), data["x"]]
        eta = X @ rng.normal(0, 0.8, X.shape[1]) + rng.normal(0, 0.7, 14)
        y = {"poisson": rng.poisson(np.exp(np.minimum(eta, 2) - 1)), "binomial": eta > np.median(eta)}
        y = 1.0 * y.get(family, np.digitize(eta, np.quantile(eta, [0.3, 0.7])))
        found = separation_of(specify("y ~ a + b + x", data.assign(y=y), family=family).model, y)
        if family == "ordinal":
            upper, lower = (np.c_[X, y[:, None] == scores] for scores in ([0, 1], [1, 2]))
            has = np.r_[y < 2, y > 0]
            halves = np.ones(28, bool)
            halves[has] = moved_by_linear_programming(np.r_[upper, lower][has], np.repeat([-1, 1], 14)[has])
            expected = halves.reshape(2, 14).all(0)
            assert found.is_found == halves[has].any()
        else:
            expected = moved_by_linear_programming(X, 1.0 * (y > 0) - 1 if family == "poisson" else 2 * y - 1)
        np.testing.assert_array_equal(found.certain, expected)
        kinds.add((expected.any(), expected.all()))
    assert {(False, False), (True, False)} <= kinds


def test_a_slope_at_infinity_has_no_wald_figure_in_a_fit_or_a_batch():
    with pytest.warns(jb.JaxblockWarning, match="predict 6 responses with certainty"):
        fit = jb.fit("k ~ sprayed + (1 | block)", SPRAYED, family="poisson")
    assert fit.status == jb.Status.BOUNDARY and np.isnan(fit.coef["sprayed"])
    assert fit.coef["Intercept"] == pytest.approx(np.log(1 / 6))
    assert np.isnan(fit.anova()["p_value"]).all() and "infinite" in fit.anova()["note"].iloc[0]
    assert fit.anova(test="lrt")["chi_square"].iloc[0] == pytest.approx(2 * np.log(2))

    Y = np.random.default_rng(0).poisson(0.25, (60, 12)).astype(float)
    batch = jb.fit_batch(fit.design, Y, anova=True, coefficients=True)
    is_separated = ~Y[:, ::2].any(1) | ~Y[:, 1::2].any(1)
    p_values = batch.anova["sprayed"].p_value
    assert is_separated.sum() > 10 and np.nanmin(p_values) > 0.01
    np.testing.assert_array_equal(np.isnan(p_values), is_separated)
    np.testing.assert_array_equal(np.isnan(batch.std_errors[:, 1]), is_separated)


def test_a_study_counts_separation_apart():
    model = {"formula": "~ sprayed + (1 | block)", "treatment": "sprayed", "family": "poisson", "mean": np.log(0.25)}
    study = jb.study(SPRAYED, {"block": 0}, replicates=400, baseline="ml", **model)
    expected = 1 - (1 - np.exp(-1.5)) ** 2
    for found in (study.table("with_separation"), study.table("failed", "separated")):
        assert found["estimate"][0] == pytest.approx(expected, abs=4 * found["mc_error"][0])
    assert study.table("f_size")["estimate"][0] < 0.05 and "is infinite" in str(study)


def test_scores_that_do_not_overlap_have_no_test_across_the_gap_and_spoil_no_other():
    data = THREE.assign(s=[1, 3, 4, 2, 4, 3, 1, 4, 4, 2, 3, 4, 1, 3, 3, 1, 3, 4])
    with pytest.warns(jb.JaxblockWarning, match="no overlap"):
        fit = jb.fit("s ~ gen", data, family="ordinal")
    pairs = fit.pairs("gen", adjust="none")
    assert pairs["p_value"][:2].isna().all() and fit.anova()["F"].isna().all() and np.isinf(fit.parameters).all()
    # B has 2 high scores in 6 and C has 4, which is a table of two by two.
    assert pairs.loc[2, ["estimate", "std_error"]].tolist() == pytest.approx([-np.log(4), 1.5**0.5], rel=1e-4)
    np.testing.assert_allclose(fit.fitted[:3], data.groupby("gen")["s"].mean(), rtol=1e-6)


def test_a_score_that_no_plot_has_changes_nothing():
    scores = np.random.default_rng(1).integers(1, 4, 18)
    formula = "s ~ gen + (1 | block)"
    plain = jb.fit(formula, THREE.assign(s=scores), family="ordinal")
    counted = jb.fit(formula, THREE.assign(s=scores), family="ordinal(4)")
    pd.testing.assert_frame_equal(counted.means("gen"), plain.means("gen"))
    assert "No plot has the score 4" in str(counted)

    design = jb.Design.from_formula(formula, THREE.assign(s=scores), family="ordinal(4)")
    apart = np.tile([1, 3, 4, 2, 4, 3], 3)
    Y = np.array([scores, scores + 1, scores + (scores > 1), apart], float)
    batch = jb.fit_batch(design, Y, means="gen", anova=True)
    assert (
        batch.converged.all() and np.isnan(batch.anova["gen"].F[3]) and np.isnan(batch.means["gen"].std_error[3]).all()
    )
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(getattr(batch.means["gen"], name)[:3], [plain.means("gen")[name]] * 3, atol=1e-4)
    with jax.enable_x64():
        again = [jb.loglik(params, design, y) for params, y in zip(batch.params, Y, strict=True)]
    np.testing.assert_allclose(again, batch.loglik, atol=1e-6)


def test_a_score_that_only_a_separated_level_has_leaves_the_others_their_means():
    scores = np.where(THREE["gen"] == "C", 4, np.random.default_rng(1).integers(1, 4, 18))
    with pytest.warns(jb.JaxblockWarning, match="highest possible in gen C"):
        fit = jb.fit("s ~ gen", THREE.assign(s=scores), family="ordinal")
    others = jb.fit("s ~ gen", THREE.assign(s=scores).query("gen != 'C'"), family="ordinal")
    for scale in ("link", "response"):
        found, expected = (each.means("gen", scale=scale)[["estimate", "std_error"]][:2] for each in (fit, others))
        np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(fit.thresholds, [*others.thresholds, np.inf], atol=1e-4)


def test_scores_keep_the_users_values_and_labels():
    ranks = np.random.default_rng(1).integers(0, 3, 18)
    whole = jb.fit("s ~ gen", THREE.assign(s=ranks), family="ordinal")
    halves = jb.fit("s ~ gen", THREE.assign(s=1 + ranks / 2), family="ordinal")
    assert list(halves.thresholds.index) == ["1|1.5", "1.5|2"] and list(halves.parameters.index) == ["gap[1.5]"]
    assert set(halves.simulate(5).ravel()) == {1, 1.5, 2}
    scores = [each.means("gen", scale="response")["estimate"] for each in (halves, whole)]
    np.testing.assert_allclose(scores[0], 1 + scores[1] / 2)
    labels = THREE.assign(s=pd.Categorical.from_codes(ranks, ["none", "some", "all"], ordered=True))
    named = jb.fit("s ~ gen", labels, family="ordinal", hold={"gap[2]": 1.25})
    assert list(named.thresholds.index) == ["none|some", "some|all"] and named.parameters["gap[some]"] == 1.25


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_proportions_near_both_ends_converge(method):
    rng = np.random.default_rng(0)
    means = 1 / (1 + np.exp(-rng.normal(0, 0.5, (60, 5))[:, SIX["block"]] - np.tile(np.linspace(-1, 1, 6), 5)))
    Y = np.clip(rng.beta(0.8 * means, 0.8 * (1 - means)), 1e-4, 1 - 1e-4)
    design = jb.Design.from_formula("~ gen + (1 | block)", SIX, family="beta")
    assert jb.fit_batch(design, Y, method=method).converged.all()


def test_the_greatest_dispersion_follows_the_data():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(0, 0.2, 5)[SIX["block"]] + 0.03 * np.tile(range(6), 5))
    shares = 1e-7 * rng.gamma(400 * means, 1 / 400)
    # So near zero, a beta is a gamma of one scale, and a beta-binomial a negative binomial of one scale too.
    beta = jb.fit("y ~ gen + (1 | block)", SIX.assign(y=shares), family="beta")
    larger = jb.fit("y ~ gen + (1 | block)", SIX.assign(y=1e3 * shares), family="beta")
    assert beta.dispersion == pytest.approx(1e3 * larger.dispersion, rel=1e-2) and beta.dispersion > 2**31
    counts = SIX.assign(k=rng.poisson(1e10 * shares))
    tests = [
        jb.fit(f"cbind(k, {trials} - k) ~ gen + (1 | block)", counts, family="beta_binomial").anova()["F"].iloc[0]
        for trials in (10**7, 10**10)
    ]
    assert tests[0] == pytest.approx(tests[1], rel=1e-2)
    large = SIX.assign(k=rng.poisson(1e7 * means * rng.gamma(3e6, 1 / 3e6, 30)))
    fit = jb.fit("k ~ gen + (1 | block)", large, family="negative_binomial")
    assert fit.status == jb.Status.CONVERGED and 2**20 < fit.dispersion < 3e7


def test_random_effects_that_decide_the_responses_are_named():
    data = pd.DataFrame({"pen": np.repeat(range(8), 6), "sick": np.repeat([0, 1] * 4, 6)})
    with pytest.warns(jb.JaxblockWarning, match="variance of pen is above 100"):
        jb.fit("sick ~ (1 | pen)", data, family="binomial", hold={"pen": 400})


def test_every_backend_fits_a_tiny_residual_beside_a_huge_variance():
    rng = np.random.default_rng(2)
    cells = rng.choice(36, 18, replace=False)
    data = pd.DataFrame({"row": cells // 6, "col": cells % 6, "gen": rng.permutation(np.arange(18) % 8).astype(str)})
    data["y"] = rng.normal(0, 600, 6)[data["row"]] + rng.normal(0, 1, 6)[data["col"]] + rng.normal(0, 0.1, 18)
    formula = "y ~ gen + (1 | row) + (1 | col)"
    usual, bordered = (jb.fit(formula, data, algebra=each) for each in (None, "bordered"))
    np.testing.assert_allclose(bordered.variances, usual.variances, rtol=1e-3)
    batch = jb.fit_batch(jb.Design.from_formula(formula, data, algebra="bordered"), [data["y"]])
    assert batch.status[0] == jb.Status.BOUNDARY
