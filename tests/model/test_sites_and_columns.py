"""Several sites, missing covariates, long exports and advice. All data are simulated."""

import decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle
from tests.model.relatives.test_as_people_keep_them import DATA, loglik

FIELDS = pd.DataFrame(np.ndindex(2, 6, 5), columns=["site", "row", "col"]).drop(index=[7, 40])
FIELDS["y"] = np.random.default_rng(0).normal(size=58)


@pytest.mark.parametrize("joined", ["by", "id"])
@pytest.mark.parametrize(
    ("spacings", "origins"), [((3, 2), (0, 0)), ((2, 4), (0, 1)), ((1, 1), (0, 0.5)), ((1.7, 2.5), (5e5, -3.3))]
)
def test_each_site_has_its_own_origin_and_spacing(joined, spacings, origins, x64):
    site, residual = FIELDS["site"].to_numpy(), f"{joined}(site):ar1(col):ar1(row)"
    metres = FIELDS.assign(col=FIELDS["col"] * np.array(spacings)[site] + np.array(origins)[site])
    designs = [jb.Design.from_formula("~ 1", data, residual=residual) for data in (metres, FIELDS)]
    params = np.linspace(0.3, 0.8, len(designs[0].parameter_names))
    assert_allclose(*(jb.reml_loglik(params, design, FIELDS["y"]) for design in designs), rtol=1e-12)


def test_a_subject_that_missed_visits_keeps_its_gaps(x64):
    data = pd.DataFrame({"who": np.repeat([0, 1, 2], [5, 5, 3]), "time": [*range(5), *range(5), 0, 2, 4]})
    y = np.random.default_rng(0).normal(size=13)
    V = 0.5 ** np.abs(np.subtract.outer(*[data["time"].to_numpy()] * 2)) * oracle.same(data, "who")
    design = jb.Design.from_formula("~ 1", data, residual="id(who):ar1(time)")
    assert jb.reml_loglik([0.5, 1.0], design, y) == pytest.approx(oracle.loglik(V, np.ones((13, 1)), y))


@pytest.mark.parametrize(
    ("formula", "residual", "said"),
    [("~ 1", "id(site):id(row):ar1(col)", "2, 3 steps apart"), ("~ site:spl2d(col, row)", None, "share one set")],
)
def test_a_spacing_that_may_be_a_sites_own_draws_a_warning(formula, residual, said):
    with pytest.warns(jb.JaxblockWarning, match=said):
        jb.Design.from_formula(formula, FIELDS.assign(col=FIELDS["col"] * (2 + FIELDS["site"])), residual=residual)


def test_the_range_of_a_correlation_does_not_depend_on_where_the_sites_lie():
    data = FIELDS.assign(y=FIELDS["y"] + 2 * np.sin(FIELDS["row"] + FIELDS["col"] / 2))
    fits = [
        jb.fit("y ~ 1", data.assign(col=data["col"] + shift * data["site"]), residual="id(site):exp(col, row)")
        for shift in (0, 1e-3, 1e6)
    ]
    assert_allclose([fit.parameters for fit in fits[1:]], [fits[0].parameters] * 2, rtol=1e-6)


def test_the_rows_of_a_layout_lie_within_its_sites():
    book = jb.layouts.partially_replicated(treatments=24, repeated=6, rows=6, cols=5, sites=4, seed=1, steps=0)
    apart = book.assign(rep=book["site"].astype(str) + book["rep"].astype(str)).drop(columns="site")
    merged = jb.layouts.evaluate(book, replicate="rep").efficiency_factor
    assert jb.layouts.evaluate(book).efficiency_factor == pytest.approx(jb.layouts.evaluate(apart).efficiency_factor)
    assert jb.layouts.evaluate(book).efficiency_factor < merged - 0.1


@pytest.mark.parametrize("term", ["age", "pen"])
def test_a_value_is_dropped_only_if_its_own_inputs_are_missing(term):
    data = DATA.assign(first=DATA["y"], second=DATA["x"], age=DATA["w"], pen=DATA["site"])
    gaps = data.copy()
    gaps.loc[:9, ["second", term]], data.loc[:9, "second"] = np.nan, np.nan
    fit, filled = (jb.fit(f"cbind(first, second) ~ gen + at(trait, second):{term}", each) for each in (gaps, data))
    assert fit.n_obs == 86 and fit.loglik == pytest.approx(filled.loglik, abs=1e-9)
    assert_allclose(fit.means("gen")["estimate"][:6], filled.means("gen")["estimate"][:6])


def test_a_term_at_one_site_needs_no_labels_at_the_others(x64):
    gaps = DATA.assign(a=DATA["a"].where(DATA["site"] == "S2"))
    assert loglik("~ (1|at(site, S2):a)", gaps) == pytest.approx(loglik("~ (1|at(site, S2):a)"))


