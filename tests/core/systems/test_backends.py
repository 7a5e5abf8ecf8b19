"""Every algebra against the dense oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.core.linalg.inverses import log_det_and_inverse, log_det_and_solve
from jaxblock.model.design import model_of
from tests import oracle, trials

pytestmark = pytest.mark.usefixtures("x64")
DATA = oracle.unbalanced_trial(1)
X, Y = oracle.fixed_columns(DATA), DATA["y"].to_numpy()


@pytest.mark.parametrize(
    ("terms", "algebra"),
    [("a", "canonical"), ("a", "bordered"), ("abc", "dense"), ("abc", "bordered"), ("ab", "general")],
)
def test_likelihood_score_and_information(terms, algebra):
    formula = "~ gen + x" + "".join(f" + (1 | {term})" for term in terms)
    design = jb.Design.from_formula(formula, DATA, weights="w", algebra=algebra)
    components = [*(oracle.same(DATA, term) for term in terms), np.diag(1 / DATA["w"])]
    params = np.append([0.7, 0.0, 1.9][: len(terms)], 1.3)
    V = np.tensordot(params, components, 1)
    score, expected, average = oracle.derivatives(V, components, X, Y)
    assert design.algebra == algebra
    assert_allclose(jb.reml_loglik(params, design, Y), oracle.loglik(V, X, Y), rtol=1e-12)
    assert_allclose(jb.score(params, design, Y), score, rtol=1e-9)
    assert_allclose(jb.information(params, design, Y, "observed"), 2 * average - expected, rtol=1e-8)
    if algebra in ("canonical", "dense"):
        assert_allclose(jb.information(params, design, Y), expected, rtol=1e-9)
        assert_allclose(jb.information(params, design, Y, "average"), average, rtol=1e-9)


def test_closed_forms_of_patterson_and_thompson():
    """Equations (15) to (21), in γ and σ², from the eigenvalues of SZZ'S."""
    data = trials.cunningham_henderson()
    design, y = jb.Design.from_formula("~ treatment + (1 | block)", data), data["y"].to_numpy(float)
    treatments = oracle.indicators(data, "treatment")
    S = np.eye(18) - treatments @ np.linalg.pinv(treatments)
    roots, vectors = (each[..., -2:] for each in np.linalg.eigh(S @ oracle.same(data, "block") @ S))
    gamma, variance, squares, df = 0.9, 2.1, (y @ vectors) ** 2, 16
    spread = 1 + gamma * roots
    R = y @ S @ y - squares.sum() + (squares / spread).sum()
    B, E = (roots * squares / spread**2).sum(), (roots / spread).sum()
    params, jacobian = np.array([gamma * variance, variance]), np.array([[variance, gamma], [0, 1]])
    score = [-E / 2 + B / (2 * variance), -df / (2 * variance) + R / (2 * variance**2)]
    information = [[(roots**2 / spread**2).sum() / 2, E / (2 * variance)], [E / (2 * variance), df / (2 * variance**2)]]
    assert_allclose(jb.score(params, design, y) @ jacobian, score, rtol=1e-11)
    assert_allclose(jacobian.T @ jb.information(params, design, y) @ jacobian, information, rtol=1e-11)


def test_derivatives_equal_finite_differences():
    design, params = jb.Design.from_formula("~ gen + x + (1|a) + (1|b)", DATA), np.array([0.5, -0.02, 1.1])
    slopes = oracle.differences(lambda each: jb.reml_loglik(each, design, Y), params, 1e-6)
    curvatures = oracle.differences(lambda each: jb.score(each, design, Y), params, 1e-6)
    assert_allclose(jb.score(params, design, Y), slopes, rtol=1e-6)
    assert_allclose(jb.information(params, design, Y, "observed"), -curvatures, rtol=1e-6)
    assert np.isnan(jb.reml_loglik([-5.0, 0.0, 1.0], design, Y))


def lattice_square():
    return jb.layouts.lattice_square(treatments=16, replicates=5, seed=0)


def test_a_balanced_lattice_square_is_fifteen_equal_blocks_of_two():
    design = jb.Design.from_formula("~ treatment + C(rep) + (1|row) + (1|col)", lattice_square())
    blocks = model_of(design).system().blocks
    assert design.algebra == "canonical"
    assert (blocks.counts.tolist(), blocks.components.shape[-1]) == ([15], 2)


@pytest.mark.parametrize("case", ["lattice square", "split plot"])
def test_common_blocks_equal_the_oracle(case):
    if case == "split plot":
        data, fixed, random = trials.oats(), [("Variety", "N")], [("Block",), ("Block", "Variety")]
    else:
        data, fixed, random = lattice_square(), [("treatment",)], [("rep",), ("row",), ("col",)]
    formula = "~ " + ":".join(fixed[0]) + "".join(f" + (1 | {':'.join(term)})" for term in random)
    design, y = jb.Design.from_formula(formula, data), np.random.default_rng(0).normal(size=len(data))
    params = np.array([0.3, 2.0, 0.6, 1.1])[-len(random) - 1 :]
    V = np.tensordot(params, [*(oracle.same(data, *term) for term in random), np.eye(len(y))], 1)
    assert design.algebra == "canonical"
    assert_allclose(
        jb.reml_loglik(params, design, y), oracle.loglik(V, oracle.indicators(data, *fixed[0]), y), rtol=1e-12
    )


@pytest.mark.parametrize("rule", ["inverse", "solve"])
def test_custom_derivative_rules_equal_plain_autodiff(rule):
    root = np.random.default_rng(0).normal(size=(4, 4))

    def hessian(function):
        def scalar(root):
            log_det, solution = function(root @ root.T + np.eye(4) + (rule == "solve") * root / 4, root)[:2]
            return log_det + (solution**2).sum()

        return jax.jit(jax.hessian(scalar))(root)

    plain = hessian(
        lambda m, right: (jnp.linalg.slogdet(m)[1], jnp.linalg.solve(m, right if rule == "solve" else np.eye(4)))
    )
    custom = hessian(log_det_and_solve if rule == "solve" else lambda m, _: log_det_and_inverse(m))
    assert_allclose(custom, plain, atol=1e-12)
