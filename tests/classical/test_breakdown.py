import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import MomentEstimator, compare_estimators, single_degrees
from tests.classical import basson_oracle as oracle
from tests.classical.basson_oracle import pairs_of_four, two_way

Y = np.random.default_rng(0).normal(size=12)
FIXED = jb.Design.from_formula("~ treatment + (1|block)", pairs_of_four())
RANDOM = jb.Design.from_formula("~ (1|block) + (1|treatment)", pairs_of_four())


def test_the_example_of_section_iv_d_2_eliminating_treatments():
    table = single_degrees(FIXED)
    assert list(table.index) == ["block", "block", "residual"]
    assert_allclose(table, [[2, 2, 1], [3, 4 / 3, 1], [3, 0, 1]])


def test_the_example_with_random_treatments_in_both_orders():
    assert_allclose(single_degrees(RANDOM), [[3, 2, 1, 1], [2, 2, 0, 1], [3, 0, 2, 1], [3, 0, 0, 1]])
    table = single_degrees(RANDOM, order="treatment")
    assert_allclose(table, [[3, 2 / 3, 3, 1], [2, 2, 0, 1], [3, 4 / 3, 0, 1], [3, 0, 0, 1]])


def test_the_simple_estimators_of_the_example_are_method_3_and_have_the_variance_of_iv_d_4():
    *_, treatments, error = single_degrees(RANDOM, Y).sum_sq
    blocks = single_degrees(RANDOM, Y, "treatment").sum_sq["block"].sum()
    estimator = MomentEstimator(RANDOM, "henderson3")
    assert_allclose(estimator.variances(Y), [(blocks - 5 * error / 3) / 8, (treatments - error) / 6, error / 3])
    variance = estimator.covariance([0.7, 1.5, 2]).loc["treatment", "treatment"]
    assert variance == pytest.approx((2 * 3 * (2 * 1.5 + 2) ** 2 + 2 * 3 * 2**2) / 36)


def test_the_weighted_estimator_is_gls_on_the_mean_squares_and_is_minque():
    table, prior = single_degrees(FIXED, Y), np.array([3.0, 1.0])
    z = table[["var(block)", "var(residual)"]].to_numpy()
    weighted = z.T * table.df.to_numpy() / (2 * (z @ prior) ** 2)
    for method in ("weighted", "minque"):
        estimator = MomentEstimator(FIXED, method, prior)
        assert_allclose(estimator.variances(Y), np.linalg.solve(weighted @ z, weighted @ table.mean_sq))
        assert_allclose(estimator.covariance(prior), np.linalg.inv(weighted @ z))


def test_with_correlated_groups_weighting_lies_between_pooling_and_minque():
    truth = [2, 1, 0.5, 1]
    table = compare_estimators(oracle.two_way_design(), truth, ["minque", "weighted", "sequential"], prior=truth)
    assert (table.diff().iloc[1:] > 0).all(axis=None)


def test_the_groups_add_up_to_the_sequential_lines():
    design, y = oracle.two_way_design(), two_way().y
    table, lines = single_degrees(design, y), MomentEstimator(design, "sequential").anova(y)
    assert_allclose(table.groupby("source", sort=False)[["df", "sum_sq"]].sum(), lines[["df", "sum_sq"]])
    assert_allclose(table.df @ table.iloc[:, 3:], lines.df @ lines.iloc[:, 3:])


def test_without_pure_error_or_without_random_terms():
    frame = oracle.grid(g=6)
    design = jb.Design.from_formula("~ (1|g)", frame, kinship={"g": oracle.kinship(list(frame.g))})
    assert list(single_degrees(design, Y[:6]).index) == ["g"] * 5
    assert_allclose(*(MomentEstimator(design, method).variances(Y[:6]) for method in ("weighted", "minque")))
    plain = jb.Design.from_formula("~ 1", frame)
    assert_allclose(single_degrees(plain, Y[:6]).mean_sq, Y[:6].var(ddof=1))
    for method in ("henderson1", "henderson3", "crump1", "weighted", "minque"):
        estimator = MomentEstimator(plain, method)
        assert_allclose(estimator.variances(Y[:6]), Y[:6].var(ddof=1))
        assert_allclose(estimator.covariance([2], fourth=[3]), 2 * 2**2 / 5 + 3 / 6)


def test_a_bad_order_is_refused():
    with pytest.raises(jb.JaxblockError, match="Did you mean 'block'"):
        single_degrees(RANDOM, order=["blok"])
    with pytest.raises(jb.JaxblockError, match="twice"):
        single_degrees(RANDOM, order=["block", "block"])
