import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.plots.cases import AWKWARD, overlap, points, rendered, texts, trial


def test_means_intervals_and_letters_are_the_tables(fit):
    options = {"ddf": "satterthwaite", "level": 0.9, "letters": "holm"}
    ax = jb.plots.means(fit, "gen", **options)
    table = fit.means("gen", **options).sort_values("estimate", ascending=False)
    bars, dots = ax.collections
    assert_allclose(points(dots), np.column_stack([table["estimate"], ax.get_yticks()]))
    assert_allclose(np.array(bars.get_segments())[:, :, 0], table[["lower", "upper"]])
    assert texts(ax.get_yticklabels()) == table["gen"].tolist()
    assert [each.replace(" ", "") for each in texts(ax.texts)] == table["letters"].tolist()
    assert [each.xy[1] for each in ax.texts] == ax.get_yticks().tolist()
    assert {*AWKWARD, "y: mean and 90% interval"} <= set(rendered(ax))
    assert ax.yaxis_inverted()


def test_the_order_of_the_levels_can_be_kept(fit):
    ax = jb.plots.means(fit, "gen", sort=False, letters=False)
    assert_allclose(points(ax.collections[1])[:, 0], fit.means("gen")["estimate"])
    assert not ax.texts


def test_a_crowd_is_ranked_and_its_leaders_listed(large):
    ax = jb.plots.means(large.fit, "gen")
    table = large.fit.means("gen").sort_values("estimate", ascending=False)
    assert_allclose(points(ax.collections[1]), np.column_stack([table["estimate"], np.arange(1, 301)]))
    assert {f"1. {table['gen'].iloc[0]}", "gen, by rank"} <= set(rendered(ax))
    assert not overlap(ax.get_yticklabels())
    with pytest.raises(jb.JaxblockError, match="top="):
        jb.plots.means(large.fit, "gen", letters=True, ax=plt.subplots()[1])


def test_the_best_of_a_crowd_share_letters_as_tests_among_all_say(large):
    ax = jb.plots.means(large.fit, "gen", top=40)
    letters = {name: set(each) - {" "} for name, each in zip(texts(ax.get_yticklabels()), texts(ax.texts), strict=True)}
    assert list(letters) == large.fit.means("gen").nlargest(40, "estimate")["gen"].tolist()
    pairs = large.fit.pairs("gen")
    pairs = pairs[pairs["first"].isin(letters) & pairs["second"].isin(letters)]
    shared = [bool(letters[a] & letters[b]) for a, b in zip(pairs["first"], pairs["second"], strict=True)]
    assert shared == (pairs["p_value"] >= 0.05).tolist()
    assert 0 < sum(shared) < len(shared)
    assert "The highest 40 of 300" in rendered(ax)
    assert not overlap([*ax.get_yticklabels(), *ax.texts])


def test_means_that_are_not_estimable_keep_their_rows():
    data = trial().assign(name=np.repeat(["$s$", "_t"], 12))
    fit = jb.fit("y ~ gen * name + (1 | rep:block)", data[(data["gen"] != "G2") | (data["name"] != "_t")])
    ax = jb.plots.means(fit, "gen")
    (note,) = [each for each in ax.texts if each.get_text() == "not estimable"]
    assert (texts(ax.get_yticklabels())[-1], note.xy[1]) == ("G2", ax.get_yticks()[-1])
    assert len(points(ax.collections[1])) == 5

    ax = jb.plots.means(fit, "gen", by="name", top=2)
    best = (
        fit.means("gen", by="name").sort_values(["name", "estimate"], ascending=[True, False]).groupby("name").head(2)
    )
    assert texts(ax.get_yticklabels()) == best["gen"].tolist()
    assert_allclose(np.concatenate([points(each)[:, 0] for each in ax.collections[1::2]]), best["estimate"])
    assert {"name $s$", "name _t"} <= set(rendered(ax))


@pytest.mark.parametrize("difference", [False, True])
def test_intra_block_means_are_those_of_least_squares(small, difference):
    recovery, data = jb.recover(small, replicate="rep"), small.dropna()
    ax = jb.plots.intra_vs_combined(recovery, difference=difference)
    names, blocks = recovery.means.index.to_numpy(), (data["rep"] + data["block"]).to_numpy()
    columns = np.column_stack([data["gen"].to_numpy()[:, None] == names, blocks[:, None] == np.unique(blocks)])
    effects = np.linalg.lstsq(columns.astype(float), data["y"], rcond=None)[0]
    intra = effects[:6] + effects[6:].mean()
    drawn = points(ax.collections[0])
    assert_allclose(drawn[:, 0], intra)
    assert_allclose(drawn[:, 1] + difference * intra, recovery.fit.means("gen")["estimate"])
    assert {each.get_text(): each.xy for each in ax.texts} == dict(zip(names, map(tuple, drawn), strict=True))
    assert set(AWKWARD) <= set(rendered(ax))


def test_the_treatments_that_moved_most_are_named_legibly(large):
    ax = jb.plots.intra_vs_combined(large, names=12)
    assert texts(ax.texts) == (large.means["combined"] - large.means["intra"]).abs().nlargest(12).index.tolist()
    rendered(ax)
    assert not overlap(ax.texts)


def test_a_block_variance_of_zero_is_pointed_out(at_zero):
    assert "The variance of rep:block is zero" in rendered(jb.plots.intra_vs_combined(at_zero, names=0))


def test_a_disconnected_design_has_no_intra_block_means():
    data = trial().assign(gen=np.tile(list("ABCDEF"), 4))
    with pytest.raises(jb.JaxblockError, match="connected_sets"):
        jb.plots.intra_vs_combined(jb.recover(data, replicate="rep"))
