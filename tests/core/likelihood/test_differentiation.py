"""Derivatives in a design's own numbers agree with central differences, on every backend."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
DATA = oracle.unbalanced_trial(1)
CODES = {name: pd.factorize(DATA[name], sort=True)[0] for name in ("gen", "a", "b")}
RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(8, 12))
INPUTS = {
    "params": np.array([0.7, 0.4, 1.1]),
    "y": DATA["y"].to_numpy(),
    "weights": DATA["w"].to_numpy(),
    "x": DATA["x"].to_numpy(),
    "kinship": ROOT @ ROOT.T / 12,
    "held": np.array(0.3),
}


def outputs(inputs, algebra, codes=CODES, terms=("a", "b")):
    design = jb.Design.from_codes(
        {"gen": codes["gen"]},
        {name: codes[name] for name in terms},
        covariates={"x": inputs["x"]},
        weights=inputs["weights"],
        kinship={"a": inputs["kinship"]},
        hold={"b": inputs["held"]} if "b" in terms else None,
        levels={"gen": int(CODES["gen"].max()) + 1} | ({"b": 6} if "b" in terms else {}),
        algebra=algebra,
    )
    params, y = inputs["params"][-len(terms) - 1 :], inputs["y"]
    solution = jb.solve(design, y)
    return jb.reml_loglik(params, design, y), jb.gls(params, design, y), solution.params, solution.loglik


def assert_derivatives(function, inputs, reverse=False, rtol=2e-6):
    """Along one random direction in each input, for every output; and if `reverse`, for a sum of them in that mode."""
    raveled = jax.jit(lambda inputs: jax.flatten_util.ravel_pytree(function(inputs))[0])
    with_change = jax.jit(lambda point, change: jax.jvp(raveled, (point,), (change,)))  # one program gives both

    def flat(point):
        return with_change(jax.tree.map(np.asarray, point), inputs)[0]

    weights = np.random.default_rng(1).normal(size=len(flat(inputs)))
    gradient = jax.jit(jax.grad(lambda inputs: raveled(inputs) @ weights))(inputs) if reverse else None
    for name, value in inputs.items():
        direction = np.random.default_rng(2).normal(size=value.shape)
        if name == "kinship":
            direction = value @ direction @ value  # stays within the positive semidefinite matrices
        ahead, behind = (flat(inputs | {name: value + step * direction}) for step in (1e-5, -1e-5))
        expected = np.asarray(ahead - behind) / 2e-5
        change = {key: direction if key == name else np.zeros_like(each) for key, each in inputs.items()}
        assert np.abs(expected).max() > 1e-3, name
        forward = with_change(inputs, jax.tree.map(np.asarray, change))[1]
        assert_allclose(forward, expected, rtol=rtol, atol=rtol * np.abs(expected).max(), err_msg=name)
        assert not reverse or np.vdot(gradient[name], direction) == pytest.approx(expected @ weights, rel=10 * rtol), (
            name
        )


@pytest.mark.parametrize(
    "algebra",
    ["dense", pytest.param("bordered", marks=pytest.mark.slow), pytest.param("general", marks=pytest.mark.slow)],
)
def test_every_output_in_every_input(algebra):
    assert_derivatives(lambda inputs: outputs(inputs, algebra), INPUTS, reverse=algebra == "dense")


def test_a_balanced_design_with_equal_eigenvalues_and_traced_codes():
    rows = np.arange(48)
    inputs = {name: INPUTS[name] for name in ("params", "y", "x")} | {"weights": np.ones(48), "kinship": np.eye(8)}
    inputs["y"] = inputs["y"] + 2 * np.sin(rows // 6)

    def function(inputs):
        traced = jax.lax.optimization_barrier({"gen": jnp.asarray(rows % 6), "a": jnp.asarray(rows // 6)})
        return outputs(inputs, "canonical", traced, ("a",))

    assert_derivatives(function, inputs)


def test_values_are_those_of_the_dense_oracle():
    loglik, effects, _, _ = jax.jit(outputs, static_argnums=1)(INPUTS, None)
    Z, X, y = oracle.indicators(DATA, "a"), oracle.fixed_columns(DATA), INPUTS["y"]
    V = 0.7 * Z @ INPUTS["kinship"] @ Z.T + 0.4 * oracle.same(DATA, "b") + np.diag(1.1 / INPUTS["weights"])
    assert loglik == pytest.approx(oracle.loglik(V, X, y))
    assert_allclose(effects.coef, oracle.gls(V, X, y)[0])
    assert_allclose(effects.vcov, oracle.gls(V, X, y)[1], atol=1e-12)
    assert_allclose(effects.blups["a"], 0.7 * INPUTS["kinship"] @ Z.T @ oracle.projector(V, X) @ y)


@pytest.mark.slow
def test_at_a_variance_of_zero():
    def function(inputs):
        design = jb.Design.from_codes({"gen": CODES["gen"]}, {"a": CODES["a"]}, weights=inputs["weights"])
        solution = jb.solve(design, inputs["y"])
        return solution.params, jb.gls(solution.params, design, inputs["y"]), jb.score(solution.params, design, y)

    y = DATA["x"].to_numpy() - DATA.groupby("a")["x"].transform("mean").to_numpy()
    inputs = {"y": y, "weights": 1 + INPUTS["weights"] / 10}
    assert function(inputs)[0][0] == 0
    assert_derivatives(function, inputs)


def test_at_a_residual_variance_of_zero_with_a_singular_kinship():
    markers = RNG.normal(size=(12, 30))
    y = np.random.default_rng(3).normal(size=12)

    def function(inputs):
        centred = (markers - markers.mean(0)) * inputs["scales"]
        design = jb.Design.from_codes(random={"line": np.arange(12)}, kinship={"line": centred @ centred.T})
        return jb.reml_loglik([0.05, 0.0], design, y), jb.gls([0.05, 0.0], design, y)

    assert_derivatives(function, {"scales": np.ones(30)})


def test_a_mixed_derivative_and_vmap():
    def loglik(params, weights):
        design = jb.Design.from_codes({"gen": CODES["gen"]}, {"a": CODES["a"]}, weights=weights)
        return jb.reml_loglik(params, design, INPUTS["y"])

    params, weights = INPUTS["params"][1:], INPUTS["weights"]
    found = jax.jit(jax.vmap(jax.jacrev(jax.grad(loglik), 1), (None, 0)))(params, np.stack([weights, 2 * weights]))
    score = jax.jit(jax.grad(loglik))
    assert_allclose(found[0].T, oracle.differences(lambda each: score(params, each), weights), atol=1e-7)


def test_a_derivative_that_does_not_exist_is_never_a_silent_zero():
    def in_weights(weights):
        return jb.reml_loglik([1.0, 1.0], jb.Design.from_codes(random={"a": CODES["a"]}, weights=weights), INPUTS["y"])

    def in_covariate(x):
        design = jb.Design.from_codes(random={"a": CODES["a"]}, covariates={"x": x})
        return jb.reml_loglik([1.0, 1.0], design, INPUTS["y"])

    weights = jnp.ones(48).at[3].set(0)
    for function, point, message in ((in_weights, weights, "weight is zero"), (in_covariate, jnp.ones(48), "aliased")):
        with pytest.raises(jb.JaxblockError, match=message):
            jax.grad(function)(point)
        assert np.isnan(jax.jit(jax.grad(function))(point)[3])
    assert jax.jit(in_weights)(weights) == pytest.approx(in_weights(np.asarray(weights)))
    assert np.isnan(jax.jit(in_weights)(weights.at[3].set(-1)))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1|a) + (1|b)", {"weights": "w"}),
        ("(w|a)", {}),
        pytest.param("(1|a)", {"residual": "ar1(col):ar1(row)"}, marks=pytest.mark.slow),
    ],
)
def test_one_parameter_vector_serves_the_fit_and_the_pure_functions(terms, options):
    data = DATA.assign(y=DATA["y"] + 2 * DATA["w"] * np.sin(3 * CODES["a"]))
    fit, y = jb.fit(f"y ~ gen + x + {terms}", data, **options), data["y"].to_numpy()
    assert jb.reml_loglik(fit.params, fit.design, y) == pytest.approx(fit.loglik, abs=1e-9)
    assert_allclose(jb.solve(fit.design, y).params, fit.params, rtol=1e-5, atol=1e-8)
    effects = jb.gls(fit.params, fit.design, y)
    assert_allclose(effects.coef, fit.coef)
    assert_allclose(effects.vcov, fit.vcov, atol=1e-10)
    name = next(iter(effects.blups))
    assert_allclose(effects.blups[name].ravel(), fit.blups(name)["estimate"], atol=1e-9)


def test_fit_simulate_draws_round_the_fixed_effects():
    fit = jb.fit("y ~ gen + x + (1|a)", DATA.assign(y=DATA["y"].where(DATA.index != 5)))
    draws = fit.simulate(20_000, seed=2)
    assert draws.shape == (20_000, 48) and np.isnan(draws[:, 5]).all()
    assert_allclose(draws[:3], fit.simulate(3, seed=2))
    assert_allclose(draws.mean(0), fit.predict(random=False), atol=0.05)
    V = fit.params[0] * oracle.same(DATA, "a") + fit.params[1] * np.eye(48)
    assert_allclose(np.cov(draws[:, 6:].T), V[6:, 6:], atol=0.05 * V.max())
