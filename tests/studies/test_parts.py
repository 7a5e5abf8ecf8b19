"""Pieces that can be tested without compiling a study."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxblock as jb
from jaxblock.studies import estimators, hypotheses, moments, plan
from tests.studies.cases import BIB, SPLIT


def layout_of(book, treatment="treatment"):
    return plan.block_layout("layout", book, {"treatment": treatment, "block": "auto", "replicate": "auto"})


def projection_of(book, estimator="reml", **roles):
    (assumed,) = estimators.assumed_models(layout_of(book, **roles), [estimator], False).values()
    return assumed.projection


@pytest.mark.parametrize(
    ("generator", "arguments", "diagonal"),
    [
        ("alpha", {"treatments": 12, "block_size": 4, "replicates": 3}, True),
        ("alpha", {"treatments": 17, "block_size": 4, "replicates": 3}, False),
        ("augmented", {"treatments": 12, "checks": 3, "blocks": 4}, True),
        ("lattice_square", {"treatments": 16, "replicates": 3}, True),
        ("complete_blocks", {"treatments": 5, "replicates": 3}, True),
    ],
)
def test_a_common_basis_is_used_where_there_is_one(generator, arguments, diagonal):
    book = getattr(jb.layouts, generator)(**arguments, seed=1)
    projection, variances = projection_of(book), [0.7, 0.2] if "row" in book else [0.7]
    assert (projection.to_effects is not None) == diagonal
    params = np.array([*variances, 1.3])[-len(projection.estimator.own) :]
    matrix = projection.covariance_of_effects(projection.estimator.covariance(params))
    exact = jb.layouts.evaluate(book).difference_variances(block=variances, residual=1.3)
    np.testing.assert_allclose(matrix.diagonal() + matrix.diagonal()[:, None] - 2 * matrix, exact, atol=1e-10)


def test_ignoring_blocks_is_least_squares():
    projection = projection_of(BIB, "ignore-blocks")
    matrix = projection.covariance_of_effects(projection.estimator.covariance(np.array([3.0])))
    np.testing.assert_allclose(matrix, np.eye(7) - 1 / 7, atol=1e-12)


def test_a_split_plot_is_connected_only_through_its_whole_plots():
    both = ["whole_treatment", "treatment"]
    assert projection_of(SPLIT, treatment=both).connected
    assert not projection_of(SPLIT, "intra-block", treatment=both).connected


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
def test_critical_values(alpha):
    df = np.append(np.geomspace(0.25, 1e6, 200), np.inf)
    with jax.enable_x64():
        found = jax.jit(hypotheses.critical_t)(hypotheses.critical_series(alpha), df)
    np.testing.assert_allclose(found, scipy.stats.t.isf(alpha / 2, df), rtol=1e-8)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 2e-3)])
def test_tail_of_f(precision, tolerance):
    grid = np.meshgrid([0, *np.geomspace(1e-6, 1e4, 61)], [1, 2, 6, 23, 500], [0.3, 1, 2, 7.5, 40, 1000])
    f, order, df = (each.ravel().astype(precision) for each in grid)
    with jax.enable_x64(precision == "float64"):
        found = jax.jit(hypotheses.f_tail)(f, order, df)
    exact = scipy.stats.f.sf(*(each.astype(float) for each in (f, order, df)))
    np.testing.assert_allclose(found, exact, rtol=tolerance, atol=1e-30)


def test_moments_keep_their_digits_and_ignore_grouping():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 16)) < 0.8, np.nan, 1e7 + rng.normal(size=(40, 16)))
    values[0], values[1, 0] = np.nan, np.inf
    with jax.enable_x64():
        blocks = np.asarray(jax.jit(moments.block_moments)(values.T)).T
    whole, used = moments.merged(np.zeros(3), blocks), values[np.isfinite(values)]
    np.testing.assert_allclose(whole, [len(used), used.sum(), used.var() * len(used)], rtol=1e-7)
    for cut in (1, 7, 39):
        assert (moments.merged(moments.merged(np.zeros(3), blocks[:cut]), blocks[cut:]) == whole).all()
