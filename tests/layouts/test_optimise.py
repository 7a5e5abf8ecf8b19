"""The criterion against dense matrices, and the search against exhaustive and known optima."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxblock as jb
from tests import oracle


def field(seed=0):
    book = pd.DataFrame(np.ndindex(6, 4), columns=["row", "col"])
    book["site"], book["note"] = np.where(book["row"] < 3, "A", "B"), [f"n{each}" for each in range(24)]
    return book.assign(
        treatment="T" + (book.sample(frac=1, random_state=seed).groupby("site").cumcount() % 6).astype(str)
    )


LABELS = [f"T{each}" for each in range(6)]
KINSHIP = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(6), range(6))), LABELS, LABELS)
SPATIAL = {"ar1(col)": 0.4, "ar1(row)": 0.6, "residual": 1.0}
MODELS = {
    "fixed": ("~ treatment + site + (1|row)", {"row": 0.5}, {}),
    "kinship": ("~ (1|treatment) + site", {"treatment": 0.7}, {"kinship": {"treatment": KINSHIP}}),
    "fixed with interaction": ("~ treatment + site + (1|site:treatment)", {"site:treatment": 0.3}, {}),
    "random with interaction": (
        "~ (1|treatment) + site + (1|site:treatment)",
        {"treatment": 0.7, "site:treatment": 0.3},
        {},
    ),
}


def by_dense_matrices(book, name):
    given, T = MODELS[name][1], oracle.indicators(book, "treatment")
    rows, cols = (np.abs(np.subtract.outer(*[book[each].to_numpy()] * 2)) for each in ("row", "col"))
    V = 0.6**rows * 0.4**cols + sum(
        value * oracle.same(book, *term.split(":")) for term, value in given.items() if term != "treatment"
    )
    information = T.T @ oracle.projector(V, oracle.indicators(book, "site")) @ T
    if "treatment" in given:
        information += np.linalg.inv(0.7 * (KINSHIP.to_numpy() if name == "kinship" else np.eye(6)))
    errors = np.linalg.pinv(information, 1e-10)
    return np.mean([errors[i, i] + errors[j, j] - 2 * errors[i, j] for i, j in itertools.combinations(range(6), 2)])


@pytest.mark.parametrize("name", MODELS)
def test_the_result_is_a_local_optimum_of_the_dense_criterion(name):
    (formula, given, options), start = MODELS[name], field()
    model = {"parameters": given | SPATIAL, "residual": "ar1(col):ar1(row)", **options}
    held = start["col"] == 0
    book = jb.layouts.optimise(start, formula, within="site", held=held, seed=1, **model)
    best = by_dense_matrices(book, name)
    assert book.attrs["criterion"] == pytest.approx(best) == jb.layouts.evaluate(book, formula, **model).criterion
    assert (
        book.attrs["start_criterion"] == pytest.approx(by_dense_matrices(start, name))
        and best < book.attrs["start_criterion"]
    )
    assert book.drop(columns="treatment").equals(start.drop(columns="treatment")) and book[held].equals(start[held])
    assert (book.groupby(["site", "treatment"]).size() == 2).all()
    for p, q in itertools.combinations(np.flatnonzero(~held), 2):
        if book["site"][p] == book["site"][q]:
            swapped = book.assign(treatment=book["treatment"].rename({p: q, q: p}))
            assert by_dense_matrices(swapped, name) > best - 1e-12
    assert jb.layouts.optimise(start, formula, within="site", held=held, seed=1, **model).equals(book)
    assert jb.layouts.optimise(book, formula, within="site", seed=2, **model).attrs["criterion"] <= best + 1e-12


def test_a_disconnected_start_becomes_the_balanced_design():
    book = pd.DataFrame({"block": np.repeat(list("abcdefg"), 3), "treatment": np.repeat(range(7), 3)})
    found = jb.layouts.optimise(book, "~ treatment + block", {"residual": 1}, seed=1)
    assert found.attrs["start_criterion"] == np.inf
    assert jb.layouts.evaluate(found).efficiency_factor == pytest.approx(7 / 9)


def test_correlations_are_given_as_a_fit_reports_them():
    named = {"treatment[A]": 1.0, "treatment[B]": 4.0, "cor(treatment)[A,B]": 0.5, "residual": 1.0}
    found = jb.layouts.evaluate(field(), "~ site + (0 + site|treatment)", named).criterion
    G = np.array([[1.0, 1], [1, 4]])  # each treatment has two plots at each site
    assert found == pytest.approx(2 * np.linalg.inv(np.linalg.inv(G) + 2 * np.eye(2)).mean())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"residual": 1}}, "needs a value for row"),
        ({"parameters": {"residual": 1, "row": 1, "rows": 1}}, "no parameter 'rows'"),
        ({"parameters": {"residual": 1, "row": -1}}, "row is -1"),
        ({"parameters": {"residual": 0, "row": 1}}, "singular"),
        ({"formula": "~ (1|row)"}, "no effect of 'treatment'"),
        ({"within": "note"}, "No two different treatments"),
        ({"held": [3, 4]}, "True or False"),
        ({"formula": "~ treatment + note + (1|row)"}, "no swap that is allowed connects"),
    ],
)
def test_a_request_that_cannot_be_met(changes, message):
    arguments = {"formula": "~ treatment + (1|row)", "parameters": {"residual": 1, "row": 1}, "within": "site"}
    with pytest.raises(jb.JaxblockError, match=message):
        jb.layouts.optimise(field(), **arguments | changes, seed=1)


@pytest.mark.parametrize(("latinised", "line"), [("cols", "col"), ("rows", "row")])
def test_a_latinised_design_with_a_short_row(latinised, line):
    book = jb.layouts.row_column(treatments=19, rows=4, cols=5, replicates=3, latinised=latinised, seed=1)
    found = jb.layouts.evaluate(book)
    assert list(book) == ["plot", "rep", "row", "col", "treatment"] and found.resolvable and found.connected
    assert not book.duplicated([line, "treatment"]).any() and not book.duplicated(["row", "col"]).any()


@pytest.mark.slow
def test_a_row_column_design_beats_that_of_blocksdesign():
    book = jb.layouts.row_column(treatments=45, rows=5, cols=9, replicates=3, seed=1)
    assert jb.layouts.evaluate(book).efficiency_factor > 0.670273
    with pytest.raises(jb.JaxblockError, match="rows=6"):
        jb.layouts.row_column(treatments=46, rows=5, cols=9, replicates=3)


def test_repeated_entries_are_spread_over_sites_and_blocks():
    book = jb.layouts.partially_replicated(
        treatments=15, repeated=5, rows=6, cols=4, checks=["X", "Y"], sites=3, seed=1
    )
    plots = book.groupby(["treatment", "site"], observed=True).size().unstack()
    assert (plots.loc[["X", "Y"]] == 2).all(axis=None) and (np.sort(plots.drop(["X", "Y"])) == [1, 1, 2]).all()
    assert not book.duplicated(["site", "rep", "treatment"]).any()
    with pytest.raises(jb.JaxblockError, match="needs 25 plots"):
        jb.layouts.partially_replicated(treatments=20, repeated=5, rows=6, cols=4)


def test_a_square_row_column_design_is_as_good_as_the_lattice_square():
    book = jb.layouts.row_column(treatments=16, rows=4, cols=4, replicates=5, seed=0, steps=500)
    assert jb.layouts.evaluate(book).efficiency_factor == pytest.approx(3 / 5)  # (p - 1) / (p + 1)
