"""Rows whose missing plots or designs change what a mean or a hypothesis is, against the single fit of their plots."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.analysis.fitted.analysis import Analysis

RNG = np.random.default_rng(3)
PLOTS = pd.MultiIndex.from_product([range(3), list("PQR"), list("ABCD")], names=["rep", "site", "gen"]).to_frame(False)
PLOTS["block"] = PLOTS["site"] + PLOTS["rep"].astype(str)
PLOTS["x"], PLOTS["area"] = RNG.uniform(1, 5, (2, len(PLOTS)))


def responses(*lost):
    Y = 20 + RNG.normal(size=(len(lost), len(PLOTS))) + 2 * RNG.normal(size=(len(lost), 9)).repeat(4, 1)
    for y, query in zip(Y, lost, strict=True):
        y[PLOTS.eval(query)] = np.nan
    return Y


def batch_without_single_fits(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Analysis, "__init__", lambda *_: pytest.fail("a row was analysed on the host"))
        return jb.fit_batch(*arguments, **options)


def assert_row(batch, row, formula, data, ddf=None, rtol=2e-5, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxblockWarning)
        fit = jb.fit(formula, data.dropna(subset="y"), **options)
    for term, found in batch.means.items():
        table = fit.means(term, ddf=ddf).set_index(term).reindex(found.levels)
        assert_allclose([each[row] for each in found[1:]], table[["estimate", "std_error", "df"]].T, rtol=rtol)
    for term, found in batch.anova.items():
        want = fit.anova(ddf=ddf).loc[term, ["num_df", "den_df", "F", "p_value"]].to_numpy(float)
        assert_allclose([each[row] for each in found], want, rtol=10 * rtol, atol=1e-12, err_msg=f"{term} in {row}")
    for term, found in batch.blups.items():
        table = fit.blups(term)
        table = (table.set_index(term) if term in table else table).reindex(found.levels)
        own = np.array([each[row] for each in found[1:]])
        is_lost = table["estimate"].isna() & (abs(own[0]) < 1e-12)  # a single fit lists no level without plots
        assert_allclose(own[:, ~is_lost], table.loc[~is_lost, ["estimate", "std_error"]].T, rtol=rtol, atol=1e-7)


LOST = [
    "rep < 0",
    "gen == 'A'",  # the level that has no column
    "site == 'Q'",
    "gen == 'C' and site == 'R'",
    "(gen == 'B' or site == 'P') or (rep == 0 and gen == 'D')",
    "(gen < 'C') == (site == 'P')",  # every level is left, in two parts that share none
    "(gen < 'B') == (site == 'R')",  # the same rank, by other parts
    "rep == 1 and gen == 'B'",
]


@pytest.mark.parametrize(
    ("fixed", "ddf"),
    [("gen + site", None), ("gen * site", "satterthwaite"), ("gen * log(x) + site + offset(area)", None)],
)
@pytest.mark.filterwarnings("ignore:gen is tested at log")
def test_lost_levels_cells_and_connections(fixed, ddf):
    formula, Y = f"y ~ {fixed} + (1|block)", responses(*LOST)
    design = jb.Design.from_formula(formula[1:], PLOTS)
    constant = 1 + PLOTS["area"].to_numpy() * ("offset" in fixed)
    requests = {"means": ["gen", "site"], "anova": True, "blups": "block", "ddf": ddf}
    batch = batch_without_single_fits(design, np.vstack([Y, constant]), **requests, chunk_size=4)
    assert batch.converged[:-1].all() and batch.status[-1] == jb.Status.EXACT_FIT
    assert np.isnan(batch.means["gen"].estimate[1, 0]) and np.isnan(batch.means["gen"].estimate[[5, -1]]).all()
    assert np.isnan(batch.anova["gen"].F[-1]) and np.isnan(batch.blups["block"].estimate[-1]).all()
    for row, y in enumerate(Y):
        assert_row(batch, row, formula, PLOTS.assign(y=y), ddf)


def test_a_row_without_plots_spoils_no_other_in_single_precision():
    formula, Y = "y ~ gen + x + (1|block)", 1e4 + responses("gen == 'D'", "rep >= 0", "rep < 0")
    design = jb.Design.from_formula(formula[1:], PLOTS)
    batch = batch_without_single_fits(design, Y, means="gen", anova="gen", precision="float32")
    assert batch.status[1] == jb.Status.NO_DATA and np.isnan(batch.means["gen"].estimate[1]).all()
    assert np.isnan([each[1] for each in batch.anova["gen"]]).all()
    for row in (0, 2):
        assert_row(batch, row, formula, PLOTS.assign(y=Y[row]), rtol=2e-3)


@pytest.mark.parametrize("covariates", [{}, {"x": PLOTS["x"].to_numpy()}], ids=["factors", "covariate"])
def test_a_randomisation_for_each_row(covariates):
    site, block = (PLOTS[name].factorize()[0] for name in ("site", "block"))
    gen = np.array([RNG.permutation(len(PLOTS)) % 4 for _ in range(6)])
    gen[0], gen[3] = np.where(site == 0, gen[0] % 2, 2 + gen[0] % 2), np.where(site == 2, 0, 1 + gen[3] % 3)
    gen[4] = np.maximum(gen[4], 1)
    blocks, Y = np.tile(block, (6, 1)), responses(*["rep < 0"] * 5, "site == 'P' and rep > 0 and x > 2")
    blocks[2, block == 4] = 1  # a block without plots
    design = jb.Design.from_codes({"gen": gen, "site": site}, {"block": blocks}, covariates=covariates)
    batch = batch_without_single_fits(design, Y, means="gen", anova=["gen", "site"], blups="block")
    formula = "y ~ gen + site + (1|block)" + " + x" * bool(covariates)
    for row, y in enumerate(Y):
        data = PLOTS.assign(y=y, gen=gen[row], site=site, block=blocks[row])
        assert_row(batch, row, formula, data, factors=["gen", "site"])


def test_a_stack_predicts_relatives_without_plots():
    labels = [*PLOTS["block"].unique(), "other"]
    kinship = {"block": pd.DataFrame(np.eye(10) + 0.3 ** abs(np.subtract.outer(range(10), range(10))), labels, labels)}
    formula, tables = "y ~ gen + (1|block)", [PLOTS.assign(y=y) for y in responses("rep < 0", "rep < 0")]
    tables[1] = tables[1].query("block != 'Q1'")
    designs = jb.stack([jb.Design.from_formula(formula[1:], each, kinship=kinship) for each in tables])
    batch = batch_without_single_fits(designs, [each["y"].to_numpy() for each in tables], means="gen", blups="block")
    assert list(batch.blups["block"].levels) == labels
    for row, data in enumerate(tables):
        assert_row(batch, row, formula, data, kinship=kinship)


def test_a_batch_that_is_long_enough_for_the_larger_program_has_the_same_answers(monkeypatch):
    design, Y = jb.Design.from_formula("~ gen + site + (1|block)", PLOTS), responses(*LOST)
    plain = jb.fit_batch(design, Y)
    monkeypatch.setattr("jaxblock.batches.running.WORTH_COMPILING", 1)
    unrolled = jb.fit_batch(design, Y)
    assert unrolled.iterations.sum() < plain.iterations.sum() and (unrolled.status == plain.status).all()
    assert_allclose(unrolled.params, plain.params, rtol=1e-7)
