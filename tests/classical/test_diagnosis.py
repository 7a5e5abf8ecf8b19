import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.classical import MomentEstimator, diagnose
from tests.classical import basson_oracle as oracle
from tests.classical.basson_oracle import TWO_WAY, grid, matrices, pairs_of_four, two_way

CUBE = grid(a=3, b=4, c=2)


@pytest.mark.parametrize(
    ("formula", "frame", "expected", "roots", "is_gls"),
    [
        ("~ 1", CUBE, "P", 1, True),
        ("~ (1|a)", CUBE, "P", 2, True),
        ("~ 0 + (1|a)", CUBE, "P", 2, True),
        ("~ b + (1|a)", CUBE, "P", 2, True),
        ("~ (1|a) + (1|b) + (1|a:b)", CUBE, "P", 4, True),
        ("~ b * c + (1|a/b)", CUBE, "P", 3, True),
        ("~ (1|a:b) + (1|a:c)", CUBE, "R-P", 4, True),
        ("~ (1|a)", CUBE[1:], "S-R", None, False),
        ("~ a + (1|a:b)", CUBE[(CUBE.a != "a0") | (CUBE.c == "c0")], "R-P", 3, True),
        ("~ treatment + (1|block)", pairs_of_four(), "S-R", None, False),
        ("~ (1|treatment) + (1|block)", pairs_of_four(), "S-R", None, True),
    ],
)
def test_classes(formula, frame, expected, roots, is_gls):
    for found in (diagnose(formula, frame), diagnose(jb.Design.from_formula(formula, frame))):
        assert (found.design_class, found.distinct_roots, found.least_squares_is_gls) == (expected, roots, is_gls)
        assert found.estimable.all()
        assert found.balanced == (expected != "S-R")
        assert (found.efficiency == 1) == is_gls


def test_only_in_class_p_is_the_analysis_of_variance_best_at_every_prior():
    for formula, same in {"~ b * c + (1|a/b)": True, "~ (1|a:b) + (1|a:c)": False}.items():
        design = jb.Design.from_formula(formula, CUBE)
        best = MomentEstimator(design, "minque", [5, 0.3, 1]).matrices()
        assert np.allclose(MomentEstimator(design).matrices(), best) == same


@pytest.mark.parametrize(
    ("formula", "lost"),
    [
        ("~ a + (1|a) + (1|b)", ["a"]),
        ("~ (1|a) + (1|a:b:c)", ["a:b:c", "residual"]),
        ("~ (1|a) + (1|b) + (1|twin)", ["a", "twin"]),
        ("~ a * b * c + (1|a)", ["a", "residual"]),
    ],
)
def test_variances_that_cannot_be_estimated_are_named(formula, lost):
    found = diagnose(formula, CUBE.assign(twin=CUBE.a))
    assert list(found.estimable.index[~found.estimable]) == lost
    assert found.design_class != "P"
    assert f"Not estimable: {', '.join(lost)}" in str(found)


@pytest.mark.parametrize("seed", range(3))
def test_efficiency_and_bound_equal_their_definitions(seed):
    frame, variances = two_way(seed), np.random.default_rng(seed).uniform(0.1, 2, 4)
    (x, zs, components), related = matrices(frame), oracle.kinship([f"a{i}" for i in range(5)])
    components[0], roots = zs[0] @ related.to_numpy() @ zs[0].T, np.sqrt(frame.w.to_numpy())
    x, v = roots[:, None] * x, np.outer(roots, roots) * np.tensordot(variances[:3], components[:3], 1)
    v += variances[3] * np.eye(48)
    ratio = np.linalg.solve(np.linalg.pinv(x) @ v @ np.linalg.pinv(x).T, np.linalg.inv(x.T @ np.linalg.solve(v, x)))
    k = np.linalg.eigvalsh(v)[-4:].prod() / np.linalg.eigvalsh(v)[:4].prod()
    found = diagnose(TWO_WAY, frame, variances=variances, weights="w", kinship={"a": related})
    assert_allclose(found.efficiencies, np.sort(np.linalg.eigvals(ratio).real))
    assert found.efficiency == pytest.approx(np.linalg.det(ratio))
    assert found.efficiency > found.efficiency_bound == pytest.approx(((k**0.5 + k**-0.5) / 2) ** -2)


def test_the_one_way_bounds_of_chapter_ii():
    frame = grid(g=5, plot=4).assign(x=np.random.default_rng(0).normal(size=20))
    for formula, k in {"~ (1|g)": 1 + 4 * 3 / 2, "~ x + (1|g)": (1 + 4 * 3 / 2) ** 2}.items():
        assert diagnose(formula, frame, variances=[3, 2]).efficiency_bound == pytest.approx(4 * k / (1 + k) ** 2)


def test_balanced_incomplete_blocks_have_the_closed_form_efficiency():
    factor, ratio = 2 / 3, 1 + 2 * 1.5
    expected = 1 / ((factor + (1 - factor) * ratio) * (factor + (1 - factor) / ratio))
    found = diagnose("~ treatment + (1|block)", pairs_of_four(), variances={"block": 1.5, "residual": 1})
    assert_allclose(found.efficiencies, [expected] * 3 + [1])
    assert found.not_commuting == (("the fixed effects", "block"),)
    assert f"{expected:.5g}" in str(found)


def test_names_stay_text_in_html():
    page = diagnose("~ treatment + (1|`<b>`)", pairs_of_four().rename(columns={"block": "<b>"}))._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_refusals():
    with pytest.raises(jb.JaxblockError, match="needs its table"):
        diagnose("~ (1|a)")
    with pytest.raises(jb.JaxblockError, match="already holds"):
        diagnose(oracle.two_way_design(), two_way())
    with pytest.raises(jb.JaxblockError, match="covariance structure"):
        diagnose("~ (1 + x|a)", two_way())
    with pytest.raises(jb.JaxblockError, match="residual variance is zero"):
        diagnose("~ (1|a)", CUBE, variances=[1, 0])
