import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.moments import methods, shah
from jaxblock.errors import listing
from jaxblock.model.design import model_of
from tests.classical import block_oracle
from tests.classical.block_oracle import from_blocks, residual_projector, with_response
from tests.oracle import differences, fixed_columns, indicators, projector, unbalanced_trial
from tests.trials import cunningham_henderson

FORMULA = "y ~ treatment + (1 | block)"
BIB = with_response(jb.layouts.bib(treatments=7, block_size=3, seed=0), 0)
OWN = ("yates", "cunningham-henderson", "shah")


def crossed(seed):
    data, rng = unbalanced_trial(seed), np.random.default_rng(seed)
    data = data.assign(a=rng.integers(0, 6, 48), b=rng.integers(0, 5, 48), w=rng.uniform(0.5, 2, 48))
    return data.assign(y=data["y"] + rng.normal(0, 2, 6)[data["a"]] + rng.normal(0, 2, 5)[data["b"]])


@pytest.mark.parametrize("seed", range(3))
def test_crossed_terms_with_a_covariate_and_weights(seed):
    data = crossed(seed)
    roots = np.sqrt(data["w"].to_numpy())[:, None]
    X, y = roots * fixed_columns(data), roots[:, 0] * data["y"].to_numpy()
    Zs = [roots * indicators(data, name) for name in "ab"]
    formula = "y ~ gen + x + (1 | a) + (1 | b)"
    expected = np.maximum(block_oracle.yates(X, Zs, y), 0)
    assert_allclose(jb.fit(formula, data, method="yates", weights="w").variances, expected, rtol=1e-9)

    variances = jb.fit(formula, data, method="cunningham-henderson", weights="w").variances.to_numpy()
    parts, S = [*(Z @ Z.T for Z in Zs), np.eye(48)], residual_projector(X)
    P = projector(np.tensordot(variances, parts, 1), X)
    ratios = np.array([y @ P @ G @ S @ y / np.trace(S @ G) for G in parts])
    assert_allclose(ratios[variances > 0], 1, rtol=1e-9)
    assert (ratios[variances == 0] < 1).all()


def test_yates_with_a_kinship_and_with_nested_terms():
    data = crossed(0)
    X, y, Z = fixed_columns(data), data["y"].to_numpy(), indicators(data, "a")
    kinship = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(6), range(6))))
    fit = jb.fit("y ~ gen + x + (1 | a)", data, method="yates", kinship={"a": kinship})
    assert_allclose(fit.variances, block_oracle.yates(X, [Z], y, kinship.to_numpy()), rtol=1e-9)

    # In a balanced hierarchy the estimates are differences of mean squares, whatever the order of the terms.
    data = pd.DataFrame({"a": np.repeat(range(4), 6), "b": np.repeat(range(12), 2)})
    rng = np.random.default_rng(0)
    y = rng.normal(0, 9, (4, 1, 1)) + rng.normal(0, 3, (4, 3, 1)) + rng.normal(size=(4, 3, 2))
    squares = 6 * y.mean((1, 2)).var(ddof=1), 2 * y.mean(2).var(1, ddof=1).mean(), y.var(2, ddof=1).mean()
    found = jb.fit("y ~ (1 | b) + (1 | a)", data.assign(y=y.ravel()), method="yates").variances
    assert_allclose(found, [(squares[1] - squares[2]) / 2, (squares[0] - squares[1]) / 6, squares[2]], rtol=1e-9)


