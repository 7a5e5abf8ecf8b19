import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import MomentEstimator
from jaxblock.core.moments.henderson import check_henderson1, check_henderson3, henderson1, henderson3
from jaxblock.model.design import model_of
from tests.classical import basson_oracle as oracle
from tests.classical.basson_oracle import TWO_WAY, apply, estimators, indicators, matrices, projector, two_way
from tests.trials import cunningham_henderson, r_data


def estimate(formula, frame, method, **options):
    return MomentEstimator(jb.Design.from_formula(formula, frame, **options), method).variances(frame.y).to_numpy()


def test_method_3_is_the_analysis_of_variance_of_patterson_and_thompsons_table_3():
    frame = cunningham_henderson()
    design = jb.Design.from_formula("~ treatment + (1|block)", frame)
    with jax.enable_x64():
        block, residual = np.asarray(henderson3(model_of(design), model_of(design).system(), frame.y.to_numpy(float)))
    assert (residual, block / residual) == pytest.approx((2.52368, 1.74789), abs=5e-6)


@pytest.mark.parametrize("seed", range(3))
def test_method_1_in_a_random_model_is_hendersons_uncorrected_sums(seed):
    frame = two_way(seed)
    _, zs, components = matrices(frame)
    mean, (a, b, cells) = projector(np.ones(48)), map(projector, zs)
    forms = np.stack([a - mean, b - mean, cells - a - b + mean, np.eye(48) - cells])
    estimator = MomentEstimator(jb.Design.from_formula("~ (1|a) + (1|b) + (1|a:b)", frame), "henderson1")
    assert_allclose(estimator.variances(frame.y), apply(estimators(forms, components), frame.y.to_numpy()))
    table = estimator.anova(frame.y)
    assert_allclose(table.sum_sq, apply(forms, frame.y.to_numpy()))
    assert_allclose(table.df, np.trace(forms, axis1=1, axis2=2))


def test_the_one_way_coefficient_is_the_textbook_n0():
    sizes = np.array([2, 3, 7, 1])
    frame = pd.DataFrame({"g": np.repeat(list("abcd"), sizes)})
    table = MomentEstimator(jb.Design.from_formula("~ (1|g)", frame), "henderson1").anova()
    assert_allclose(table, [[3, (13 - sizes @ sizes / 13) / 3, 1], [9, 0, 1]])


@pytest.mark.parametrize("seed", range(3))
def test_every_analysis_of_a_mixed_model_follows_its_definition(seed):
    frame = two_way(seed)
    x, zs, components = matrices(frame)
    rest, steps = np.eye(48) - projector(x), [projector(x, *zs[:k]) for k in range(4)]
    lines = oracle.method3_forms(x[:, :-1], zs)
    forms = {
        "henderson1": np.stack([*(rest @ projector(z) @ rest for z in zs), rest]),
        "henderson3": oracle.method3_forms(x, zs),
        "crump2": oracle.method3_forms(x, zs),
        "crump1": np.stack([line - projector(line @ x[:, -1]) for line in lines]),
        "sequential": np.diff([*steps, np.eye(48)], axis=0),
    }
    design = jb.Design.from_formula(TWO_WAY, frame)
    for method, each in forms.items():
        estimator = MomentEstimator(design, method)
        assert_allclose(estimator.matrices(), estimators(each, components), atol=1e-10, err_msg=method)
        assert_allclose(estimator.variances(frame.y), apply(estimators(each, components), frame.y.to_numpy()))
        if method != "henderson1":
            table, expected = estimator.anova(), oracle.expectations(each, components)
            assert_allclose(table.iloc[:, 1:].mul(table.df, axis=0), expected, atol=1e-9)


def test_crumps_first_procedure_spends_a_degree_of_freedom_only_where_the_covariate_varies():
    frame = oracle.grid(g=6, plot=3)
    rng = np.random.default_rng(0)
    frame["between"], frame["within"] = np.repeat(rng.normal(size=6), 3), np.tile([-1.5, 0, 1.5], 6)
    frame["both"] = 1e6 * rng.normal(size=18)
    for formula, df in {"between": [4, 12], "within": [5, 11], "both": [4, 11], "1": [5, 12]}.items():
        assert (
            MomentEstimator(jb.Design.from_formula(f"~ {formula} + (1|g)", frame), "crump1").anova().df.tolist() == df
        )


def test_missing_plots_agree_with_bartletts_covariates():
    frame = two_way().assign(m1=np.eye(48)[3], m2=np.eye(48)[20])
    holed = frame.assign(y=frame.y.mask(frame.m1 + frame.m2 > 0))
    direct = estimate("y " + TWO_WAY, holed, "henderson3")
    assert_allclose(direct, estimate(TWO_WAY, holed.dropna(), "henderson3"))
    assert_allclose(direct, estimate(TWO_WAY + " + m1 + m2", holed.fillna(0), "henderson3", factors="t"))


