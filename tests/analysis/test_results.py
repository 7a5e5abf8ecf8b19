"""Results that must be right, noted or refused; and the limits on memory."""

import copy
import pickle
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle
from tests.trials import oats, shared

DATA = oracle.unbalanced_trial(0)


@pytest.mark.parametrize("mark", ["-", "*", "Unknown", "?", "NA", 0, "000", -9])
def test_a_mark_for_nobody_is_no_ancestor(mark):
    pedigree = pd.DataFrame({"id": ["a", "b", "c"], "sire": [mark, mark, "a"], "dam": [mark, mark, "b"]})
    assert_allclose(jb.pedigree_kinship(pedigree), [[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]])


def test_heritability_is_over_the_levels_that_are_predicted():
    data = shared("kling.augmented")
    data["new"] = 1 * (data.groupby("gen")["gen"].transform("size") == 1)
    data["check"] = data["gen"].where(data["new"] == 0, "new")
    fits = [jb.fit(f"tsw ~ check + {term} + (1|block)", data) for term in ("(1|gen)", "(0 + new|gen)")]
    assert_allclose([fit.heritability("gen") for fit in fits], 0.6666, atol=5e-5)
    for kind in ("piepho", "standard"):
        assert fits[0].heritability("gen", kind) == pytest.approx(fits[1].heritability("gen", kind))


def test_lrt_needs_nested_models():
    data = DATA.assign(y=DATA["y"] * np.where(DATA["site"] == "S1", 1, 6))

    def fit(terms, **options):
        return jb.fit(f"y ~ gen + {terms}", data, **options)

    kinship = pd.DataFrame(0.5 + np.eye(8) - 0.4 * np.eye(8)[::-1], *[[f"a{i}" for i in range(8)]] * 2)
    null = fit("(1|a)")
    others = [
        fit("(1|b)", residual="by(site)"),
        fit("(1|a)", residual="by(site)", kinship={"a": kinship}),
        fit("(0 + x|a)", residual="by(site)"),
    ]
    for other in others:
        assert other.loglik > null.loglik
        with pytest.raises(jb.JaxblockError, match="Neither model"):
            null.lrt(other)
    assert null.lrt(fit("(1|a)", residual="by(site)"))["df"] == 1
    assert null.lrt(fit("(0 + site|a)"))["df"] == 2


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg", "threefry2x32"])
def test_a_replicate_depends_on_its_number_alone(generator):
    design, key = jb.Design.from_formula("~ gen + (1|a)", DATA), jax.random.key(3, impl=generator)
    whole = jb.simulate(key, design, [1.0, 1.0], 7)
    assert_allclose(jb.simulate(key, design, [1.0, 1.0], 3, first=4), whole[4:], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "options", "params"),
    [("(1|a)", {"residual": "ar1(col):ar1(row)"}, [1, 0, 0, 1]), ("(0 + site||a)", {}, [1, 1, 1])],
)
def test_the_gradient_of_simulate_at_equal_eigenvalues(terms, options, params, x64):
    design = jb.Design.from_formula(f"~ gen + {terms}", DATA, **options)
    size = jax.jit(lambda params: (jb.simulate(jax.random.key(0), design, params) ** 2).sum())
    assert_allclose(jax.grad(size)(jnp.array(params, float)), oracle.differences(size, params), rtol=1e-6)


