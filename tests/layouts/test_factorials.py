import numpy as np
import pandas as pd
import pytest

import jaxblock as jb


def is_once_in_each(book, unit, factors):
    return (pd.crosstab([book[each] for each in unit], [book[each] for each in factors]) == 1).all(axis=None)


def is_applied_to(book, unit, factor):
    return (book.groupby(unit, observed=True)[factor].nunique() == 1).all()


@pytest.mark.parametrize(
    ("counts", "size", "lost"), [((3, 4), None, 0), ((2, 2, 2), 4, 1), ((3, 3, 3), 9, 2), ((2,) * 5, 8, 3)]
)
def test_a_factorial_loses_only_what_it_says(counts, size, lost):
    factors = dict(zip("abcde", counts, strict=False))
    book = jb.layouts.factorial(factors=factors, replicates=2, block_size=size, seed=1)
    assert is_once_in_each(book, ["rep"], factors)
    blocks, cells = (pd.get_dummies(book[each], dtype=float) for each in ("block", "treatment"))
    within = np.linalg.matrix_rank(np.hstack([blocks, cells])) - blocks.shape[1]
    assert np.prod(counts) - 1 - within == lost and all(each.count(":") >= 2 for each in book.attrs["confounded"])
    assert all(pd.crosstab(book["block"], book[name]).nunique().max() == 1 for name in factors)


def test_strips_cross():
    book = jb.layouts.strip_plot(whole_treatments=3, treatments=4, replicates=5, seed=2)
    assert is_once_in_each(book, ["rep"], ["whole_treatment", "treatment"])
    assert is_applied_to(book, "row", "whole_treatment") and is_applied_to(book, "col", "treatment")
    assert book.groupby("rep", observed=True)["treatment"].first().nunique() > 1


def test_plots_are_split_twice():
    book = jb.layouts.split_split_plot(whole_treatments=2, split_treatments=3, treatments=4, replicates=3, seed=2)
    assert is_once_in_each(book, ["rep"], ["whole_treatment", "split_treatment", "treatment"])
    assert is_applied_to(book, "block", "whole_treatment") and is_applied_to(book, "subplot", "split_treatment")
    assert (
        is_once_in_each(book, ["subplot"], ["treatment"])
        and book.groupby("subplot")["treatment"].first().nunique() == 4
    )


def test_checks_are_repeated_in_different_blocks():
    book = jb.layouts.alpha(treatments=18, checks=["Ada", "Bor"], check_plots=3, block_size=4, replicates=2, seed=1)
    counts = pd.crosstab(book["treatment"], book["rep"])
    assert (counts.loc[["Ada", "Bor"]] == 3).all(axis=None) and (counts.drop(["Ada", "Bor"]) == 1).all(axis=None)
    assert not book.duplicated(["rep", "block", "treatment"]).any()


@pytest.mark.parametrize(("options", "said"), [({"factors": {"a": 2}}, "two or more"), ({"block_size": 5}, "block")])
def test_refusals(options, said):
    with pytest.raises(jb.JaxblockError, match=said):
        jb.layouts.factorial(**{"factors": {"a": 2, "b": 3}, "replicates": 2} | options)
