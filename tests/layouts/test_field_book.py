import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxblock import JaxblockError, layouts
from tests.layouts import oracle

CALLS = {
    "alpha": ({"treatments": 12, "block_size": 3, "replicates": 2}, "rep block"),
    "augmented": ({"treatments": 11, "checks": 2, "blocks": 3}, "block"),
    "bib": ({"treatments": 7, "block_size": 3}, "block"),
    "complete_blocks": ({"treatments": 6, "replicates": 3}, "rep block"),
    "cyclic": ({"treatments": 8, "block_size": 3}, "block"),
    "group_divisible": ({"treatments": 8, "groups": 4, "block_size": 3}, "block"),
    "lattice_square": ({"treatments": 9, "replicates": 2}, "rep row col"),
    "linked_blocks": ({"treatments": 10, "block_size": 4}, "block"),
    "rectangular_lattice": ({"treatments": 12, "replicates": 3}, "rep block"),
    "split_plot": ({"whole_treatments": 3, "treatments": 4, "replicates": 2}, "rep block whole_treatment"),
    "square_lattice": ({"treatments": 9, "replicates": 2}, "rep block"),
}


def generate(name, **changes):
    return getattr(layouts, name)(**CALLS[name][0] | changes)


@pytest.mark.parametrize("name", CALLS)
def test_a_field_book_lists_plots_in_field_order(name):
    book = generate(name, seed=1)
    assert list(book) == ["plot", *CALLS[name][1].split(), "treatment"]
    assert list(book["plot"]) == list(range(1, len(book) + 1))
    assert book["row" if "row" in book else "block"].is_monotonic_increasing
    assert layouts.evaluate(book).connected


@pytest.mark.parametrize("name", CALLS)
def test_the_recorded_seed_repeats_a_layout_and_another_changes_it(name):
    book = generate(name)
    pd.testing.assert_frame_equal(book, generate(name, seed=book.attrs["seed"]))
    assert not generate(name, seed=1).equals(generate(name, seed=2))


@pytest.mark.parametrize("name", CALLS)
def test_names_replace_a_count(name):
    names = [f"é:{-number}" for number in range(CALLS[name][0]["treatments"])]
    assert set(names) <= set(generate(name, treatments=names, seed=0)["treatment"])


@pytest.mark.parametrize("name", ["bib", "complete_blocks", "cyclic", "lattice_square", "square_lattice"])
def test_every_pair_is_equally_likely_on_the_first_two_plots(name):
    v = {"bib": 3, "complete_blocks": 3}.get(name, 4)
    changes = {"bib": {"block_size": 2}, "cyclic": {"block_size": 2}, "lattice_square": {"replicates": 3}}.get(name, {})
    books = (generate(name, treatments=v, seed=seed, **changes) for seed in range(150))
    counts = pd.Series([tuple(book["treatment"][:2]) for book in books]).value_counts()
    assert len(counts) == v * (v - 1)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_blocks_are_shuffled_and_so_are_their_plots():
    # Unshuffled, neighbouring blocks of this ring would always overlap, and each treatment would come first once.
    book = layouts.cyclic(treatments=40, initial_blocks=[[0, 1]], seed=0)
    counts = oracle.incidence(book)
    assert np.diag(counts.T @ counts, 1).sum() < 10
    assert book["treatment"][::2].nunique() < 40


def test_complete_blocks_hold_everything_once():
    book = layouts.complete_blocks(treatments=9, replicates=4, seed=0)
    oracle.assert_regular(book, 9, 9, 4)
    assert book.groupby("rep")["treatment"].apply(lambda each: " ".join(each)).nunique() == 4


def test_augmented_repeats_only_the_checks():
    book = layouts.augmented(treatments=23, checks=["A", "B", "C"], blocks=4, seed=0)
    counts = oracle.incidence(book)
    assert (counts[:3] == 1).all()
    assert list(counts[3:].sum(axis=1)) == [1] * 23
    assert sorted(counts.sum(axis=0)) == [8, 9, 9, 9]


def test_split_plot_gives_each_whole_plot_one_whole_treatment():
    book = layouts.split_plot(whole_treatments=["dry", "wet", "flood"], treatments=4, replicates=6, seed=0)
    assert (book.groupby("block")["whole_treatment"].nunique() == 1).all()
    assert list(book.value_counts(["rep", "whole_treatment", "treatment"])) == [1] * 72
    assert book["whole_treatment"][::12].nunique() > 1


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("complete_blocks", {"treatments": 1}, "at least 2"),
        ("complete_blocks", {"treatments": 6.0}, "a count or a list"),
        ("complete_blocks", {"treatments": "abc"}, "a count or a list"),
        ("complete_blocks", {"treatments": {"a", "b"}}, "a count or a list"),
        ("complete_blocks", {"treatments": ["a", "b", "a"]}, "a more than once"),
        ("complete_blocks", {"treatments": ["a", None]}, "needs a name"),
        ("complete_blocks", {"replicates": True}, "whole number"),
        ("complete_blocks", {"replicates": 10**9}, "limit"),
        ("complete_blocks", {"seed": -1}, "seed"),
        ("augmented", {"checks": ["T01"]}, "Both treatments and checks name T01"),
        ("augmented", {"blocks": 12}, "cannot fill"),
        ("split_plot", {"whole_treatments": 1}, "whole_treatments"),
        ("bib", {"block_size": 7}, "complete_blocks"),
    ],
)
def test_bad_arguments_are_named(name, changes, message):
    with pytest.raises(JaxblockError, match=message):
        generate(name, **changes)