@pytest.mark.parametrize("kind", ["file", "commas", "frame"])
def test_a_trait_of_words_stops_no_other(kind, tmp_path):
    values = DATA["y"].round(3).astype(str).str.replace(".", "," if kind == "commas" else ".")
    long = pd.concat([DATA.assign(trait="yield", value=values), DATA.assign(trait="colour", value="red")])
    long[["gen", "a", "trait", "value"]].to_csv(tmp_path / "long.csv", index=False, sep=";")
    fits = jb.fit_each("value ~ gen + (1|a)", long if kind == "frame" else tmp_path / "long.csv", by="trait")
    assert fits.summary["converged"].tolist() == [False, True] and "'red'" in fits.summary["message"][0]
    assert fits["yield", "value"].loglik == pytest.approx(jb.fit("round(y, 3) ~ gen + (1|a)", DATA).loglik)
    assert fits.get(("colour", "value"), "default") == "default" and (("colour", "value"), None) not in fits.items()
    with pytest.raises(jb.JaxblockError, match="could not be fitted"):
        fits["colour", "value"]


@pytest.mark.parametrize("left", ["cbind(sick, n - sick)", "cbind(dead, alive)"])
def test_binomial_counts_draw_a_warning(left):
    rng = np.random.default_rng(0)
    data = DATA.assign(sick=rng.integers(0, 9, 48), n=rng.integers(10, 20, 48))
    with pytest.warns(jb.JaxblockWarning, match='family="binomial"'):
        jb.Design.from_formula(f"{left} ~ gen", data.assign(dead=data["sick"], alive=data["n"]))


@pytest.mark.parametrize("sep", [" ", "\t", ",", ";"])
def test_comments_are_skipped_with_every_separator(sep, tmp_path):
    lines = [
        "# sown late",
        "# by hand, in 2020; see notes",
        "gen block y",
        "A 1 2.5",
        "# a day of hail, and wind",
        "B 1 3.5",
    ]
    (tmp_path / "t").write_text("\n".join(line if "#" in line else line.replace(" ", sep) for line in lines))
    assert jb.read_table(tmp_path / "t").to_dict("list") == {"gen": ["A", "B"], "block": [1, 1], "y": [2.5, 3.5]}


def test_a_header_may_begin_with_the_sign_for_number(tmp_path):
    (tmp_path / "t").write_text("# of plants,gen\n3,A\n4,B\n")
    assert jb.read_table(tmp_path / "t").to_dict("list") == {"# of plants": [3, 4], "gen": ["A", "B"]}


@pytest.mark.parametrize("kind", ["objects", "mixed", "arrow", "table"])
def test_decimals_are_numbers(kind):
    values = [None, *(decimal.Decimal(f"{value:.3f}") for value in DATA["y"][1:])]
    columns = {"objects": values, "mixed": [*values[:-1], float(values[-1])], "table": values}
    columns["arrow"] = pd.array(values, pd.ArrowDtype(pyarrow.decimal128(8, 3)))
    data = DATA.assign(y=columns[kind])
    fit = jb.fit("y ~ gen + (1|a)", pyarrow.table(data) if kind == "table" else data)
    assert fit.loglik == pytest.approx(jb.fit("y ~ gen + (1|a)", DATA[1:].round(3)).loglik)


def test_a_term_with_hundreds_of_columns_is_named():
    data = pd.DataFrame({"a": np.arange(3000) // 300, "b": np.arange(3000) % 300, "y": np.arange(3000.0) % 7})
    with pytest.raises(jb.JaxblockError, match=r"\(0\+b\|a\) has 300 effects a level"):
        jb.fit("y ~ (0 + b|a)", data, factors="b")


@pytest.mark.parametrize("name", ["age", "stand", "z"])
def test_whole_measurements_do_not_look_like_codes(name):
    rng = np.random.default_rng(0)
    for values in (rng.integers(56, 126, 600), rng.poisson(20, 600), rng.poisson(3, 600)):
        assert jb.Design.from_formula(f"~ {name}", {name: values}).coefficient_names == ("Intercept", name)


def test_crossed_terms_that_fill_in_are_refused_before_they_are_ordered(monkeypatch):
    from jaxblock.core.linalg import sparse_pattern

    monkeypatch.delattr(sparse_pattern, "_minimum_degree")
    a, b = np.random.default_rng(0).integers(0, 12_000, (2, 120_000))
    with pytest.raises(jb.JaxblockError, match=r"dense block of about [\d,]+ \(a and b\)"):
        jb.Design.from_formula("~ (1|a) + (1|b)", {"a": a, "b": b})
