import itertools
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.plots.cases import AWKWARD, overlap, points, rendered, texts, trial
from tests.trials import r_data


def colours(ax):
    return ax.collections[0].get_array().filled(np.nan)


def pivot(data, values):
    return data.assign(value=values).pivot(index="row", columns="col", values="value").to_numpy()


def test_residuals_lie_on_their_plots_on_a_scale_about_zero(small, fit):
    ax = jb.plots.field_map(small.sample(frac=1, random_state=0), fit)
    assert_allclose(colours(ax), pivot(small, fit.residuals))
    assert_allclose(ax.collections[0].get_clim(), np.array([-1, 1]) * fit.residuals.abs().max())
    assert points(ax.collections[1]).tolist() == [[3, 0]]  # the missing plot, and not the hole
    assert sum(jb.plots.field_map(small, fit.studentized_residuals).collections[0].get_clim()) == 0


def test_values_come_as_a_column_an_array_or_a_file(small, fit, tmp_path):
    ax = jb.plots.field_map(small, "y")
    assert ax.collections[0].get_clim() == (small["y"].min(), small["y"].max())
    assert_allclose(colours(ax), pivot(small, small["y"]))
    ax = jb.plots.field_map(small.to_dict("list"), small["y"].to_numpy(), centre=20)
    assert_allclose(colours(ax), pivot(small, small["y"]))
    assert_allclose(np.mean(ax.collections[0].get_clim()), 20)
    small.to_csv(path := tmp_path / "trial.csv", index=False)
    ax = jb.plots.field_map(path, jb.fit(fit.formula, path), block="rep")
    assert_allclose(colours(ax), pivot(small, fit.residuals), atol=1e-8)


def test_outlines_are_the_unshared_sides_of_each_block(small):
    ax = jb.plots.field_map(small, "y", block=["rep", "block"])
    thin, bold = ax.collections[-2:]
    assert bold.get_linewidth() > thin.get_linewidth()
    for lines, names in ((thin, ["rep", "block"]), (bold, ["rep"])):
        expected = set()
        for _, plots in small.groupby(names):
            sides = set()
            for x, y in zip(plots["col"] - 1.5, plots["row"] - 1.5, strict=True):
                corners = [(x, y), (x + 1, y), (x + 1, y + 1), (x, y + 1), (x, y)]
                sides ^= set(map(frozenset, itertools.pairwise(corners)))
            expected |= sides
        assert {frozenset(map(tuple, each)) for each in lines.get_segments()} == expected


def test_labels_are_drawn_as_typed(small):
    data = small.assign(row=[AWKWARD[each - 1] for each in small["row"]]).rename(columns={"y": "$y$", "row": "$r$"})
    assert {*AWKWARD, "$y$", "$r$"} <= set(rendered(jb.plots.field_map(data, "$y$", row="$r$")))
    assert {"within a $r$", "semivariance of $y$"} <= set(rendered(jb.plots.variogram(data, "$y$", row="$r$")))
    ax = jb.plots.field_map(small, "y", label="gen")
    assert [(each.get_text(), *each.get_position()) for each in ax.texts] == list(
        zip(small["gen"], small["col"] - 1, small["row"] - 1, strict=True)
    )
    assert set(AWKWARD) <= set(rendered(ax))


def test_a_field_book_is_drawn_a_block_to_a_row():
    book = jb.layouts.complete_blocks(treatments=300, replicates=2, seed=1)
    ax = jb.plots.field_map(book, row="block", col=None)
    assert colours(ax).shape == (2, 300)
    rendered(ax)
    assert not overlap(ax.get_xticklabels())
    with pytest.raises(jb.JaxblockError, match="too small"):
        jb.plots.field_map(book, row="block", col=None, label="treatment", ax=plt.subplots()[1])


def test_coordinates_keep_their_gaps():
    ax = jb.plots.field_map({"row": [10, 30, 60], "col": [0.33, 0.67, 1.33], "y": [1, 2, 3]}, "y")
    assert np.argwhere(np.isfinite(colours(ax))).tolist() == [[0, 0], [2, 1], [5, 3]]
    assert dict(zip(ax.get_yticks(), texts(ax.get_yticklabels()), strict=True)) == {0: "10", 2: "30", 5: "60"}
    ax = jb.plots.field_map(r_data("nlme", "Wheat2"), "yield", row="latitude", col="longitude")
    assert (colours(ax).shape, np.isfinite(colours(ax)).sum()) == ((11, 22), 224)


