import numpy as np
import pytest

from jaxblock import JaxblockError, layouts
from tests.layouts import oracle


@pytest.mark.parametrize(
    ("p", "r"), [(2, 3), (3, 4), (4, 5), (5, 2), (6, 3), (8, 9), (9, 10), (10, 4), (12, 4), (14, 4), (16, 17)]
)
def test_square_lattices_have_their_textbook_efficiency(p, r):
    book = layouts.square_lattice(treatments=p * p, replicates=r, seed=0)
    oracle.assert_regular(book, p * p, p, r)
    oracle.assert_resolvable(book, p * p, r)
    assert oracle.meetings(book).max() == 1
    found = layouts.evaluate(book)
    expected = (p + 1) * (r - 1) / ((p + 1) * (r - 1) + r)
    np.testing.assert_allclose([found.efficiency_factor, found.upper_bound], expected)


@pytest.mark.parametrize(
    ("arguments", "uses"),
    [
        ({"classifications": [0, 0, 0, 1, 4]}, [3, 1, 1]),
        ({"classifications": 2, "replicates": 4}, [2, 2]),
        ({"replicates": 7}, [2, 2, 1, 1, 1]),
    ],
)
def test_a_repeated_classification_loses_its_share(arguments, uses):
    found = layouts.evaluate(layouts.square_lattice(treatments=16, seed=0, **arguments))
    shares = np.pad(uses, (0, 5 - len(uses))) / sum(uses)
    np.testing.assert_allclose(found.canonical_factors, np.sort(np.repeat(1 - shares, 3)))


def test_variances_follow_corstens_equation_6():
    p, uses, ratio = 5, np.array([2, 1, 1]), 0.7
    found = layouts.evaluate(layouts.square_lattice(treatments=p * p, classifications=[0, 0, 1, 2], seed=0))
    weighted = uses * p * ratio / (1 + p * ratio)
    terms = weighted / (uses.sum() - weighted)
    by_meetings = 2 * (1 + (terms.sum() - np.array([0, terms[1], terms[0]])) / p) / uses.sum()
    expected = by_meetings[oracle.pairs(found.concurrences)]
    np.testing.assert_allclose(oracle.pairs(found.difference_variances(block=ratio)), expected)


@pytest.mark.parametrize(("p", "r", "together"), [(3, 2, 1), (4, 5, 2), (5, 3, 1), (5, 6, 2), (8, 9, 2), (9, 5, 1)])
def test_balanced_lattice_squares(p, r, together):
    book = layouts.lattice_square(treatments=p * p, replicates=r, seed=0)
    oracle.assert_resolvable(book, p * p, r)
    assert not book.duplicated(["row", "col"]).any()
    in_rows, in_columns = oracle.meetings(book, "row"), oracle.meetings(book, "col")
    assert set(in_rows + in_columns) == {together}
    assert in_rows.max() == in_columns.max() == 1
    found = layouts.evaluate(book)
    np.testing.assert_allclose([*found.canonical_factors, found.upper_bound], (p - 1) / (p + 1))


def test_lattice_square_with_listed_classifications():
    book = layouts.lattice_square(treatments=16, classifications=[(0, 1), (2, 3), (1, 0)], seed=0)
    expected = np.repeat([1 / 3, 1 / 3, 2 / 3, 2 / 3, 1], 3)
    np.testing.assert_allclose(oracle.canonical_factors(book, ["row", "col"]), expected)


@pytest.mark.parametrize(("p", "r"), [(3, 2), (4, 4), (5, 3), (6, 2), (6, 3), (8, 8), (10, 3), (30, 3)])
def test_rectangular_lattices_never_repeat_a_pair(p, r):
    book = layouts.rectangular_lattice(treatments=p * (p - 1), replicates=r, seed=0)
    oracle.assert_regular(book, p * (p - 1), p - 1, r)
    oracle.assert_resolvable(book, p * (p - 1), r)
    assert np.triu(layouts.evaluate(book).concurrences, 1).max() == 1


@pytest.mark.parametrize(
    ("name", "v", "arguments", "reason"),
    [
        ("square_lattice", 24, {"replicates": 2}, "16 or 25"),
        ("square_lattice", 16, {}, "Give replicates"),
        ("square_lattice", 16, {"replicates": 6, "classifications": 6}, "at most 5"),
        ("square_lattice", 36, {"replicates": 4, "classifications": 4}, "Tarry"),
        ("square_lattice", 100, {"replicates": 5, "classifications": 5}, "no construction"),
        ("square_lattice", 196, {"replicates": 15, "classifications": 15}, "Bruck"),
        ("square_lattice", 16, {"classifications": [1, 1]}, "disconnected"),
        ("square_lattice", 16, {"classifications": [0, 1], "replicates": 3}, "lists 2 replicates"),
        ("square_lattice", 16, {"classifications": 3, "replicates": 2}, "Add replicates"),
        ("lattice_square", 16, {"classifications": [(0, 1), (2, 0)]}, "disconnected"),
        ("lattice_square", 16, {"classifications": [(0, 0), (1, 2)]}, "pair of different"),
        ("rectangular_lattice", 25, {"replicates": 2}, "20 or 30"),
        ("rectangular_lattice", 12, {"replicates": 5, "classifications": 5}, "at most p = 4"),
    ],
)
def test_refusals(name, v, arguments, reason):
    with pytest.raises(JaxblockError, match=reason):
        getattr(layouts, name)(treatments=v, **arguments)
