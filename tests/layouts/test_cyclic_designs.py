import itertools

import pytest

from jaxblock import JaxblockError, layouts
from tests.layouts import oracle


@pytest.mark.parametrize(("v", "k"), [(8, 3), (10, 4), (13, 4), (15, 3), (12, 5)])
def test_the_search_matches_trying_every_initial_block(v, k):
    every = (
        oracle.from_blocks([[(each + shift) % v for each in (0, 1, *rest)] for shift in range(v)])
        for rest in itertools.combinations(range(2, v), k - 2)
    )
    book = layouts.cyclic(treatments=v, block_size=k, seed=0)
    oracle.assert_regular(book, v, k, k)
    assert oracle.efficiency_factor(book) >= max(map(oracle.efficiency_factor, every)) - 1e-10


@pytest.mark.parametrize(("v", "k", "r"), [(13, 3, 6), (15, 3, 7), (12, 4, 6), (12, 6, 5), (6, 2, 5)])
def test_several_and_partial_sets(v, k, r):
    book = layouts.cyclic(treatments=v, block_size=k, replicates=r, seed=0)
    oracle.assert_regular(book, v, k, r)
    assert oracle.canonical_factors(book).min() > 0.1


def test_initial_blocks_give_their_distinct_shifts():
    book = layouts.cyclic(treatments=15, initial_blocks=[[0, 1, 4], [0, 2, 8], [0, 5, 10]], seed=0)
    oracle.assert_regular(book, 15, 3, 7)
    assert set(oracle.meetings(book)) == {1}


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({}, "Give block_size"),
        ({"block_size": 3, "replicates": 4}, "multiple of 3"),
        ({"initial_blocks": [[0, 2, 4]]}, "disconnected"),
        ({"initial_blocks": [0, 1, 3]}, "must be a list"),
        ({"initial_blocks": [[0, 1, 10]]}, "from 0 to 9"),
        ({"initial_blocks": [[0, 1, 1]]}, "different numbers"),
        ({"initial_blocks": []}, "empty"),
        ({"initial_blocks": [[0, 1, 3]], "block_size": 4}, "has 3 plots"),
        ({"initial_blocks": [[0, 1, 3]], "replicates": 6}, "each treatment 3 plots"),
    ],
)
def test_refusals(arguments, reason):
    with pytest.raises(JaxblockError, match=reason):
        layouts.cyclic(treatments=10, **arguments)
