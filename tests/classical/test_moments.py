import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import MomentEstimator, compare_estimators
from tests.classical import basson_oracle as oracle
from tests.classical.basson_oracle import matrices, two_way, two_way_design

METHODS = ["henderson1", "henderson3", "sequential", "crump1", "weighted", "minque"]
TRUTH = np.array([2, 1, 0.5, 1.5])


@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_is_unbiased_whatever_the_fixed_effects(method):
    x, _, components = matrices(two_way())
    forms = MomentEstimator(two_way_design(), method).matrices()
    assert_allclose(oracle.expectations(forms, components), np.eye(4), atol=1e-10)
    assert_allclose(forms @ x, 0, atol=1e-10)


def test_an_estimator_is_a_jax_function_at_either_precision():
    estimator, y = MomentEstimator(two_way_design(), "crump1"), two_way().y.to_numpy()
    with jax.enable_x64():
        assert_allclose(jax.vmap(estimator)(np.stack([y, 2 * y])), np.outer([1, 4], estimator.variances(y)))
        assert_allclose(jax.jacobian(estimator)(y), 2 * estimator.matrices() @ y, atol=1e-10)
    with jax.enable_x64(False):
        single = estimator(y)
    assert single.dtype == np.float32
    assert_allclose(single, estimator.variances(y), atol=1e-4)


def test_the_comparison_reports_trace_and_determinant_and_minque_reaches_the_information_bound():
    x, _, components = matrices(two_way())
    bound = 2 * np.linalg.inv(oracle.expectations(oracle.minque_forms(x, components, TRUTH), components))
    table = compare_estimators(two_way_design(), TRUTH, METHODS, prior=TRUTH)
    assert_allclose(table.loc["minque"], [*bound.diagonal(), np.trace(bound), np.linalg.det(bound)])
    assert (table.drop("minque") > table.loc["minque"]).all(axis=None)


def test_a_design_on_the_device_is_brought_to_the_host():
    codes, y = np.arange(12) % 5, np.random.default_rng(0).normal(size=12)
    host, device = (jb.Design.from_codes(random={"g": each}) for each in (codes, jnp.asarray(codes)))
    assert_allclose(MomentEstimator(device).variances(y), MomentEstimator(host).variances(y), rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: MomentEstimator(design, "henderson"), "Did you mean"),
        (lambda design: MomentEstimator(design, "henderson3", TRUTH), "has no prior"),
        (lambda design: MomentEstimator("y ~ x"), "A jb.Design is needed"),
        (lambda design: MomentEstimator(jb.Design.from_codes(random={"g": np.zeros((2, 4), int)})), "not a batch"),
        (lambda design: MomentEstimator(design, "minque").anova(), "single_degrees"),
        (lambda design: MomentEstimator(design).variances(np.ones(3)), "48 rows"),
        (lambda design: MomentEstimator(design).anova(np.full(48, np.nan)), "nan at position 0"),
        (lambda design: compare_estimators(design, TRUTH, "henderson1", prior=TRUTH), "one that uses it"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jb.JaxblockError, match=message):
        call(two_way_design())
