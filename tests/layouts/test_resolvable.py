import itertools

import numpy as np
import pytest

from jaxblock import JaxblockError, JaxblockWarning, layouts
from jaxblock.layouts import alpha_arrays, interchange
from tests.layouts import oracle


def as_book(plan):
    return oracle.from_blocks([np.flatnonzero(each == block) for each in plan for block in set(each)])


@pytest.mark.parametrize("seed", range(6))
def test_at_least_as_efficient_as_john_and_williams(seed):
    book = layouts.alpha(treatments=24, block_size=4, replicates=3, seed=seed)
    oracle.assert_regular(book, 24, 4, 3)
    oracle.assert_resolvable(book, 24, 3)
    assert oracle.efficiency_factor(book) >= 0.72648


@pytest.mark.parametrize(("v", "k", "r"), [(23, 4, 3), (5, 3, 2), (7, 3, 2), (46, 5, 2), (15, 4, 6), (11, 6, 3)])
def test_unequal_blocks_differ_by_one_plot(v, k, r):
    book = layouts.alpha(treatments=v, block_size=k, replicates=r, seed=0)
    oracle.assert_resolvable(book, v, r)
    assert set(book["block"].value_counts()) == {k - 1, k}
    assert book["block"].nunique() == r * -(-v // k)
    assert oracle.efficiency_factor(book) > 0.7 * layouts.evaluate(book).upper_bound


@pytest.mark.parametrize(("p", "r"), [(4, 5), (6, 3), (8, 4), (10, 4)])
def test_a_lattice_is_found_where_one_exists(p, r):
    book = layouts.alpha(treatments=p * p, block_size=p, replicates=r, seed=0)
    assert oracle.efficiency_factor(book) == pytest.approx((p + 1) * (r - 1) / ((p + 1) * (r - 1) + r))


def test_the_array_search_matches_trying_every_array():
    s, k, r = 4, 3, 3
    every = (np.pad(np.reshape(each, (2, 2)), ((1, 0), (1, 0))) for each in itertools.product(range(s), repeat=4))
    highest = max(interchange.plan_efficiency(alpha_arrays.develop(each, s)) for each in every)
    best = alpha_arrays.best_arrays(s, k, r, np.random.default_rng(0))[0]
    assert oracle.efficiency_factor(as_book(alpha_arrays.develop(best, s))) == pytest.approx(highest)


@pytest.mark.parametrize(("v", "s", "r"), [(23, 4, 2), (7, 3, 5)])
def test_a_plan_is_scored_alike_from_its_blocks_or_its_treatments(v, s, r):
    plan = np.random.default_rng(0).permuted(np.tile(np.arange(v) % s, (r, 1)), axis=1)
    assert interchange.plan_efficiency(plan) == pytest.approx(oracle.efficiency_factor(as_book(plan)))


def test_exchanges_turn_a_poor_plan_into_a_balanced_lattice():
    start = np.array([np.roll(np.arange(9) // 3, turn) for turn in range(4)])
    assert set(oracle.meetings(as_book(interchange.improve([start], 0.75, np.random.default_rng(0))))) == {1}


def test_a_block_size_that_cannot_be_kept_is_announced():
    with pytest.warns(JaxblockWarning, match="block_size=5"):
        book = layouts.alpha(treatments=10, block_size=8, replicates=2, seed=0)
    oracle.assert_regular(book, 10, 5, 2)


@pytest.mark.parametrize(
    ("v", "k", "r", "reason"),
    [(24, 4, 1, "disconnected"), (7, 2, 3, "of its own"), (4, 4, 2, "complete_blocks"), (9000, 10, 2, "at most")],
)
def test_refusals(v, k, r, reason):
    with pytest.raises(JaxblockError, match=reason):
        layouts.alpha(treatments=v, block_size=k, replicates=r)
