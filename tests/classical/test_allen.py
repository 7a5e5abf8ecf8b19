import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.classical.block_oracle import with_response
from tests.oracle import gls, indicators, same
from tests.trials import cunningham_henderson, shared

whiten = jb.classical.whiten


def test_allens_example():
    data = shared("cochran.pbib")
    result = jb.recover(data, "y", "treatment", method="yates")
    assert_allclose(result.variances, [0.047290, 0.086154], atol=5e-7, rtol=0)
    X, y, weights = indicators(data, "treatment"), data["y"].to_numpy(), np.repeat([8, -7], [7, 8]) / 56

    z, W = whiten(y, X, data["block"], result.variances)
    covariance = np.linalg.inv(W.T @ W)
    assert_allclose(covariance @ W.T @ z, result.combined["estimate"])
    found = result.contrast(weights).iloc[0]
    assert_allclose(found["estimate"], weights @ covariance @ W.T @ z)
    assert_allclose(found["std_error"] ** 2, weights @ covariance @ weights)

    # His Table III, with his own variances and the eigenvalue that they give.
    z, W = whiten(y, X, data["block"], (0.04747, 0.0866))
    assert round(1 / W.sum(1)[0] ** 2, 4) == 0.2765
    means, covariance = gls(0.0866 * np.eye(60) + 0.04747 * same(data, "block"), X, y)
    assert_allclose(weights @ np.linalg.lstsq(W, z)[0], weights @ means)
    assert_allclose(np.linalg.inv(W.T @ W), covariance, atol=1e-14)


@pytest.mark.parametrize("replicate", [None, "rep"])
def test_raos_expected_mean_squares(replicate):
    data = with_response(jb.layouts.rectangular_lattice(treatments=12, replicates=3, seed=0), 0)
    data["block"] = data["rep"].astype(str) + data["block"].astype(str)
    t, k, r, b = 12, 3, 3, 12
    result = jb.recover(data, "y", "treatment", "block", replicate, "yates")
    blocks, error = result.anova_blocks["mean_square"][["blocks eliminating treatments", "error"]]
    multiple = (t - k) * (r - 1) / (b - r) if replicate else (b * k - t) / (b - 1)
    assert_allclose(result.variances, [(blocks - error) / multiple, error])


@pytest.mark.parametrize("variances", [(4.0, 2.5), (0.0, 2.0), (-0.2, 2.0)])
def test_unequal_blocks_in_any_order_with_a_missing_plot(variances):
    data = cunningham_henderson().sample(frac=1, random_state=0).astype({"y": float})
    data.loc[5, "y"] = np.nan
    X = pd.get_dummies(data["treatment"])
    z, W = whiten(data["y"], X, data["block"], variances)
    assert z.index.equals(data.index) and W.columns.equals(X.columns)
    assert list(z.index[z.isna()]) == list(W.index[W.isna().all(axis=1)]) == [5]
    kept = data.dropna()
    roots, vectors = np.linalg.eigh(variances[0] * same(kept, "block") + variances[1] * np.eye(17))
    root = vectors / np.sqrt(roots) @ vectors.T
    assert_allclose(z.dropna(), root @ kept["y"])
    assert_allclose(W.dropna(), root @ indicators(kept, "treatment"), atol=1e-14)


def test_labels_that_begin_again_and_traced_codes(x64):
    rng = np.random.default_rng(0)
    responses, X, codes = rng.normal(size=(3, 12)), rng.normal(size=(12, 2)), np.repeat(range(4), 3)
    mapped = jax.jit(jax.vmap(whiten, (0, None, None, None)))(responses, X, codes, np.array([2.0, 1.0]))
    for y, z in zip(responses, mapped[0], strict=True):
        assert_allclose(z, whiten(y, X, codes % 2, (2, 1), replicate=codes // 2)[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variances": (1, 0)}, "positive definite"),
        ({"variances": (-1, 1)}, "positive definite"),
        ({"variances": (1, 1, 1)}, "Give two"),
        ({"block": "block"}, "label for each"),
        ({"x": [["a"]] * 4}, "must hold numbers"),
        ({"x": np.ones((3, 1))}, "shape"),
        ({"y": [1, 2, 3, np.inf]}, "infinity"),
        ({"y": pd.Series(range(4)), "block": pd.Series(range(4), [3, 2, 1, 0])}, "indexes"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jb.JaxblockError, match=message):
        whiten(**{"y": range(4), "x": np.ones((4, 1)), "block": list("aabb"), "variances": (1, 1)} | changes)
