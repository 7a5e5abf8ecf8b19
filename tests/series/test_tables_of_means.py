import json

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import trials

matplotlib.use("Agg")
MEANS = pd.DataFrame({"gen": list("ABCDE") * 4, "env": np.repeat(list("PQRS"), 5)})
MEANS["estimate"] = np.random.default_rng(0).normal(size=20) + np.repeat([0, 5, 10, 20], 5)


@pytest.mark.parametrize("number", range(3))
def test_the_figures_of_other_programs(number):
    path = trials.SHARED.parent / "reference" / "series.json"
    case = json.loads(path.read_text())[number] if path.exists() else pytest.skip("no reference beside the checkout")
    arguments = (trials.shared(case["data"]), case["response"], case["gen"], case["env"])
    found = jb.series.stability(*arguments).set_index(case["gen"]).loc[case["genotypes"]]
    for name, values in case["stability"].items():
        assert_allclose(found[name], values, rtol=1e-6, err_msg=name)
    for name in {"ammi", "gge"} & case.keys():
        found = getattr(jb.series, name)(*arguments)
        for figure, values in case[name].items():
            assert_allclose(getattr(found, figure)[: len(values)], values[: len(found.shares)], atol=1e-9, rtol=1e-7)


def test_the_slopes_of_a_complete_table_are_its_first_singular_vector():
    table, found = MEANS.pivot(index="gen", columns="env", values="estimate"), jb.series.stability(MEANS)
    left, values, right = np.linalg.svd(table.sub(table.mean(axis=1), axis=0))
    (slope, mean), covariance = np.polyfit(values[0] * right[0] * left[:, 0].mean(), table.loc["B"], 1, cov=True)
    assert_allclose(found[["mean", "slope", "slope_error"]].iloc[1], [mean, slope, covariance[0, 0] ** 0.5])
    components = jb.series.gge(MEANS)
    assert_allclose(components.treatments @ components.environments.T, table - table.mean(), atol=1e-12)
    ax = components.plot()
    assert {text.get_text() for text in ax.texts} == set("ABCDEPQRS")
    assert_allclose(ax.collections[0].get_offsets(), components.treatments.iloc[:, :2])


def test_an_empty_cell_is_named_and_never_filled():
    holed = MEANS.drop(6)
    found = jb.series.stability(holed)
    assert found["wricke"].isna().all() and found["slope"].notna().all() and "B in Q" in found["note"][0]
    with pytest.raises(jb.JaxblockError, match="B in Q"):
        jb.series.ammi(holed)
    with pytest.warns(jb.JaxblockWarning, match="B lack"):
        dropped = jb.series.ammi(holed, incomplete="drop")
    assert_allclose(dropped.singular_values, jb.series.ammi(MEANS[MEANS["gen"] != "B"]).singular_values)


def test_traits_are_not_mixed():
    both = pd.concat([MEANS.assign(trait="yield"), MEANS.assign(trait="height", estimate=1.0)])
    with pytest.raises(jb.JaxblockError, match="several values in a cell, for the traits yield, height"):
        jb.series.stability(both)
    pd.testing.assert_frame_equal(jb.series.stability(both, trait="yield"), jb.series.stability(MEANS))


def test_environments_that_nothing_links_are_refused():
    apart = pd.concat([MEANS, MEANS.assign(gen=MEANS["gen"].str.lower(), env=MEANS["env"].str.lower())])
    with pytest.raises(jb.JaxblockError, match="No treatment links"):
        jb.series.stability(apart)
