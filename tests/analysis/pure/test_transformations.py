"""The pure functions under JAX's transformations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

DATA = oracle.unbalanced_trial(2)
Y, PARAMS = DATA["y"].to_numpy(), np.array([0.6, 0.3, 1.2])
FORMULA = "~ gen + x + (1|a) + (1|b)"


@pytest.mark.parametrize("algebra", ["dense", "bordered"])
def test_grad_and_hessian_under_jit(x64, algebra):
    design = jb.Design.from_formula(FORMULA, DATA, algebra=algebra)
    components = [oracle.same(DATA, "a"), oracle.same(DATA, "b"), np.eye(len(Y))]
    V, X = np.tensordot(PARAMS, components, 1), oracle.fixed_columns(DATA)
    _, expected, average = oracle.derivatives(V, components, X, Y)
    assert_allclose(jax.jit(jax.hessian(jb.reml_loglik))(PARAMS, design, Y), expected - 2 * average, rtol=1e-8)
    assert_allclose(jax.jit(jax.grad(jb.reml_loglik, 2))(PARAMS, design, Y), -oracle.projector(V, X) @ Y, atol=1e-10)


def test_nested_vmap_over_parameters_responses_and_designs(x64):
    tables = [DATA, DATA.iloc[:40]]
    designs = jb.stack([jb.Design.from_formula(FORMULA, table) for table in tables])
    responses, points = Y + np.random.default_rng(0).normal(size=(3, len(Y))), np.stack([PARAMS, 2 * PARAMS[::-1]])
    mapped = jax.vmap(jax.vmap(jax.vmap(jb.reml_loglik, (0, None, None)), (None, None, 0)), (None, 0, None))
    found = jax.jit(mapped)(points, designs, responses)
    for index in np.ndindex(found.shape):
        table, y, params = tables[index[0]], responses[index[1]], points[index[2]]
        V = np.tensordot(params, [oracle.same(table, "a"), oracle.same(table, "b"), np.eye(len(table))], 1)
        assert_allclose(found[index], oracle.loglik(V, oracle.fixed_columns(table), y[: len(table)]), rtol=1e-11)


def test_a_design_can_be_made_from_traced_codes(x64):
    gen, block = (DATA[name].astype("category").cat.codes.to_numpy() for name in ("gen", "a"))

    @jax.jit
    def loglik(block, x):
        design = jb.Design.from_codes({"gen": gen}, {"a": block}, covariates={"x": x}, levels={"a": 8})
        return jb.reml_loglik(PARAMS[1:], design, Y)

    V = 0.3 * oracle.same(DATA, "a") + 1.2 * np.eye(len(Y))
    assert_allclose(loglik(block, DATA["x"].to_numpy()), oracle.loglik(V, oracle.fixed_columns(DATA), Y), rtol=1e-11)
    with pytest.raises(jb.JaxblockError, match="levels="):
        jax.jit(lambda codes: jb.Design.from_codes(random={"a": codes}))(block)


def test_the_pure_layer_follows_jax_precision():
    design = jb.Design.from_formula(FORMULA, DATA)
    single = jb.reml_loglik(PARAMS, design, Y + 1000)
    with jax.enable_x64():
        double = jb.reml_loglik(dict(zip(design.parameter_names, PARAMS, strict=True)), design, Y)
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert_allclose(single, np.asarray(double), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: jb.reml_loglik([1.0, 1.0], design, Y), "a, b, residual"),
        (lambda design: jb.score(PARAMS, design, Y[:-1]), "one value for each row"),
        (lambda design: jb.information(PARAMS, design, Y, "fisher"), "kind of information"),
        (lambda design: jb.solve(FORMULA, Y), "Design is needed"),
        (lambda design: jb.solve(jb.stack([design, design]), Y), "batch of designs"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(jb.JaxblockError, match=message):
        call(jb.Design.from_formula(FORMULA, DATA))
