import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxblock as jb
from jaxblock.batches import running
from jaxblock.runtime.placement import place
from tests import oracle

DATA = oracle.unbalanced_trial(10)
FORMULA = "y ~ gen + x + (1|a) + (1|b)"
DESIGN = jb.Design.from_formula(FORMULA, DATA)
Y = DATA["y"].to_numpy() + np.random.default_rng(0).normal(size=(300, 48))


def assert_row_equals_fit(batch, row, fit):
    assert batch.status[row] == fit.status
    assert_allclose([*batch.variances[row], batch.loglik[row]], [*fit.variances, fit.loglik], rtol=1e-6)
    if batch.coef is not None:
        assert_allclose(batch.coef[row, : len(fit.coef)], fit.coef, rtol=1e-6)
        assert_allclose(batch.std_errors[row, : len(fit.coef)], np.sqrt(np.diag(fit.vcov)), rtol=1e-6)


def test_each_trait_has_its_own_status_and_its_own_missing_plots():
    traits = Y[:8].copy()
    traits[1, [3, 17]], traits[2], traits[3], traits[4, 0] = np.nan, 7.0, np.nan, np.inf
    traits[5, DATA["a"] != "a1"], traits[6, DATA["gen"] == "G3"] = np.nan, np.nan
    batch = jb.fit_batch(DESIGN, traits, coefficients=True)
    assert not jax.config.jax_enable_x64 and batch.variances.dtype == np.float64
    assert batch.status[2:6].tolist() == [
        jb.Status.EXACT_FIT,
        jb.Status.NO_DATA,
        jb.Status.NOT_FINITE,
        jb.Status.NOT_IDENTIFIABLE,
    ]
    assert np.isnan(batch.variances[2:6]).all() and np.isnan(batch.coef[2:6]).all() and not batch.converged[2:6].any()
    for row in (0, 1, 7):
        assert_row_equals_fit(batch, row, jb.fit(FORMULA, DATA.assign(y=traits[row])))
    lost = pd.Series(batch.coef[6], batch.coefficient_names)
    pd.testing.assert_series_equal(lost.dropna(), jb.fit(FORMULA, DATA.assign(y=traits[6])).coef, check_names=False)
    assert "1 no data" in repr(batch) and batch.to_frame()["status"][2] == "exact fit"


def test_designs_of_different_sizes():
    tables = [oracle.unbalanced_trial(seed, plots) for seed, plots in enumerate((30, 48, 41))]
    formulas = [FORMULA, "y ~ gen + site + (1|a) + (1|b)", "y ~ 0 + x + w + (1|a) + (1|b)"]
    weights = [None, "w", None]
    designs = [jb.Design.from_formula(f, t, weights=w) for f, t, w in zip(formulas, tables, weights, strict=True)]
    batch = jb.fit_batch(designs, [table["y"] for table in tables], coefficients=True)
    assert batch.coefficient_names is None
    for row, table in enumerate(tables):
        assert_row_equals_fit(batch, row, jb.fit(formulas[row], table, weights=weights[row]))


def test_a_batch_of_codes():
    rng = np.random.default_rng(1)
    gen, block, mask = (
        rng.permuted(np.tile(np.arange(30) % 5, (8, 1)), axis=1),
        rng.integers(0, 6, (8, 30)),
        rng.random((8, 30)) < 0.9,
    )
    y, x = rng.normal(size=(8, 30)) + block / 2, 100 + rng.normal(size=30)
    block[7] = gen[7]
    batch = jb.fit_batch(
        jb.Design.from_codes({"gen": gen}, {"block": block}, mask, covariates={"x": x}), y, coefficients=True
    )
    assert batch.status[7] == jb.Status.NOT_IDENTIFIABLE
    for row in range(7):
        table = pd.DataFrame({"gen": gen[row], "block": block[row], "x": x, "y": y[row]})[mask[row]]
        fit = jb.fit("y ~ gen + x + (1|block)", table, "gen")
        assert_row_equals_fit(batch, row, fit)
    assert batch.coefficient_names == tuple(fit.coef.index)