@pytest.mark.parametrize("plot", ["field_map", "variogram"])
def test_several_sites_are_refused(small, plot):
    sites = pd.concat([small.assign(site="A"), small.assign(site="B")], ignore_index=True)
    with pytest.raises(jb.JaxblockError, match=r"row 1, col 1: data row 1 and data row 24\..*where="):
        getattr(jb.plots, plot)(sites, "y")


def test_one_site_can_be_chosen(small):
    sites = pd.concat([small.assign(site=1), small.assign(site=2, y=-small["y"])])
    assert_allclose(colours(jb.plots.field_map(sites, "y", where={"site": 2})), -pivot(small, small["y"]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data[::-1].set_axis(data.index), {}, "not as it was fitted"),
        (lambda data: data.reset_index(drop=True), {}, "another index"),
        (lambda data: data.assign(row=data["row"].where(data.index != 5)), {}, "data row 6 has no row"),
        (lambda data: data.assign(row=data["row"] ** 0.5), {}, "not on an even grid"),
        (lambda data: data.assign(row=data["row"].replace(6, 10**9)), {}, "mistyped"),
        (lambda data: data.drop(columns="col"), {}, "no column 'col'"),
        (lambda data: data, {"where": {"rep": "R9"}}, "no rep 'R9'"),
        (lambda data: data, {"where": "R1"}, "must be a dict"),
        (lambda data: data, {"values": [1, 2]}, "each of the 23 rows"),
        (lambda data: data, {"centre": "zero"}, "finite number"),
        (lambda data: data.assign(y=np.nan), {"values": "y"}, "nothing to draw"),
    ],
)
def test_what_would_make_a_wrong_map_is_refused(small, fit, change, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.plots.field_map(change(small), **{"values": fit} | options)
    assert not plt.get_fignums()


def halved_squares(data):
    """By brute force over all pairs."""
    found = defaultdict(list)
    for (r, c, y), (s, d, z) in itertools.combinations(data[["row", "col", "y"]].dropna().to_numpy().tolist(), 2):
        found[int(abs(r - s)), int(abs(c - d))].append((y - z) ** 2 / 2)
    return found


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_variogram_is_that_of_all_pairs(offset):
    data = trial(100, 5, 3).sample(frac=0.8, random_state=0).query("row != 4")
    data["y"] = (data["y"] + offset).where(data.index % 17 > 0)
    found = halved_squares(data)

    ax = jb.plots.variogram(data, "y", kind="surface", max_lag=99)
    expected = np.full((12, 25), np.nan)
    for lag, values in found.items():
        expected[lag] = np.mean(values)
    assert_allclose(colours(ax), expected, atol=1e-9)
    assert {(r, c) for c, r in points(ax.collections[1])} == {lag for lag, each in found.items() if len(each) < 30}

    in_rows, in_columns, sill = jb.plots.variogram(data, "y").lines
    assert_allclose(in_rows.get_xydata(), [(lag, expected[0, lag]) for lag in range(1, 13)])
    assert_allclose(in_columns.get_xydata(), [(lag, expected[lag, 0]) for lag in range(1, 7)])
    assert_allclose(sill.get_ydata(), np.concatenate(list(found.values())).mean())


def test_a_single_row_has_one_curve():
    ax = jb.plots.variogram({"row": [1] * 4, "col": [1, 2, 3, 4], "y": [0, 1, 3, 7]}, "y")
    assert_allclose(ax.lines[0].get_xydata(), [(1, 21 / 6), (2, 45 / 4)])
    assert texts(ax.get_legend().get_texts()) == ["within a row", "variance of all plots"]
    with pytest.raises(jb.JaxblockError, match="No two plots"):
        jb.plots.variogram({"row": [1, 2], "col": [1, 2], "y": [0, 1]}, "y")
