"""Every batched figure against the single fit's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.batches import engine, routes
from tests import oracle
from tests.analysis.random.test_against_oracle import DATA as ANIMALS
from tests.analysis.random.test_against_oracle import PEDIGREE

DATA = oracle.unbalanced_trial(2)
SQUARE = jb.layouts.lattice_square(treatments=9, replicates=4, seed=1).rename(columns={"treatment": "gen"})


def responses(data, count, *terms):
    rng = np.random.default_rng(0)
    Y = 50 + rng.normal(size=(count, len(data)))
    for term in terms:
        Y += rng.normal(size=(count, data[term].nunique())) @ oracle.indicators(data, term).T
    for row in range(1, count):
        Y[row, rng.choice(len(data), row % 5, replace=False)] = np.nan
    return Y


@pytest.mark.parametrize(
    ("data", "terms", "weights"), [(SQUARE, ["row", "col"], None), (DATA, ["a"], "w")], ids=["square", "weighted"]
)
def test_missing_plots_are_a_correction_to_the_complete_design(data, terms, weights, monkeypatch):
    design = jb.Design.from_formula("~ gen + " + " + ".join(f"(1|{term})" for term in terms), data, weights=weights)
    Y, original, masked = responses(data, 12, *terms), engine.run_chunk, []
    Y[5, data["gen"] == data["gen"][0]] = np.nan  # a treatment is lost
    Y[6] += 1e4 * data["gen"].factorize()[0]
    monkeypatch.setattr(engine, "run_chunk", lambda *each: masked.append(each[0].stages[0].masked) or original(*each))
    monkeypatch.setattr(routes.CompleteDesign, "most_missing", 8)
    batch = jb.fit_batch(design, Y)
    assert batch.converged.all() and not any(masked)
    for y, params, loglik in zip(Y, batch.params, batch.loglik, strict=True):
        kept = ~np.isnan(y)
        changes = [oracle.same(data[kept], term) for term in terms] + [
            np.diag(1 / np.array(data.get("w", 0 * y + 1))[kept])
        ]
        V, X = np.tensordot(params, changes, 1), oracle.indicators(data[kept], "gen")
        y = y[kept] - X @ np.linalg.lstsq(X, y[kept])[0]
        score = oracle.derivatives(V, changes, X, y)[0]
        assert loglik == pytest.approx(oracle.loglik(V, X, y), abs=1e-6)
        assert (np.where(params > 0, np.abs(score), score) < 1e-5).all()


@pytest.mark.parametrize("weighted", [False, True])
def test_the_tridiagonal_form_of_many_designs_is_their_own_likelihood(weighted, monkeypatch):
    rng, gen, weights = np.random.default_rng(0), DATA["gen"].factorize()[0], DATA["w"].to_numpy()
    blocks = rng.integers(0, 7, (12, len(DATA)))
    blocks[1] = gen  # the variance of blocks is then not identifiable
    Y = 50 + np.take_along_axis(rng.normal(size=(12, 7)), blocks, 1) + rng.normal(size=blocks.shape)
    Y[2], Y[3], Y[4, :5], Y[5] = 1, blocks[3], np.nan, Y[5] + 1e4 * blocks[5]
    design = jb.Design.from_codes({"gen": gen}, {"block": blocks}, weights=weights if weighted else None)
    by_eigenvalues, original, tasks = jb.fit_batch(design, Y, chunk_size=8), engine.run_chunk, []
    monkeypatch.setattr(routes, "WORTH_A_SECOND_PROGRAM", 1)
    monkeypatch.setattr(engine, "run_chunk", lambda *each: tasks.append(each[0]) or original(*each))
    batch = jb.fit_batch(design, Y)
    assert [(task.stages[0].tridiagonal, task.group_size) for task in tasks] == [(True, 64), (False, 8)]
    assert batch.status.tolist() == by_eigenvalues.status.tolist() and batch.converged.sum() == 9
    assert_allclose(batch.params, by_eigenvalues.params, rtol=1e-6)
    assert_allclose(batch.loglik, by_eigenvalues.loglik, atol=1e-7)


def test_holes_that_leave_no_answer_get_their_status():
    design, Y = jb.Design.from_formula("~ gen + (1|site)", DATA.iloc[17:]), responses(DATA.iloc[17:], 3)
    Y[1, :3], Y[2, 1:] = np.nan, 3.0
    Y[2, 0] = np.nan
    assert jb.fit_batch(design, Y).status[1:].tolist() == [jb.Status.NOT_IDENTIFIABLE, jb.Status.EXACT_FIT]


def assert_as_the_single_fit(batch, row, fit):
    for term, found in batch.means.items():
        table = fit.means(term).set_index(term).reindex(found.levels)
        assert_allclose([each[row] for each in found[1:]], table[["estimate", "std_error", "df"]].T, rtol=1e-5)
    for term, found in batch.anova.items():
        assert_allclose(
            [each[row] for each in found], fit.anova().loc[term, list(found._fields)].astype(float), rtol=1e-5
        )
    for term, found in batch.blups.items():
        table = fit.blups(term).set_index(term)
        own = found.levels.get_indexer(table.index)
        assert_allclose(
            [each[row, own] for each in found[1:]], table[["estimate", "std_error"]].T, rtol=1e-5, atol=1e-7
        )


@pytest.mark.slow
def test_a_pedigree_in_a_batch():
    fit = jb.fit("a ~ herd + (1|animal)", ANIMALS, pedigree={"animal": PEDIGREE})
    assert_as_the_single_fit(jb.fit_batch(fit.design, ANIMALS["a"].to_numpy()[None], blups="animal"), 0, fit)


def test_many_designs_have_the_levels_of_all():
    tables = [DATA, DATA[DATA["gen"] != "G3"]]
    designs = [jb.Design.from_formula("~ gen + (1|a)", each) for each in tables]
    batch = jb.fit_batch(designs, [each["y"] for each in tables], means="gen", anova="gen", blups="a")
    for row, table in enumerate(tables):
        assert_as_the_single_fit(batch, row, jb.fit("y ~ gen + (1|a)", table))
    with pytest.raises(jb.JaxblockError, match="no fixed term 'rep'"):
        jb.fit_batch(designs[0], [DATA["y"]], anova="rep")


def series():
    trials = [oracle.unbalanced_trial(seed).assign(trial=f"S{seed}") for seed in range(5)]
    data = pd.concat(trials, ignore_index=True).assign(h=lambda table: 2 * table["y"] + table["x"])
    data.loc[data["trial"] == "S1", "h"], data.loc[data["trial"] == "S2", "h"] = np.nan, 7.0
    data.loc[data["trial"] == "S3", "a"] = "one"
    return data


def test_every_trait_of_every_trial(tmp_path):
    data = series()
    data.to_csv(tmp_path / "series.csv", index=False)
    fits = jb.fit_each("~ gen + (1|a)", tmp_path / "series.csv", ["y", "h", "x", "absent"], by="trial")
    status = fits.summary.set_index(["trial", "trait"])["status"]
    assert status[[("S1", "h"), ("S2", "h"), ("S3", "y"), ("S0", "absent")]].tolist() == [
        "no data",
        "exact fit",
        "not identifiable",
        "error",
    ]
    assert len(fits) == 10 and (fits.summary["message"] != "").sum() == 10
    for (trial, trait), fit in fits.items():
        alone = jb.fit(f"{trait} ~ gen + (1|a)", data[data["trial"] == trial])
        assert_allclose(fit.params, alone.params, rtol=1e-8, atol=1e-12)
    means = fits.means("gen", weights=True).query("trial == 'S4' and trait == 'x'")
    assert list(means)[:3] == ["trial", "trait", "gen"]
    assert_allclose(means[["estimate", "std_error", "df"]], alone.means("gen")[["estimate", "std_error", "df"]], 1e-7)
    own = data[data["trial"] == "S4"]
    V = alone.params[0] * oracle.same(own, "a") + alone.params[1] * np.eye(48)
    assert_allclose(
        means["weight"],
        (oracle.indicators(own, "gen").T @ np.linalg.solve(V, oracle.indicators(own, "gen"))).diagonal(),
    )
    assert (
        len(fits.anova()) == len(fits.heritability("a")) == 10
        and len(fits.components) == 20
        and len(fits.blups("a")) == 80
    )
    with pytest.raises(jb.JaxblockError, match="constant"):
        fits["S2", "h"]


def test_a_plot_of_no_trial_is_refused():
    with pytest.raises(jb.JaxblockError, match="belongs to no trial"):
        jb.fit_each("y ~ gen", DATA.assign(site=DATA["site"].where(DATA.index > 0)), by="site")


def test_the_summary_of_each_fit_counts_its_own_steps():
    formula = "y ~ gen + (1|a) + (1|b)"
    alone, fits = jb.fit(formula, DATA), jb.fit_each(formula, DATA.assign(trial="S0"), by="trial")
    assert alone.iterations > 1 and f"in {alone.iterations} steps" in str(fits["S0", "y"])