def test_a_structured_design_with_missing_plots():
    design, traits = jb.Design.from_formula("~ gen + (1|a)", DATA, residual="by(site)"), Y[:3].copy()
    traits[:, 5], traits[2, DATA["site"] == "S1"] = np.nan, np.nan
    batch = jb.fit_batch(design, traits)
    assert_row_equals_fit(batch, 1, jb.fit("y ~ gen + (1|a)", DATA.assign(y=traits[1]), residual="by(site)"))
    assert batch.status[2] == jb.Status.NOT_IDENTIFIABLE


def test_chunks_threads_and_the_second_pass_change_nothing(monkeypatch, capsys):
    whole = jb.fit_batch(DESIGN, Y, chunk_size=512)
    monkeypatch.setattr(running, "FIRST_LIMIT", 3)
    parts = jb.fit_batch(DESIGN, Y, chunk_size=8, progress=True)
    assert whole.converged.all() and (whole.iterations > 3).any()
    assert_array_equal(parts.status, whole.status)
    assert_allclose(parts.params, whole.params, rtol=1e-9, atol=1e-12)
    assert "300/300" in capsys.readouterr().err


def test_every_batched_fit_is_a_local_maximum():
    batch, X = jb.fit_batch(DESIGN, Y, chunk_size=512), oracle.fixed_columns(DATA)
    components = [oracle.same(DATA, "a"), oracle.same(DATA, "b"), np.eye(48)]
    for params, y in zip(batch.params[:100], Y, strict=False):
        score, expected, average = oracle.derivatives(np.tensordot(params, components, 1), components, X, y)
        assert_allclose(np.where(params == 0, np.maximum(score, 0), score), 0, atol=1e-7)
        assert np.linalg.eigvalsh((2 * average - expected)[np.ix_(params > 0, params > 0)]).min() > 0


def test_working_memory_does_not_grow_with_the_batch():
    design = jb.Design.from_formula("~ gen + (1|a)", DATA)
    responses = np.broadcast_to(Y[0].astype(np.float32), (200_000, 48))
    jb.fit_batch(design, responses[:20_000], chunk_size=1024)  # enough rows to compile the same program
    tracemalloc.start()
    batch = jb.fit_batch(design, responses, chunk_size=1024)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.converged.all() and peak < 200_000 * 32 + 4e6


@pytest.mark.parametrize("shift", [0, 1e7])
def test_float32_is_near_float64(shift):
    double = jb.fit_batch(DESIGN, Y[:64] + shift, coefficients=True)
    single = jb.fit_batch(DESIGN, Y[:64] + shift, coefficients=True, precision="float32")
    assert single.params.dtype == np.float32 and single.converged.all()
    assert (np.abs(single.params - double.params).max(1) < 1e-4 * double.params.sum(1)).all()
    assert_allclose(single.coef, double.coef, atol=1e-4, rtol=1e-6)


def test_an_empty_batch():
    assert jb.fit_batch(DESIGN, Y[:0]).variances.shape == (0, 3)


def test_a_device_without_float64_says_so():
    tpu = type("Device", (), {"platform": "tpu"})()
    with pytest.raises(jb.JaxblockError, match=r'no float64\. Pass precision="float32"'):
        place(tpu)


@pytest.mark.parametrize(
    ("designs", "responses", "options", "message"),
    [
        (DESIGN, Y.T, {}, "Transpose it"),
        (DESIGN, Y[0], {}, r"needs \(batch, 48\)"),
        (DESIGN, Y.astype(str), {}, "must hold numbers"),
        ([DESIGN] * 2, Y[:3], {}, "2 designs and 3 responses"),
        ([DESIGN] * 2, [Y[0], Y[1, :40]], {}, "Response 1"),
        ([DESIGN, jb.Design.from_formula("~ (1|b) + (1|a)", DATA)], Y[:2], {}, "same random terms"),
        (FORMULA, Y, {}, "needs a Design"),
        (DESIGN, Y, {"chunk_size": 0}, "chunk_size"),
        (DESIGN, Y, {"method": "yates"}, "reml, ml"),
    ],
)
def test_wrong_arguments(designs, responses, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit_batch(designs, responses, **options)
