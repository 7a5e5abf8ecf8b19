import numpy as np
import pandas as pd
import pytest

import jaxblock as jb


@pytest.mark.parametrize(
    ("terms", "residual"), [("spl2d(col, row)", None), ("1", "ar1(col):ar1(row) + nugget")], ids=["spline", "ar1"]
)
def test_the_trend_is_the_simulated_surface(terms, residual):
    data = pd.DataFrame(np.ndindex(12, 10), columns=["row", "col"])
    surface = 3 * np.sin(data["row"] / 3) * np.cos(data["col"] / 4)
    data["y"] = surface + np.random.default_rng(0).normal(0, 0.5, len(data))
    axes = jb.plots.spatial(jb.fit(f"y ~ {terms}", data, residual=residual))
    raw, trend, noise = (np.asarray(ax.collections[0].get_array()).ravel() for ax in axes)
    assert [ax.get_title("left") for ax in axes] == ["y", "Spatial trend", "Residuals"]
    assert np.std(trend - surface) < np.std(raw - surface) * 2 / 3
    assert np.ptp(raw - trend - noise) < 1e-8
