"""The bordered algebra's layout, and the limit on memory."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.systems.equations.plans import buckets
from jaxblock.model.design import model_of
from tests import oracle


def series(genotypes, checks=2):
    """Simulated: a few checks in all 60 environments, and the other genotypes in two."""
    rng = np.random.default_rng(0)
    cells = [(gen, env) for gen in range(genotypes) for env in rng.permutation(60)[: 60 if gen < checks else 2]]
    data = pd.DataFrame(cells * 2, columns=["gen", "env"])
    return data.assign(year=data["env"] % 4, x=rng.normal(size=len(data)), y=rng.normal(size=len(data)))


def elements(design):
    return sum(np.size(leaf) for leaf in jax.tree.leaves(design))


def test_storage_is_linear_in_plots_and_fixed_genotypes_are_absorbed():
    small, large = (jb.Design.from_formula("~ C(gen) + (1|env) + (1|gen:env)", series(size)) for size in (2000, 8000))
    assert large.algebra == "bordered" and len(model_of(large).system().dense_columns) <= 61
    assert elements(large) < 4.1 * elements(small)


def test_small_groups_are_not_padded_to_the_largest():
    design = jb.Design.from_formula("~ C(env) + (1|gen) + (1|gen:env)", series(5000), algebra="bordered")
    assert sorted(bucket.columns.shape for bucket in model_of(design).plan.buckets) == [(2, 61), (4998, 3)]


def test_several_buckets_with_fixed_effects_and_slopes_inside(x64, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_COST", 1.0)
    monkeypatch.setattr(buckets, "MOST_BUCKETS", 2)
    data = series(60, checks=1)
    fit = jb.fit(
        "y ~ C(gen) + (1|env) + (1|gen:year) + (0 + x|gen)",
        data,
        algebra="bordered",
        hold={"env": 0.3, "gen:year": 0.2},
    )
    assert len(model_of(fit.design).plan.buckets) == 2
    slopes = oracle.same(data, "gen") * np.outer(data["x"], data["x"])
    V = np.tensordot(
        fit.variances, [oracle.same(data, "env"), oracle.same(data, "gen", "year"), slopes, np.eye(len(data))], 1
    )
    X = np.column_stack([np.ones(len(data)), oracle.indicators(data, "gen")[:, 1:]])
    beta, covariance = oracle.gls(V, X, data["y"])
    assert fit.loglik == pytest.approx(oracle.loglik(V, X, data["y"]), abs=1e-8)
    assert_allclose(fit.coef, beta, atol=1e-9)
    assert_allclose(fit.vcov, covariance, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ 1 + (1|a) + (1|b)", {"algebra": "bordered"}, "dense block of (order )?[0-9,]+"),
        ("~ 1", {"residual": "exp(col, row)"}, "fields of up to 90,000 plots"),
        ("~ C(a) + C(b)", {}, "The fixed part"),
        ("~ 1 + (1|a) + (1|b)", {"algebra": "dense"}, "Decomposing"),
    ],
)
def test_a_model_past_the_limit_is_refused_before_it_is_built(formula, options, message):
    rng, plots = np.random.default_rng(0), np.arange(90_000)
    data = {
        "a": rng.integers(0, 30_000, 90_000),
        "b": rng.integers(0, 30_000, 90_000),
        "row": plots % 300,
        "col": plots // 300,
    }
    with pytest.raises(jb.JaxblockError, match=f"{message}.* GB.*JAXBLOCK_MEMORY_GB"):
        jb.Design.from_formula(formula, data, **options)


def test_the_limit_can_be_set(monkeypatch):
    monkeypatch.setenv("JAXBLOCK_MEMORY_GB", "0.001")
    with pytest.raises(jb.JaxblockError, match=r"the limit is 0\.001 GB"):
        jb.Design.from_formula("~ 1 + (1|gen) + (1|env)", series(2000))