def test_truncation():
    X, Z = indicators(BIB, "treatment"), indicators(BIB, "block")
    error, S = residual_projector(X, Z), residual_projector(X)
    y = error @ BIB["y"].to_numpy()
    between = (S - error) @ BIB["y"].to_numpy()
    y = y + between * np.sqrt(0.7 * (y @ y / 8) / (between @ between / 6))  # F = 0.7
    data, exact = BIB.assign(y=y), block_oracle.yates(X, [Z], y)
    assert exact[0] < 0
    for method in OWN[:2]:  # a symmetric BIB design has one root, so the methods agree
        assert_allclose(jb.fit(FORMULA, data, method=method, negative=True).variances, exact, rtol=1e-9)
    truncated = jb.fit(FORMULA, data, method="yates")
    assert_allclose(truncated.variances, [0, exact[1]], rtol=1e-9)
    assert_allclose(truncated.means("treatment", ddf="asymptotic")["estimate"], X.T @ y / 3, atol=1e-12)
    assert_allclose(jb.fit(FORMULA, data, method="cunningham-henderson").variances, [0, y @ S @ y / 14], rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("method", OWN[:2])
def test_the_units_and_origin_of_the_response_do_not_matter(method, scale):
    plain = jb.fit(FORMULA, BIB, method=method).variances
    assert_allclose(jb.fit(FORMULA, BIB.assign(y=(BIB["y"] + 1e5) * scale), method=method).variances, plain * scale**2)


@pytest.mark.parametrize("method", methods.METHODS)
def test_estimate_maps_over_responses_with_a_traced_design(x64, method):
    design = jb.Design.from_formula(FORMULA, BIB)
    responses = np.stack([with_response(BIB, seed)["y"] for seed in range(3)])
    mapped = jax.jit(jax.vmap(lambda design, y: jb.classical.estimate(design, y, method), (None, 0)))
    for y, found in zip(responses, mapped(design, responses), strict=True):
        assert_allclose(found, jb.recover(BIB.assign(y=y), "y", "treatment", method=method).variances, rtol=1e-9)


def test_missing_plots_reduced_on_the_device(x64):
    design, y = jb.Design.from_formula(FORMULA, BIB), BIB["y"].to_numpy()
    masks = np.ones((3, 21), bool)
    masks[1, 4] = masks[2, 3:] = False

    def estimates(mask):
        model = model_of(design).keeping(mask)
        algebra, masked = model.system(), jnp.where(mask, y, jnp.nan)
        found = [methods.variances(method, model, algebra, masked) for method in OWN]
        return found, shah.shah_effects(model, algebra, masked)

    found, effects = jax.jit(jax.vmap(estimates))(masks)
    for method, variances in zip(OWN[:2], found, strict=False):
        assert_allclose(variances[:2], [jb.fit(FORMULA, BIB[mask], method=method).variances for mask in masks[:2]])
    assert_allclose(effects[0], shah.shah_effects(model_of(design), model_of(design).system(), y))
    assert np.isnan(found[2][1]).all() and np.isnan(effects[1:]).all() and np.isnan(np.array(found)[:, 2]).all()


def test_method_2_is_found_for_every_response_and_has_the_right_gradient(x64):
    data = cunningham_henderson()
    design, rng = jb.Design.from_formula(FORMULA, data), np.random.default_rng(0)
    X, Z = indicators(data, "treatment"), indicators(data, "block")
    responses = rng.normal(size=(2000, 18)) + rng.normal(size=(2000, 3)) @ Z.T * 10 ** rng.uniform(-2, 4, (2000, 1))

    def estimate(y):
        return jb.classical.estimate(design, y, "cunningham-henderson", negative=True)

    variances = np.asarray(jax.vmap(estimate)(responses))
    roots, vectors = np.linalg.eigh(residual_projector(X) @ Z @ Z.T @ residual_projector(X))
    weighted = (responses @ vectors[:, -2:]) ** 2 / (variances[:, 1:] + variances[:, :1] * roots[-2:])
    assert_allclose(weighted @ roots[-2:], roots.sum(), rtol=1e-6)
    y = data["y"].to_numpy(float)
    assert_allclose(jax.jacrev(estimate)(y).T, differences(estimate, y), atol=1e-7)


def test_float32():
    design = jb.Design.from_formula(FORMULA, BIB)
    for method in OWN:
        found = jb.classical.estimate(design, BIB["y"], method)
        assert found.dtype == np.float32
        assert_allclose(found, jb.fit(FORMULA, BIB, method="yates").variances, rtol=1e-4)


def test_a_large_trials_algebra_gives_the_same_estimates():
    design = jb.Design.from_formula(FORMULA, BIB, algebra="bordered")
    for method in ("yates", "shah"):
        found = methods.variances(method, model_of(design), model_of(design).system(), BIB["y"].to_numpy())
        assert_allclose(found, jb.fit(FORMULA, BIB, method="yates").variances, rtol=1e-9)


def test_start_is_minques_prior():
    data = cunningham_henderson()
    reml = jb.fit(FORMULA, data).variances
    assert_allclose(jb.fit(FORMULA, data, method="minque", start=reml).variances, reml, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "fisher"}, "solver="),
        ({"start": [1, 1]}, "start="),
        ({"max_iterations": 5}, "max_iterations="),
        ({"hold": {"residual": 1.0}}, "hold="),
        ({"residual": "by(half)"}, "one variance"),
    ],
)
@pytest.mark.parametrize("method", OWN[:2])
def test_no_option_is_dropped(method, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit(FORMULA, BIB.assign(half=np.arange(21) % 2), method=method, **options)


def test_refusals():
    chain = with_response(from_blocks(["AB", "BC", "CD", "DE", "A", "C"]), 0)
    with pytest.raises(jb.JaxblockError, match="intra-block error"):
        jb.fit(FORMULA, chain, method="yates")
    with pytest.raises(jb.JaxblockError, match="constant"):
        jb.fit(FORMULA, BIB.assign(y=3.0), method="yates")
    with pytest.raises(jb.JaxblockError, match="Did you mean 'yates'"):
        jb.classical.estimate(jb.Design.from_formula(FORMULA, BIB), BIB["y"], "Yates")
    grid = pd.DataFrame([(a, b, (a + b) % 3) for a in range(3) for b in range(3)] * 2, columns=[*"abc"])
    grid = grid.assign(
        d=(grid["a"] * 3 + grid["b"]) // 4, e=(grid["a"] + 2 * grid["b"]) % 3, y=np.sin(np.arange(18) ** 2)
    )
    grid = pd.concat([grid, grid[:1].assign(y=2.0)])
    Zs = {name: indicators(grid, name) for name in "abced"}
    ranks = {name: np.linalg.matrix_rank(np.hstack([Zs[each] for each in Zs if each != name])) for name in Zs}
    empty = [name for name in Zs if ranks[name] == 9]  # the others span all nine cells
    assert "d" in empty and len(empty) > 1
    with pytest.raises(jb.JaxblockError, match=f"No degrees of freedom are left for {listing(map(repr, empty))} once"):
        jb.fit("y ~ (1 | a) + (1 | b) + (1 | c) + (1 | e) + (1 | d)", grid, method="yates")
