"""loglik and solve of generalised models under JAX's transformations, and studies of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from scipy import special

import jaxblock as jb
from jaxblock.core.families.log_gamma import stirling_error
from tests import generalised_oracle as oracle
from tests.agreement.test_generalised import CASES, DATA, TRIALS, X

CASE = CASES["binomial"]
GEN, BLOCK = X.argmax(1), CASE.model.Z.argmax(1)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_loglik_and_its_two_derivatives_are_those_of_the_oracle(method, x64):
    design = jb.Design.from_codes({"gen": GEN}, {"a": BLOCK}, weights=TRIALS, family="binomial")
    laplace, point = oracle.Laplace("binomial", "logit", CASE.y, np.c_[np.ones(72), X[:, 1:]], TRIALS), np.full(4, 0.4)

    def want(point):
        return laplace.at_mode(CASE.model.Z * point[0] ** 0.5, [], point[1:] if method == "ml" else None)[0]

    def found(point):
        value, gradient = jax.value_and_grad(jb.loglik)(point, design, CASE.y, method=method)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jit(jax.jacfwd(found, has_aux=True))(point)
    assert_allclose(value, want(point), atol=1e-7)
    for own, other in zip((gradient, hessian), oracle.gradient_and_hessian(want, point, 5e-4), strict=True):
        assert_allclose(own, other, atol=2e-3)


def test_a_gaussian_loglik_is_what_solve_maximises(x64):
    design = jb.Design.from_codes({"gen": GEN}, {"a": BLOCK})
    for method in (None, "ml"):
        solution = jb.solve(design, CASE.y, method=method)
        assert_allclose(jb.loglik(solution.params, design, CASE.y, method=method), solution.loglik)


@pytest.mark.parametrize("method", ["ml", pytest.param("reml", marks=pytest.mark.slow)])
def test_solve_has_implicit_derivatives_and_a_failed_row_spoils_none(method, x64):
    Y, x = np.array([CASE.y, 0 * CASE.y, CASE.y + 0.5]), DATA["x"].to_numpy()

    def total(x, kinship):
        options = {"covariates": {"x": x}, "kinship": {"a": kinship}, "weights": TRIALS}
        design = jb.Design.from_codes(random={"a": BLOCK}, family="binomial", **options)
        found = jax.vmap(lambda y: jb.solve(design, y, method=method))(Y)
        return jnp.where(found.converged, found.params.sum(1) + found.loglik, 0).sum()

    program, rng = jax.jit(jax.value_and_grad(total, (0, 1))), np.random.default_rng(0)
    point, change = (x, np.eye(12)), (rng.normal(size=72), rng.normal(size=(12, 12)))
    up, down = (program(*(a + step * b for a, b in zip(point, change, strict=True)))[0] for step in (1e-3, -1e-3))
    assert_allclose(sum(map(np.vdot, program(*point)[1], change)), (up - down) / 2e-3, rtol=2e-3)


def test_the_error_of_stirlings_formula_and_its_derivatives(x64):
    x, function = np.geomspace(1e-3, 300, 40), stirling_error
    assert_allclose(function(x), special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2, atol=1e-12)
    formulas = (np.log(x) - 0.5 / x, 1 / x + 0.5 / x**2, -1 / x**2 - 1 / x**3, 2 / x**3 + 3 / x**4)
    for order, formula in enumerate(formulas):
        function = jax.grad(function)
        assert_allclose(jax.vmap(function)(x), special.polygamma(order, x) - formula, rtol=1e-8, atol=1e-13)


@pytest.mark.slow
def test_a_study_is_resumed_and_its_default_test_holds_its_size(tmp_path):
    book = jb.layouts.complete_blocks(treatments=4, replicates=6, seed=1).assign(n=30)
    model = {"formula": "~ treatment + (1|rep)", "family": "binomial", "weights": "n", "mean": -0.5, "baseline": "ml"}
    jb.study(book, {"rep": 0.3}, effects=[0, 0.6], replicates=4000, folder=tmp_path, **model)
    result = jb.study(book, {"rep": 0.3}, effects=[0, 0.6], replicates=4000, folder=tmp_path, **model)
    size, power = result.table("f_size")["estimate"], result.table("f_power")["estimate"]
    assert abs(size[0] - 0.05) < 0.012 and size[0] == size[1] == power[0] and 0.7 < power[1] < 0.9
    assert abs(result.table("coverage")["estimate"][1] - 0.95) < 0.01
    with pytest.raises(jb.JaxblockError, match="a different study"):
        jb.study(book, {"rep": 0.3}, effects=[0, 0.6], replicates=4000, folder=tmp_path, **model, link="probit")


@pytest.mark.slow
def test_designs_of_several_sizes_in_one_batch():
    parts = [DATA.assign(y=CASE.y).iloc[:size] for size in (72, 50)]
    parts[1] = parts[1][parts[1]["gen"] != "G2"].assign(y=lambda part: part["y"] * (part["gen"] != "G0"))
    designs = [jb.Design.from_formula(CASE.formula, each, family="binomial") for each in parts]
    batch = jb.fit_batch(designs, [each["y"].to_numpy() for each in parts], means="gen", scale="response")
    first = jb.fit(CASE.formula, parts[0], family="binomial").means("gen", scale="response")
    assert_allclose([each[0] for each in batch.means["gen"][1:3]], first.iloc[:, 1:3].T, rtol=1e-5)
    assert batch.means["gen"].estimate[1, 0] == 0 and np.isnan(batch.means["gen"].estimate[1, 2])


def test_the_error_of_stirlings_formula_keeps_its_digits_in_float32():
    """Every plot of a gamma fit adds the same rounding error to the log-likelihood."""
    x = np.geomspace(0.5, 30, 200).astype(np.float32)
    exact = x.astype(float)
    want = scipy.special.gammaln(exact) - (exact - 0.5) * np.log(exact) + exact - np.log(2 * np.pi) / 2
    np.testing.assert_allclose(stirling_error(jax.numpy.asarray(x)), want, rtol=0, atol=1e-6)
