import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxblock as jb
from tests.plots.cases import rendered, texts, trial


@pytest.fixture(scope="module")
def result():
    book = trial().rename(columns={"gen": "treatment"})
    variances = [
        {"layout": "_x", "block": [2, 0, 0.5], "residual": 1},
        {"layout": "$a$", "block": [2, 0, 0.5], "residual": 2},
    ]
    options = {"effects": [3, 0, 1.5, 6], "estimators": ["intra-block", "known"], "replicates": 200}
    return jb.study({"_x": book, "$a$": book}, variances, **options)


def test_power_has_binomial_bands_within_zero_and_one(result):
    where = {"estimator": "intra-block", "block_variance": 0.5}
    ax = jb.plots.study(result, where=where, level=0.9)
    table = result.table("f_power").query("estimator == 'intra-block' and block_variance == 0.5")
    assert texts(ax.get_legend().get_texts()) == ["_x", "$a$"]
    assert {"_x", "$a$", "estimator intra-block, block variance 0.5"} <= set(rendered(ax))
    for layout, line, band in zip(["_x", "$a$"], ax.lines, ax.collections, strict=False):
        rows = table[table["layout"] == layout].sort_values("effect")
        assert_allclose(line.get_xydata(), rows[["effect", "estimate"]])
        corners = band.get_paths()[0].vertices
        for effect, power in line.get_xydata():
            half, edges = stats.norm.ppf(0.95) * np.sqrt(power * (1 - power) / 199), corners[corners[:, 0] == effect, 1]
            assert_allclose([edges.min(), edges.max()], np.clip([power - half, power + half], 0, 1), atol=1e-9)
    assert ax.lines[-1].get_ydata()[0] == 0.05


def test_efficiency_runs_over_the_variance_once_for_all_effects(result):
    ax = jb.plots.study(result, "efficiency")
    labels = texts(ax.get_legend().get_texts())
    assert labels == ["_x, intra-block", "_x, known", "$a$, intra-block", "$a$, known"]
    table = result.table("efficiency").query("effect == 0").sort_values("block_variance")
    for label, line in zip(labels, ax.lines, strict=False):
        rows = table[table["layout"] + ", " + table["estimator"] == label]
        assert_allclose(line.get_xydata(), rows[["block_variance", "estimate"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("block variance", "efficiency relative to known")


def test_every_scenario_is_drawn_once_and_can_be_told_apart(result):
    ax = jb.plots.study(result)
    curves = ax.lines[:-1]
    drawn = np.concatenate([each.get_ydata() for each in curves])
    assert_allclose(np.sort(drawn), np.sort(result.table("f_power")["estimate"]))
    assert len({(each.get_color(), each.get_linestyle()) for each in curves}) == 12
    assert len(set(texts(ax.get_legend().get_texts()))) == 12


def test_names_along_the_axis_get_bars(result):
    ax = jb.plots.study(result, "rmse", x="layout", where={"block_variance": 2, "estimator": "known"})
    rows = result.table("rmse").query("block_variance == 2 and estimator == 'known' and effect == 0")
    limits = rows["estimate"].to_numpy()[:, None] + np.outer(rows["mc_error"], stats.norm.interval(0.95))
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], limits)
    assert {"_x", "$a$", "Changing with it: residual variance"} <= set(rendered(ax))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "power"}, "no statistic"),
        ({"x": "block"}, "block_variance"),
        ({"x": "missing"}, "too many.*where="),
        ({"where": {"effect": 9}}, "no effect 9"),
        ({"where": {"layout": "_x", "residual_variance": 2}}, "no rows"),
        ({"statistic": "best_picked", "where": {"effect": 0}}, "No replicate"),
    ],
)
def test_bad_requests_are_explained(result, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.plots.study(result, **options)