def test_every_program_obeys_the_device_and_the_precision(tmp_path):
    script = f"""
import os
os.environ["XLA_FLAGS"] += " --xla_force_host_platform_device_count=2"
import jax, jaxblock as jb, numpy as np
jax.config.update("jax_dump_ir_to", {str(tmp_path)!r})
data = {{"row": np.arange(30), "y": np.sin(np.arange(30) ** 1.3)}}
with jax.default_device(jax.devices()[0]):
    jb.fit("y ~ 1", data, residual="ar1(row)", precision="float32", device=jax.devices()[1])
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    programs = {path.name: path.read_text() for path in tmp_path.glob("*.mlir")}
    assert any("evaluation" in name for name in programs)
    assert [name for name, text in programs.items() if "xf64>" in text] == []


@pytest.mark.parametrize("decimals", [4, 6])
def test_a_kinship_saved_with_few_decimals(decimals):
    rng = np.random.default_rng(0)
    markers = pd.DataFrame(rng.binomial(2, 0.4, (200, 100)))
    kinship, line = jb.genomic_kinship(markers), np.tile(np.arange(200), 2)
    data = {"line": line, "y": (markers @ rng.normal(0, 0.15, 100)).to_numpy()[line] + rng.normal(size=400)}
    with pytest.warns(jb.JaxblockWarning, match="rounded"):
        fit = jb.fit("y ~ (1|line)", data, kinship={"line": kinship.round(decimals)})
    assert_allclose(fit.variances, jb.fit("y ~ (1|line)", data, kinship={"line": kinship}).variances, rtol=1e-3)
    assert "set to zero" in str(fit)
    with pytest.raises(jb.JaxblockError, match="not a covariance"):
        jb.fit("y ~ (1|line)", data, kinship={"line": (kinship - 0.05 * np.eye(200)).round(decimals)})


def complete_blocks(entries):
    """Simulated: two complete blocks."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"gen": np.tile(np.arange(entries), 2), "block": np.repeat([0, 1], entries)})
    return data.assign(y=rng.normal(size=entries)[data["gen"]] + data["block"] + rng.normal(size=2 * entries))


def test_heritability_of_many_genotypes_needs_no_matrix(monkeypatch):
    monkeypatch.setenv("JAXBLOCK_MEMORY_GB", "0.2")
    fit = jb.fit("y ~ factor(block) + (1|gen)", complete_blocks(14_000))
    genetic, error = fit.variances
    for kind in ("cullis", "piepho", "standard"):
        assert fit.heritability("gen", kind) == pytest.approx(genetic / (genetic + error / 2))


@pytest.mark.parametrize("algebra", ["canonical", "bordered"])
def test_a_summary_of_many_fixed_levels_needs_no_matrix(algebra, monkeypatch):
    monkeypatch.setenv("JAXBLOCK_MEMORY_GB", "0.5")
    data = complete_blocks(50_000)
    fit = jb.fit("y ~ gen + (1|block)", data, factors="gen", algebra=algebra)
    means = fit.means("gen")
    assert_allclose(means["estimate"], data.groupby("gen")["y"].mean(), atol=1e-8)
    assert_allclose(means["std_error"], np.sqrt(fit.variances.sum() / 2), rtol=1e-6)
    assert f"{np.sqrt(fit.variances['residual']):.5g}" in str(fit).split("gen[T.1]")[1].splitlines()[0]
    monkeypatch.delenv("JAXBLOCK_MEMORY_GB")
    with pytest.raises(jb.JaxblockError, match="would need about"):
        fit.anova()


@pytest.mark.parametrize("algebra", ["dense", "bordered", "general"])
def test_errors_without_the_matrix_are_those_with_it(algebra, monkeypatch):
    def tables():
        fit = jb.fit("y ~ gen + site + x + (1|a) + (1|gen:site)", DATA, algebra=algebra)
        return [fit.means("gen"), fit.pairs("site")]

    expected = tables()
    monkeypatch.setattr("jaxblock.analysis.fitted.analysis.FEW_COLUMNS", 0)
    for table, whole in zip(tables(), expected, strict=True):
        pd.testing.assert_frame_equal(table, whole, rtol=1e-7)


