import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import MomentEstimator
from jaxblock.core.moments.minque import check_minque, minque
from jaxblock.model.design import model_of
from tests.classical import basson_oracle as oracle
from tests.classical.basson_oracle import TWO_WAY, apply, estimators, indicators, matrices, minque_forms, two_way
from tests.trials import cunningham_henderson


def run(design, y, prior=None):
    with jax.enable_x64():
        return np.asarray(minque(model_of(design), model_of(design).system(), np.asarray(y, float), prior))


@pytest.mark.parametrize("algebra", ["dense", "bordered"])
def test_both_routes_solve_raos_equations(algebra):
    frame = two_way()
    design, (x, _, components) = jb.Design.from_formula(TWO_WAY, frame, algebra=algebra), matrices(frame)
    for prior in (None, [3, 0.2, 5, 2], [0, 0, 0, 1]):
        forms = estimators(minque_forms(x, components, prior or np.ones(4)), components)
        assert_allclose(run(design, frame.y, prior), apply(forms, frame.y.to_numpy()))
        assert_allclose(MomentEstimator(design, "minque", prior).matrices(), forms, atol=1e-10)


def test_iteration_reaches_method_iii_of_patterson_and_thompsons_table_3():
    frame, prior = cunningham_henderson(), None
    design = jb.Design.from_formula("~ treatment + (1|block)", frame)
    for _ in range(12):
        prior = run(design, frame.y, prior)
    assert (prior[1], prior[0] / prior[1]) == pytest.approx((2.51846, 1.57177), abs=5e-6)


def test_jit_and_vmap_over_responses_and_priors():
    design, rng = oracle.two_way_design(), np.random.default_rng(0)
    ys, priors = rng.normal(size=(3, 48)), rng.uniform(0.5, 2, (3, 4))
    with jax.enable_x64():
        found = jax.jit(jax.vmap(lambda y, prior: minque(model_of(design), model_of(design).system(), y, prior)))(
            ys, priors
        )
    expected = [MomentEstimator(design, "minque", prior).variances(y) for y, prior in zip(ys, priors, strict=True)]
    assert_allclose(found, expected)


def test_variances_by_group():
    frame = two_way()
    design = jb.Design.from_formula("~ t + (0 + t|a)", frame, residual="by(t)", covariance={"a": "diag"})
    x, a = indicators(frame, "t"), indicators(frame, "a")
    components = np.stack([*(np.outer(t, t) * (a @ a.T) for t in x.T), *map(np.diag, x.T)])
    forms = estimators(minque_forms(x, components, np.arange(1, 7)), components)
    assert_allclose(run(design, frame.y, np.arange(1, 7)), apply(forms, frame.y.to_numpy()))
    forms = estimators(minque_forms(x, components, [*(16 / x.sum(0)), 1, 1, 1]), components)
    assert_allclose(run(design, frame.y), apply(forms, frame.y.to_numpy()))


def test_the_default_prior_follows_the_units_of_slopes_weights_and_kinships():
    frame, related, found = two_way(), oracle.kinship([f"a{i}" for i in range(5)]), []
    for units in (1, 1e6):
        scaled = frame.assign(x=frame.x * units, w=frame.w * units)
        design = jb.Design.from_formula("~ (1|a) + (0 + x|b)", scaled, weights="w", kinship={"a": related * units})
        found.append(MomentEstimator(design, "minque").variances(frame.y) * [units, units**2, 1 / units])
    assert_allclose(*found)


def test_refusals():
    with pytest.raises(jb.JaxblockError, match="correlations"):
        check_minque(model_of(jb.Design.from_formula("~ (1 + x|a)", two_way())))
    for prior in ([1, 1, 1, 0], [-1, 1, 1, 1], [np.nan, 1, 1, 1]):
        with pytest.raises(jb.JaxblockError, match="none negative"):
            run(oracle.two_way_design(), two_way().y, prior)