def test_weights_kinship_and_slopes():
    frame, related = two_way(), oracle.kinship([f"a{i}" for i in range(5)])
    roots = np.sqrt(frame.w.to_numpy())[:, None]
    x, a = roots * indicators(frame, "t"), roots * indicators(frame, "a")
    slopes = roots * indicators(frame, "b") * frame[["x"]].to_numpy()
    full, components = projector(x, a, slopes), np.stack([a @ related.to_numpy() @ a.T, slopes @ slopes.T, np.eye(48)])
    rest = np.eye(48) - projector(x)
    forms = {
        "henderson3": [full - projector(x, slopes), full - projector(x, a), np.eye(48) - full],
        "henderson1": [rest @ projector(a) @ rest, rest @ projector(slopes) @ rest, rest],
    }
    for method, each in forms.items():
        expected = apply(estimators(np.stack(each), components), roots[:, 0] * frame.y.to_numpy())
        for units in (1, 1e6):
            scaled = frame.assign(x=frame.x * units)
            found = estimate("~ t + (1|a) + (0 + x|b)", scaled, method, weights="w", kinship={"a": related})
            assert_allclose(found * [1, units**2, 1], expected)


@pytest.mark.parametrize("method", ["henderson1", "henderson3", "crump1", "minque"])
def test_the_order_of_rows_and_terms_and_the_origin_and_scale_do_not_matter(method):
    frame = two_way()
    moved = frame.sample(frac=1, random_state=0).assign(y=lambda each: 1e-8 * (each.y + 1e5))
    found = estimate("~ x + t + (1|a:b) + (1|b) + (1|a)", moved, method)
    assert_allclose(found[[2, 1, 0, 3]] * 1e16, estimate(TWO_WAY, frame, method), rtol=1e-8)


def test_a_huge_variance_does_not_swamp_the_residual():
    frame = two_way()
    shifted = frame.assign(y=frame.y + 1e6 * indicators(frame, "a") @ np.arange(5))
    assert_allclose(estimate(TWO_WAY, shifted, "henderson3")[-1], estimate(TWO_WAY, frame, "henderson3")[-1], rtol=1e-8)


def test_a_split_plot_has_the_published_components():
    oats = r_data("nlme", "Oats").rename(columns={"yield": "y"})
    for method in ("henderson1", "henderson3", "sequential", "weighted", "minque"):
        found = estimate("~ Variety * nitro + (1|Block/Variety)", oats, method, factors="nitro")
        assert_allclose(found, [214.4771, 106.0618, 177.0833], atol=5e-5)


@pytest.mark.parametrize(("function", "method"), [(henderson1, "henderson1"), (henderson3, "henderson3")])
def test_jit_and_vmap_over_responses_and_patterns_of_missing_plots(function, method):
    frame, design = two_way(), oracle.two_way_design()
    masks = np.stack([np.arange(48) >= 0, np.arange(48) % 7 > 0, frame.a == "a0"])

    def one(model, mask, y):
        model = model.keeping(mask)
        return function(model, model.system(), y)

    with jax.enable_x64():
        found = np.asarray(
            jax.jit(jax.vmap(one, (None, 0, 0)))(model_of(design), masks, np.where(masks, frame.y, np.nan))
        )
    assert_allclose(found[:2], [estimate(TWO_WAY, frame[mask], method) for mask in masks[:2]])
    assert np.isnan(found[2]).all()


def test_the_algebra_of_large_trials_gives_the_same_or_is_refused_by_memory(monkeypatch):
    frame = two_way()
    assert_allclose(estimate(TWO_WAY, frame, "henderson3", algebra="bordered"), estimate(TWO_WAY, frame, "henderson3"))
    design = jb.Design.from_formula(TWO_WAY, frame, algebra="bordered")
    monkeypatch.setenv("JAXBLOCK_MEMORY_GB", "1e-5")
    with pytest.raises(jb.JaxblockError, match="random levels would need about"):
        check_henderson1(model_of(design))


def test_a_held_variance_leaves_its_line_out():
    frame = cunningham_henderson()
    estimator = MomentEstimator(jb.Design.from_formula("~ treatment + (1|block)", frame, hold={"residual": 2.0}))
    line = estimator.anova(frame.y).loc["block"]
    assert_allclose(estimator.variances(frame.y), [(line.mean_sq - 2) / line["var(block)"], 2])
    assert not estimator.covariance([1, 2]).loc["residual"].any()


def test_models_that_a_method_does_not_suit_are_refused_with_the_reason():
    frame = oracle.grid(g=6)
    saturated = jb.Design.from_formula("~ (1|g)", frame, kinship={"g": oracle.kinship(list(frame.g))})
    for check in (check_henderson1, check_henderson3):
        with pytest.raises(jb.JaxblockError, match="no degrees of freedom are left for 'residual'"):
            check(model_of(saturated))
        with pytest.raises(jb.JaxblockError, match="covariance structure"):
            check(model_of(jb.Design.from_formula("~ (1|a)", two_way(), residual="by(t)")))
    assert np.isnan(henderson3(model_of(saturated), model_of(saturated).system(), np.arange(6.0))).all()
    twins = two_way().assign(twin=two_way().a)
    design = jb.Design.from_formula("~ (1|a) + (1|twin)", twins, kinship={"a": oracle.kinship(sorted(set(twins.a)))})
    with pytest.raises(jb.JaxblockError, match="do not separate 'a', 'twin'"):
        check_henderson3(model_of(design))


def test_a_term_that_others_span_together_needs_the_sequential_analysis():
    frame = oracle.grid(a=4, b=3, plot=2).assign(x=lambda each: (each.a == "a0") + 2.0 * (each.b == "b0"), all="one")
    design = jb.Design.from_formula("~ (0 + x|all) + (1|a) + (1|b)", frame)
    with pytest.raises(jb.JaxblockError, match=r"no degrees of freedom are left for '0\+x\|all'"):
        check_henderson3(model_of(design))
    assert MomentEstimator(design, "sequential").anova().df.tolist() == [1, 3, 1, 18]
