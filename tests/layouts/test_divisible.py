import numpy as np
import pytest

from jaxblock import JaxblockError, layouts
from tests.layouts import oracle

DESIGNS = {
    "singular": (7, 2, 6, 3, 1),
    "semi-regular": (4, 5, 4, 0, 1),
    "a plane less a point": (4, 2, 3, 0, 1),
    "a lattice with a repeat": (3, 3, 3, 2, 1),
    "complement": (4, 2, 5, 2, 3),
    "searched": (6, 2, 4, 2, 1),
    "balanced": (3, 3, 3, 1, 1),
}


@pytest.mark.parametrize(("m", "n", "k", "within", "between"), DESIGNS.values(), ids=DESIGNS)
def test_concurrences_and_canonical_factors_follow_the_groups(m, n, k, within, between):
    v = m * n
    r = (within * (n - 1) + between * (v - n)) // (k - 1)
    book = layouts.group_divisible(treatments=v, groups=m, block_size=k, concurrences=(within, between), seed=0)
    oracle.assert_regular(book, v, k, r)
    group = np.arange(v) // n
    np.testing.assert_array_equal(
        oracle.meetings(book), np.where(oracle.pairs(group[:, None] == group), within, between)
    )
    expected = [1 - (r - within) / (r * k)] * (v - m) + [v * between / (r * k)] * (m - 1)
    np.testing.assert_allclose(layouts.evaluate(book).canonical_factors, sorted(expected))


def test_concurrences_are_chosen_for_efficiency():
    # With 9 plots each, (5, 1) and (1, 2) are both possible, and the second is closer to balance.
    book = layouts.group_divisible(treatments=6, groups=3, block_size=2, replicates=9, seed=0)
    assert set(oracle.meetings(book)) == {1, 2}
    assert len(layouts.group_divisible(treatments=6, groups=3, block_size=4, seed=0)) == 12


@pytest.mark.parametrize(
    ("v", "m", "k", "arguments", "reason"),
    [
        (12, 5, 4, {}, "Choose groups from: 2, 3, 4, 6"),
        (12, 3, 4, {"concurrences": (3, 0)}, "disconnected"),
        (12, 3, 4, {"concurrences": (1, 1)}, "11/3 plots"),
        (12, 3, 4, {"concurrences": (0, 3)}, "negative"),
        (12, 3, 4, {"concurrences": (1, 2, 3)}, "a pair"),
        (12, 3, 4, {"replicates": 2}, "Bose and Connor. Try replicates="),
        (8, 4, 3, {"concurrences": (0, 1), "replicates": 6}, "each treatment 3 plots"),
        (12, 6, 3, {"concurrences": (6, 1)}, "36 meetings within groups"),
        (24, 4, 4, {"concurrences": (0, 1)}, "Tarry"),
    ],
)
def test_refusals(v, m, k, arguments, reason):
    with pytest.raises(JaxblockError, match=reason):
        layouts.group_divisible(treatments=v, groups=m, block_size=k, **arguments)
