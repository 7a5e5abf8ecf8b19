import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
DATA = oracle.unbalanced_trial(18, variances=(1.0, 0.6, 0.0))
Y, DIRECTION = DATA["y"].to_numpy(), np.random.default_rng(0).normal(size=48)


@pytest.mark.parametrize(
    ("random", "options", "status"),
    [("(1|a)", {}, 0), ("(1|a) + (1|b) + (1|c)", {}, 1), ("(1|a)", {"residual": "by(site)"}, 0)],
)
def test_the_gradient_of_a_solution_equals_finite_differences(random, options, status):
    design = jb.Design.from_formula(f"~ gen + x + {random}", DATA, **options)

    def solution(y):
        found = jb.solve(design, y)
        return jax.numpy.append(found.params, found.loglik)

    assert jb.solve(design, Y).status == status
    slopes = oracle.differences(lambda step: solution(Y + step * DIRECTION), [0.0], 1e-4)[0]
    assert_allclose(jax.jit(jax.jacrev(solution))(Y) @ DIRECTION, slopes, rtol=2e-4, atol=1e-12)


def test_second_derivatives_under_vmap():
    design = jb.Design.from_formula("~ gen + x + (1|a)", DATA)

    def variance(step):
        return jb.solve(design, Y + step * DIRECTION).params[0]

    values = jax.vmap(variance)(np.array([-1e-3, 0, 1e-3]))
    assert_allclose(
        jax.jit(jax.vmap(jax.grad(jax.grad(variance))))(np.zeros(2)), np.diff(values, 2)[0] / 1e-6, rtol=1e-3
    )
