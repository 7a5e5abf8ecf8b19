import numpy as np
import pytest

from jaxblock import JaxblockError, layouts
from jaxblock.layouts.bib_construction import verified
from jaxblock.layouts.bib_existence import why_impossible
from tests.layouts import oracle

DESIGNS = {
    "all subsets": (6, 4, 10),
    "projective plane over GF(4)": (21, 5, 5),
    "projective plane over GF(9)": (91, 10, 10),
    "planes of PG(3, 2)": (15, 7, 7),
    "lines of PG(3, 3)": (40, 4, 13),
    "affine plane over GF(8)": (64, 8, 9),
    "planes of AG(3, 3)": (27, 9, 13),
    "unital": (28, 4, 9),
    "quadratic residues": (19, 9, 9),
    "quartic residues": (37, 9, 9),
    "family of Bose": (41, 5, 10),
    "McFarland": (16, 6, 6),
    "four cycles": (31, 10, 10),
    "residual of neighbours in a Latin square": (21, 9, 15),
    "hyperovals": (56, 11, 11),
    "complement": (9, 6, 8),
    "residual": (10, 4, 6),
    "derived": (9, 4, 8),
    "three copies": (7, 3, 9),
    "searched": (12, 3, 11),
    "searched, with a short orbit": (21, 3, 10),
    "complement of a searched design": (12, 8, 22),
}


@pytest.mark.parametrize(("v", "k", "r"), DESIGNS.values(), ids=DESIGNS)
def test_every_pair_meets_equally_often(v, k, r):
    book = layouts.bib(treatments=v, block_size=k, replicates=r, seed=0)
    oracle.assert_regular(book, v, k, r)
    assert set(oracle.meetings(book)) == {r * (k - 1) / (v - 1)}
    found = layouts.evaluate(book)
    np.testing.assert_allclose([found.efficiency_factor, found.upper_bound], v * (k - 1) / (k * (v - 1)))


@pytest.mark.parametrize(("v", "k", "r"), [(6, 3, 5), (8, 4, 7), (13, 4, 4), (15, 5, 14), (16, 6, 6)])
def test_the_default_is_the_smallest_design(v, k, r):
    assert len(layouts.bib(treatments=v, block_size=k, seed=0)) == v * r


@pytest.mark.parametrize(
    ("v", "k", "r", "reason"),
    [
        (8, 3, 3, r"6/7 times.*21, 42"),
        (5, 3, 2, "10 plots do not divide"),
        (16, 6, 3, "Fisher's inequality"),
        (22, 7, 7, "must be a square"),
        (43, 7, 7, "Bruck-Ryser-Chowla"),
        (29, 8, 8, "Bruck-Ryser-Chowla"),
        (36, 6, 7, "extend to 43"),
        (15, 5, 7, "Hall and Connor"),
        (15, 10, 14, "complement"),
        (111, 11, 11, "exhaustive"),
        (111, 100, 100, "complement.*exhaustive"),
    ],
)
def test_an_impossible_design_gets_the_reason(v, k, r, reason):
    with pytest.raises(JaxblockError, match=f"cannot exist.*{reason}"):
        layouts.bib(treatments=v, block_size=k, replicates=r)


def test_an_open_case_is_not_called_impossible():
    with pytest.raises(JaxblockError, match="may exist"):
        layouts.bib(treatments=157, block_size=13, replicates=13)


def test_planes_are_ruled_out_as_by_sums_of_two_squares():
    squares = {a * a + b * b for a in range(11) for b in range(11)}
    expected = {n for n in range(2, 100) if n % 4 in (1, 2) and n not in squares} | {10}
    assert {n for n in range(2, 100) if why_impossible(n * n + n + 1, n + 1, 1)} == expected


def test_a_wrong_construction_never_reaches_the_user():
    with pytest.raises(RuntimeError, match="wrong concurrences"):
        verified(np.array([[0, 1], [1, 2], [0, 1]]), np.ones((3, 3)))


@pytest.mark.parametrize(("v", "k", "r"), [(10, 4, 2), (12, 4, 3), (26, 6, 3), (15, 6, 4)])
def test_linked_blocks_share_equally_many_treatments(v, k, r):
    book = layouts.linked_blocks(treatments=v, block_size=k, replicates=r, seed=0)
    oracle.assert_regular(book, v, k, r)
    counts = oracle.incidence(book)
    assert set(oracle.pairs(counts.T @ counts)) == {k * (r - 1) / (v * r // k - 1)}


@pytest.mark.parametrize(
    ("v", "k", "r", "reason"),
    [(10, 4, 3, "do not divide.*replicates=2"), (12, 4, 2, "4/5"), (21, 7, 5, "its dual"), (11, 3, None, "no BIB")],
)
def test_impossible_linked_blocks_get_the_reason(v, k, r, reason):
    with pytest.raises(JaxblockError, match=reason):
        layouts.linked_blocks(treatments=v, block_size=k, replicates=r)
