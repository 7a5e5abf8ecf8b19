"""Every system, factorised with new weights, against the n × n oracle; and the closure of the dense rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.systems.direct.factorisation import factorise
from jaxblock.model.design import model_of
from tests import oracle

DATA = oracle.unbalanced_trial(2)
X, Y, Z = oracle.fixed_columns(DATA), DATA["y"].to_numpy(), oracle.indicators(DATA, "a")
ROW_LAGS, COL_LAGS = (np.abs(np.subtract.outer(*[DATA[name].to_numpy()] * 2)) for name in ("row", "col"))


@pytest.mark.parametrize(
    ("algebra", "residual"),
    [*((each, None) for each in ("canonical", "dense", "bordered", "general", "sparse")), (None, "ar1(row):ar1(col)")],
)
def test_weights_are_an_argument_of_the_factorisation(algebra, residual, x64):
    design = jb.Design.from_formula("~ gen + x + (1|a)", DATA, weights="w", residual=residual, algebra=algebra)
    weights, system = np.random.default_rng(0).uniform(0.2, 5, 48), model_of(design).system()
    scales = (weights * DATA["w"].to_numpy()) ** -0.5
    R = 1.3 * (0.4**ROW_LAGS * 0.2**COL_LAGS if residual else np.eye(48)) * np.outer(scales, scales)
    V = 0.7 * Z @ Z.T + R
    P, (coef, covariance) = oracle.projector(V, X), oracle.gls(V, X, Y)

    factored = system.factorise(np.array([0.7, 0.4, 0.2, 1.3] if residual else [0.7, 1.3]), weights)
    estimates, projected = factored.effects(Y)
    to_user = model_of(design).fixed.coefficients
    assert -(factored.log_det + Y @ factored.project(Y) + 41 * np.log(2 * np.pi)) / 2 == pytest.approx(
        oracle.loglik(V, X, Y)
    )
    assert_allclose(to_user(estimates), coef, atol=1e-10)
    assert_allclose(projected, Z.T @ P @ Y, atol=1e-10)
    assert_allclose(to_user(to_user(factored.covariance()).T), covariance, atol=1e-10)
    assert_allclose(factored.term_precision(0, full=True), Z.T @ P @ Z, atol=1e-10)
    assert_allclose(factored.term_precision(0, full=False).ravel(), np.diag(Z.T @ P @ Z), atol=1e-10)
    assert_allclose(factored.precision_diagonal(), P.diagonal(), atol=1e-10)
    assert_allclose(factored.residual_variances(), np.diag(R @ P @ R), atol=1e-10)


def test_the_dense_rule_gives_the_third_derivatives_of_plain_autodiff(x64):
    rng = np.random.default_rng(0)
    roots, columns = rng.normal(size=(3, 2, 5, 8)), rng.normal(size=(2, 2, 5, 3))

    def inputs(t):
        root = roots[0] + t[0] * roots[1] + jnp.sin(t[1]) * roots[2]
        return root @ root.mT, columns[0] + t[0] * t[1] * columns[1]

    def by_rule(t):
        return jnp.concatenate([each.ravel() for each in factorise(*inputs(t), jnp.zeros(3))[:5]])

    def plain(t):
        V, fixed = inputs(t)
        inverse = jnp.linalg.inv(V)
        gram = (fixed.mT @ inverse @ fixed).sum(0)
        log_dets = jnp.linalg.slogdet(V)[1].sum(), jnp.linalg.slogdet(gram)[1]
        return jnp.concatenate([each.ravel() for each in (*log_dets, inverse, inverse @ fixed, jnp.linalg.inv(gram))])

    third = [jax.jit(jax.jacfwd(jax.jacfwd(jax.jacrev(each))))(np.array([0.3, 0.2])) for each in (by_rule, plain)]
    assert_allclose(*third, rtol=1e-8, atol=1e-8)