def test_memory_is_checked_before_it_is_taken(monkeypatch):
    fit = jb.fit("y ~ gen + (1|block)", complete_blocks(1000), factors="gen")
    pedigree = {"id": np.arange(1, 3501), "sire": np.arange(3500) // 2, "dam": np.arange(3500) // 3}
    markers = pd.DataFrame(np.random.default_rng(0).integers(0, 3, (6000, 20)))
    monkeypatch.setenv("JAXBLOCK_MEMORY_GB", "0.1")
    for job in (lambda: jb.pedigree_kinship(pedigree), lambda: jb.genomic_kinship(markers), lambda: fit.pairs("gen")):
        tracemalloc.start()
        with pytest.raises(jb.JaxblockError, match="would need about"):
            job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1e8


@pytest.mark.parametrize("travel", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_results_travel_between_processes(travel):
    y = DATA["y"].to_numpy()
    for formula, options in [
        ("y ~ gen + poly(x, 2) + ns(w, 2) + (1|a)", {"solver": optax.adam(0.05)}),
        ("y ~ C(gen, contr.sum) + (x|a)", {"residual": "by(site)"}),
    ]:
        fit = jb.fit(formula, DATA, **options)
        means, design = fit.means("gen"), travel(fit.design)
        pd.testing.assert_frame_equal(travel(fit).means("gen"), means)
        pd.testing.assert_series_equal(travel(fit).predict(DATA), fit.predict(DATA))
        assert design.coefficient_names == fit.design.coefficient_names
        assert jb.reml_loglik(fit.params, design, y) == jb.reml_loglik(fit.params, fit.design, y)
    recovery = jb.recover(DATA, "y", "gen", "a")
    assert str(travel(recovery)) == str(recovery)
    batch = jb.fit_batch(recovery.fit.design, y[None])
    pd.testing.assert_frame_equal(travel(batch).to_frame(), batch.to_frame())


def test_strict_settings_of_jax():
    def results():
        fit = jb.fit("y ~ gen + (1|a) + (1|b)", DATA)
        y, design = DATA["y"].to_numpy(), fit.design
        draws = jb.simulate(jax.random.key(0), design, fit.params, 2, mean=y)
        slope = jax.grad(lambda y: jb.gls(jb.solve(design, y).params, design, y).coef[1])(jnp.asarray(y))
        return np.concatenate([fit.means("gen")["df"], fit.components["std_error"], draws[1], slope])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = results()
    assert_allclose(found, results(), rtol=1e-4, atol=1e-5)


def test_messages_are_in_the_users_terms():
    fit = jb.fit("y ~ row + (1|a)", DATA, factors="row")
    with pytest.raises(jb.JaxblockError, match="row = 9 was not in the trial"):
        fit.predict(DATA.assign(row=9))
    apart = DATA.assign(a=DATA["a"] + DATA["site"])
    with pytest.raises(jb.JaxblockError, match=r"cor\(a\)\[S1,S2\]"):
        jb.fit("y ~ gen + (0 + site|a)", apart)
    with pytest.raises(jb.JaxblockError, match=r"refit with factors=\['x'\]") as caught:
        jb.fit("y ~ x + (1|a)", DATA).means("x")
    assert pickle.loads(pickle.dumps(caught.value)).options == (("factors", "['x']"),)


def test_a_variance_of_zero_is_noted_and_can_be_treated_as_pbkrtest_does():
    data = oats()
    plots = data.groupby(["Block", "Variety"])["yield"].transform("mean")
    additive = sum(data.groupby(each)["yield"].transform("mean") for each in ("Block", "Variety")) - plots.mean()
    data["yield"] = data["yield"] - 0.9 * (plots - additive)
    fit = jb.fit("yield ~ Variety * N + (1|Block/Variety)", data, factors="N")
    assert fit.variances["Block:Variety"] == 0
    pooled, strata = fit.anova(), fit.anova("pbkrtest")
    assert_allclose(pooled["den_df"], 55)
    assert_allclose(strata["den_df"], [10, 45, 45])  # those of the split plot's strata
    assert pooled["note"]["Variety"].endswith("pbkrtest are 10") and "note" not in strata
    assert fit.pairs("Variety")["note"].str.contains("Block:Variety is at its bound").all()


def test_a_covariate_of_0_and_1_is_noted_and_can_be_averaged_over():
    data = DATA.assign(sown=1.0 * (DATA["site"] == "S1"))
    fit = jb.fit("y ~ gen + sown + (1|a)", data)
    assert fit.means("gen")["note"].str.startswith("sown is held at its mean, 0.4167").all()
    as_factor = jb.fit("y ~ gen + site + (1|a)", data).means("gen")
    pd.testing.assert_frame_equal(fit.means("gen", at={"sown": [0, 1]}), as_factor, rtol=1e-6)


def test_type_three_above_unequal_nests_compares_equally_weighted_means():
    data = DATA.assign(family=DATA["gen"].map(dict(zip(sorted(set(DATA["gen"])), "ABBCCC", strict=True))))
    fit = jb.fit("y ~ family / gen + (1|a)", data)
    weights = [[1, -1 / 2, -1 / 2, 0, 0, 0], [1, 0, 0, -1 / 3, -1 / 3, -1 / 3]]
    expected = jb.fit("y ~ gen + (1|a)", data).contrast("gen", weights, joint=True)
    assert fit.anova()["F"]["family"] == pytest.approx(expected["F"][0])
