import itertools

import numpy as np
import pandas as pd
import pytest

from jaxblock import JaxblockError, layouts
from tests.layouts import oracle
from tests.trials import shared

pytestmark = pytest.mark.quick


def untidy(seed):
    """Unequal blocks and replication, with treatments repeated in blocks."""
    rng = np.random.default_rng(seed)
    rep = rng.integers(2, size=60)
    within = {name: 4 * rep + rng.integers(4, size=60) for name in ("block", "col")}
    return pd.DataFrame({"rep": rep, **within, "treatment": rng.integers(7, size=60)})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("variances", [{"block": 0.8}, {"block": 0.0}, {"block": 3.0, "col": 0.2}])
def test_untidy_layouts_agree_with_dense_matrices(seed, variances):
    book, blocks = untidy(seed), list(variances)
    found = layouts.evaluate(book, block=blocks)
    counts = [oracle.incidence(book, each) for each in blocks]
    np.testing.assert_array_equal(found.concurrences, sum(each @ each.T for each in counts))
    np.testing.assert_array_equal(found.replications, counts[0].sum(axis=1))
    np.testing.assert_allclose(found.canonical_factors, oracle.canonical_factors(book, blocks))
    assert found.efficiency_factor == pytest.approx(oracle.efficiency_factor(book, blocks))
    expected = oracle.difference_variances(book, variances, 2.5)
    given = {"block": list(variances.values()), "residual": 2.5}
    np.testing.assert_allclose(found.difference_variances(**given), expected, atol=1e-10)
    assert found.mean_variance(**given) == pytest.approx(oracle.pairs(expected).mean())


@pytest.mark.parametrize("ratio", [0, 1e-8, 0.5, 1e8, np.inf])
@pytest.mark.parametrize("scale", [1e-16, 1, 1e16])
def test_the_combined_variance_in_a_bib_design(ratio, scale):
    found = layouts.evaluate(layouts.bib(treatments=7, block_size=3, seed=0))
    information = 3 * (7 / 9 + (2 / 9) / (1 + 3 * ratio))
    assert found.mean_variance(block=ratio * scale, residual=scale) / scale == pytest.approx(2 / information)


def test_the_published_efficiency_of_john_alpha():
    found = layouts.evaluate(shared("john.alpha"), treatment="gen")
    assert found.efficiency_factor == pytest.approx(0.7264882, abs=1e-7)
    assert found.upper_bound == pytest.approx(46 / 61)


def test_labels_and_row_order_do_not_matter():
    book = layouts.square_lattice(treatments=9, replicates=2, seed=0)
    relabelled = book.assign(block=np.arange(18) // 3 % 3).sample(frac=1, random_state=0).set_axis([0] * 18)
    relabelled["treatment"] = relabelled["treatment"].cat.add_categories("unused")
    assert layouts.evaluate(relabelled).efficiency_factor == pytest.approx(2 / 3)
    assert layouts.evaluate(book.to_dict("list")).efficiency_factor == pytest.approx(2 / 3)


def test_a_polars_frame():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"block": [1, 1, 2, 2, 3, 3], "treatment": list("abbcca")})
    assert layouts.evaluate(frame).efficiency_factor == pytest.approx(0.75)


def test_a_disconnected_layout_rests_on_block_totals():
    book = oracle.from_blocks(["ab", "ab", "cd", "cd"])
    found = layouts.evaluate(book)
    assert not found.connected
    assert found.connected_sets == [["a", "b"], ["c", "d"]]
    assert found.efficiency_factor == 0
    np.testing.assert_allclose(found.difference_variances().loc["a"], [0, 1, np.inf, np.inf])
    np.testing.assert_allclose(found.difference_variances(block=2).loc["a"], [0, 1, 3, 3])
    assert "2 sets" in str(found)


def test_connected_by_rows_and_by_columns_but_not_by_both():
    book = pd.DataFrame({"row": [0, 0, 1, 1], "col": [0, 1, 0, 1], "treatment": list("abbc")})
    assert layouts.evaluate(book, block="row").connected
    assert layouts.evaluate(book, block="col").connected
    assert not layouts.evaluate(book).connected


def test_a_long_chain_is_connected():
    found = layouts.evaluate(oracle.from_blocks([[each, each + 1] for each in range(300)]))
    assert found.connected
    assert found.difference_variances().loc[0, 300] == pytest.approx(600)


def test_split_plot_differences_have_two_variances():
    book = layouts.split_plot(whole_treatments=3, treatments=4, replicates=5, seed=0)
    variances = layouts.evaluate(book, treatment=["whole_treatment", "treatment"]).difference_variances(block=2)
    assert variances.loc[("W1", "T1"), ("W1", "T2")] == pytest.approx(2 / 5)
    assert variances.loc[("W1", "T1"), ("W2", "T1")] == pytest.approx(2 * 3 / 5)


@pytest.mark.parametrize(("v", "k", "b"), [(4, 2, 4), (4, 3, 3), (5, 3, 3)])
def test_no_small_design_beats_the_bound(v, k, b):
    every = itertools.combinations_with_replacement(itertools.combinations(range(v), k), b)
    for found in (layouts.evaluate(oracle.from_blocks(each)) for each in every):
        assert found.efficiency_factor <= found.upper_bound + 1e-12 <= 1 + 1e-12


@pytest.mark.parametrize("seed", range(40))
def test_no_random_layout_beats_the_bounds(seed):
    rng = np.random.default_rng(seed)
    rows, columns, r = rng.integers(2, 5, size=3)
    rep, row, col = np.indices((r, rows, columns)).reshape(3, -1)
    resolvable = np.concatenate([rng.permutation(rows * columns) for _ in range(r)])
    for treatment in (resolvable, rng.permutation(resolvable), resolvable % 3):
        book = pd.DataFrame({"rep": rep, "row": row, "col": col, "treatment": treatment})
        for layout, block in itertools.product([book, book[2:]], ["row", ("row", "col")]):
            found = layouts.evaluate(layout, block=block)
            assert found.efficiency_factor - 1e-12 <= found.concurrence_bound <= found.upper_bound <= 1


def test_the_summary_counts_plots_without_a_label():
    book = layouts.bib(treatments=7, block_size=3, seed=0)
    assert "Efficiency factor     0.77778" in str(layouts.evaluate(book))
    book.loc[0, "treatment"] = None
    assert "20 (1 more left out" in str(layouts.evaluate(book))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layout": "trial.csv"}, "data frame"),
        ({"layout": untidy(0)[:0]}, "from 2 to"),
        ({"block": "blok"}, "Did you mean 'block'"),
        ({"block": ["block", "col", "rep"]}, "one column, or two"),
        ({"block": "treatment"}, "cannot be both"),
        ({"treatment": None}, "must name a column"),
    ],
)
def test_bad_tables_and_columns(arguments, message):
    with pytest.raises(JaxblockError, match=message):
        layouts.evaluate(**{"layout": untidy(0)} | arguments)


@pytest.mark.parametrize("arguments", [{"block": -1}, {"block": np.nan}, {"block": [1, 2]}, {"residual": 0}])
def test_bad_variances(arguments):
    with pytest.raises(JaxblockError, match=f"{next(iter(arguments))} must"):
        layouts.evaluate(untidy(0)).mean_variance(**arguments)
