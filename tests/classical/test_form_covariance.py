import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import MomentEstimator, quadratic_covariance
from tests.classical import basson_oracle as oracle
from tests.classical.basson_oracle import TWO_WAY, indicators, two_way, two_way_design


def test_the_formula_equals_a_complete_enumeration_of_skewed_two_point_effects():
    frame = pd.DataFrame({"g": list("aabbbcc"), "w": [1, 2, 1, 0.5, 1, 3, 1]})
    rng, chances, scales = np.random.default_rng(0), np.array([0.2, 0.7]), np.array([2.0, 1.5])
    forms, mean = rng.normal(size=(3, 7, 7)), rng.normal(size=7)
    draws, p = np.array(list(itertools.product([0, 1], repeat=10))), np.repeat(chances, [3, 7])
    z = np.column_stack([scales[0] * indicators(frame, "g"), scales[1] * np.diag(frame.w**-0.5)])
    ys = mean + (draws - p) @ z.T
    exact = np.cov(np.einsum("si,kij,sj->ks", ys, forms, ys), aweights=np.where(draws, p, 1 - p).prod(1), ddof=0)
    pq = chances * (1 - chances)
    third, fourth = scales**3 * pq * (1 - 2 * chances), scales**4 * pq * (1 - 6 * pq)
    design = jb.Design.from_formula("~ (1|g)", frame, weights="w")
    assert_allclose(quadratic_covariance(design, forms, scales**2 * pq, mean=mean, third=third, fourth=fourth), exact)


def test_the_formula_agrees_with_a_simulation_of_gamma_effects():
    frame, rng, size = oracle.pairs_of_four(), np.random.default_rng(1), 400_000
    design, z = jb.Design.from_formula("~ treatment + (1|block)", frame), indicators(frame, "block")
    mean = indicators(frame, "treatment") @ [0.0, 1, 2, 3]
    ys = mean + (rng.gamma(2, size=(size, 6)) - 2) @ z.T + rng.gamma(1, size=(size, 12)) - 1
    estimator, higher = MomentEstimator(design), {"third": [4, 2], "fourth": [12, 6]}
    forms = np.stack([*estimator.matrices(), oracle.projector(z), np.eye(12)])
    values = np.stack([((ys @ form) * ys).sum(1) for form in forms])
    values -= values.mean(1, keepdims=True)
    products = values[:, None] * values
    error = 4 * products.std(-1) / np.sqrt(size)

    def agrees(covariance):
        return (np.abs(products.mean(-1) - covariance) < error).all()

    assert agrees(quadratic_covariance(design, forms, [2, 1], mean=mean, **higher))
    assert not agrees(quadratic_covariance(design, forms, [2, 1], mean=mean, fourth=higher["fourth"]))
    assert not agrees(quadratic_covariance(design, forms, [2, 1], mean=mean))
    assert (np.abs(products.mean(-1)[:2, :2] - estimator.covariance([2, 1], **higher)) < error[:2, :2]).all(axis=None)


@pytest.mark.parametrize("method", ["henderson1", "henderson3", "crump1", "weighted", "minque"])
def test_the_covariance_of_an_estimator_equals_the_general_formula(method):
    frame = two_way().assign(y=two_way().y.mask(np.arange(48) % 11 == 0))
    related = {"b": oracle.kinship([f"b{i}" for i in range(4)])}
    design = jb.Design.from_formula("y " + TWO_WAY, frame, weights="w", kinship=related)
    estimator, variances = MomentEstimator(design, method), [2, 1, 0.5, 1.5]
    for higher in ({}, {"third": {"a": 1, "residual": -2}, "fourth": {"a": 5, "a:b": -0.3, "residual": 4}}):
        general = quadratic_covariance(design, estimator.matrices(), variances, mean=7 + 3 * frame.x, **higher)
        assert_allclose(estimator.covariance(variances, **higher), general, atol=1e-9)


def test_the_balanced_one_way_layout_has_the_textbook_variances():
    estimator = MomentEstimator(jb.Design.from_formula("~ (1|g)", oracle.grid(g=6, plot=4)))
    within = 2 * 2**2 / 18
    expected = np.array([[(2 * (2 + 4 * 3) ** 2 / 5 + within) / 16, -within / 4], [-within / 4, within]])
    assert_allclose(estimator.covariance({"residual": 2, "g": 3}), expected)
    assert_allclose(estimator.covariance([3, 2], fourth=[5, 7]), expected + np.diag([5 / 6, 7 / 24]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variances": [1, 1]}, "one number for each of: a, b, a:b, residual"),
        ({"variances": [1, -1, 1, 1]}, "negative estimate"),
        ({"fourth": {"residul": 1}}, "Did you mean 'residual'"),
        ({"fourth": {"a": np.inf}}, "must be finite"),
        ({"fourth": {"a": -2.1}}, "No distribution"),
        ({"third": {"a": 2}}, "No distribution"),
        ({"matrices": np.eye(3)}, "48 by 48"),
        ({"mean": [1, 2]}, "48 numbers"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        quadratic_covariance(two_way_design(), **{"matrices": np.eye(48), "variances": np.ones(4)} | options)


def test_related_effects_and_absent_rows_are_refused():
    frame = two_way().assign(y=two_way().y.mask(np.arange(48) == 0))
    design = jb.Design.from_formula("y ~ (1|b)", frame, kinship={"b": oracle.kinship([f"b{i}" for i in range(4)])})
    with pytest.raises(jb.JaxblockError, match="kinship"):
        MomentEstimator(design).covariance([1, 1], fourth={"b": 1})
    with pytest.raises(jb.JaxblockError, match="leaves out"):
        quadratic_covariance(design, np.eye(48), [1, 1])
