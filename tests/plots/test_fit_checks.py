import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxblock as jb
from tests.plots.cases import FORMULA, points, rendered, texts


def test_the_four_panels_hold_the_residuals(fit):
    fitted, qq, histogram, order = jb.plots.residuals(fit)
    values = fit.studentized_residuals.dropna()
    assert_allclose(points(fitted.collections[0]), np.column_stack([fit.fitted.dropna(), values]))
    quantiles = stats.norm.ppf((np.arange(22) + 0.5) / 22)
    assert_allclose(np.sort(points(qq.collections[0]), 0), np.column_stack([quantiles, np.sort(values)]))
    assert (np.argsort(points(qq.collections[0])[:, 0]) == np.argsort(values.to_numpy(), kind="stable")).all()
    assert points(order.collections[0])[:, 0].tolist() == [1, 2, 3, *range(5, 24)]
    for bar in histogram.patches:
        assert bar.get_height() == values.between(bar.get_x() - 1e-9, bar.get_x() + bar.get_width() + 1e-9).sum()
    x, y = histogram.lines[0].get_data()
    assert_allclose(y, 22 * bar.get_width() * stats.norm.pdf(x))
    raw = jb.plots.residuals(fit, "order", studentized=False)
    assert_allclose(points(raw.collections[0])[:, 1], fit.residuals.dropna())


def test_outliers_are_named_by_their_index(large):
    ax, sizes = jb.plots.residuals(large.fit, "qq"), large.fit.studentized_residuals.abs()
    assert texts(ax.texts) == sizes[2 * stats.norm.sf(sizes) * 900 < 0.05].sort_values()[::-1].index.tolist()
    assert "$p12$" in rendered(ax)


def test_a_plot_that_is_fitted_exactly_is_counted(small):
    ax = jb.plots.residuals(jb.fit(FORMULA, small.assign(gen=small["gen"].where(small.index > 0, "once"))), "fitted")
    assert len(points(ax.collections[0])) == 21
    assert "Not drawn: 1 fitted exactly" in rendered(ax)


def profile_by_hand(data, ratio):
    """REML, up to a constant, with the residual variance at its best."""
    x = pd.get_dummies(data[["gen", "rep"]], dtype=float).to_numpy()[:, :-1]
    z = pd.get_dummies(data["rep"] + data["block"], dtype=float).to_numpy()
    contrasts = np.linalg.svd(x)[0][:, x.shape[1] :].T
    v, y = np.eye(len(contrasts)) + ratio * contrasts @ z @ z.T @ contrasts.T, contrasts @ data["y"].to_numpy()
    return -(np.linalg.slogdet(v)[1] + len(y) * np.log(y @ np.linalg.solve(v, y))) / 2


def test_the_profile_and_its_interval_agree_with_a_dense_likelihood(small, fit):
    ax = jb.plots.profile(fit, "rep:block/residual", level=0.999)
    curve, estimate, cut, path = ax.lines
    data, best = small.dropna(), fit.variances.iloc[0] / fit.variances.iloc[1]
    expected = [profile_by_hand(data, each) - profile_by_hand(data, best) for each in curve.get_xdata()]
    assert_allclose(curve.get_ydata(), expected, atol=1e-6)
    assert_allclose(estimate.get_xydata(), [[best, 0]])
    upper = ax.patches[0].get_x() + ax.patches[0].get_width()
    drop = profile_by_hand(data, upper) - profile_by_hand(data, best)
    assert_allclose([drop, cut.get_ydata()[0]], -stats.chi2.ppf(0.999, 1) / 2, atol=1e-5)
    assert_allclose(curve.get_xdata().max(), upper)
    assert_allclose(path.get_xdata(), fit.history["rep:block"] / fit.history["residual"])


@pytest.mark.parametrize("factor", [2, 1e4])
def test_the_path_is_the_history_and_a_far_start_does_not_flatten_the_profile(small, fit, factor):
    restarted = jb.fit(FORMULA, small, start=(fit.variances * [1, factor]).tolist())
    ax = jb.plots.profile(restarted)
    assert_allclose(ax.lines[-1].get_xydata(), restarted.history[["rep:block", "loglik"]] - [0, restarted.loglik])
    assert ("start" in texts(ax.texts)) != ("out of view" in ax.get_legend().get_texts()[-1].get_text())
    assert ax.get_ylim()[0] > -13
    assert len(jb.plots.profile(restarted, path=False).lines) == len(ax.lines) - 1


def test_a_variance_at_zero_is_the_top_of_its_profile(at_zero):
    ax = jb.plots.profile(at_zero.fit)
    assert_allclose(ax.lines[0].get_xydata()[0], [0, 0], atol=1e-9)
    assert (np.diff(ax.lines[0].get_ydata()) < 0).all()
    assert ax.get_xlim()[0] < 0 == ax.patches[0].get_x()
    assert "estimate: 0" in rendered(ax)


def test_given_axes_are_drawn_on_and_returned(small, fit, at_zero):
    for plot, arguments in {
        "means": (fit, "gen"),
        "field_map": (small, fit),
        "variogram": (small, fit),
        "residuals": (fit, "qq"),
        "profile": (fit,),
        "intra_vs_combined": (at_zero,),
    }.items():
        ax = Figure().subplots()
        assert getattr(jb.plots, plot)(*arguments, ax=ax) is ax
        assert ax.has_data()
    grid = Figure().subplots(2, 2)
    assert jb.plots.residuals(fit, ax=grid).tolist() == grid.ravel().tolist()
    assert not plt.get_fignums()


def test_bad_requests_are_explained(small, fit, at_zero):
    for request, message in [
        (lambda: jb.plots.means(at_zero, "gen"), r"Pass its \.fit"),
        (lambda: jb.plots.means(fit, "gen", top=0), "whole number"),
        (lambda: jb.plots.means(fit, "gen", ax=Figure()), "one matplotlib Axes"),
        (lambda: jb.plots.residuals(fit, "q-q"), "Did you mean 'qq'"),
        (lambda: jb.plots.residuals(fit, ax=Figure().subplots()), "need 4 axes"),
        (lambda: jb.plots.profile(fit, "blocks"), "no parameter"),
        (lambda: jb.plots.field_map(fit), "table comes first"),
        (lambda: jb.plots.variogram(small, fit, kind="3d"), "Choose from"),
        (lambda: jb.plots.intra_vs_combined(fit), "jb.recover"),
        (lambda: jb.plots.study(fit), "jb.study"),
    ]:
        with pytest.raises(jb.JaxblockError, match=message):
            request()


def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import jaxblock as jb\n"
        "jb.plots.field_map({'row': [1], 'col': [1]})"
    )
    last = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()[-1]
    assert "JaxblockError" in last
    assert "plot extra" in last and "pip install matplotlib" in last
