"""Each row of a batch with weights of its own, against the dense oracle and the single fit. Data are simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

DATA = oracle.unbalanced_trial(2)
RNG = np.random.default_rng(0)
Y = DATA["y"].to_numpy() + RNG.normal(size=(4, len(DATA)))
W = RNG.uniform(0.2, 5, Y.shape)
W[1, :2] = 0
Y[2, 5] = W[2, 5] = np.nan


@pytest.fixture(scope="module")
def batch():
    design = jb.Design.from_formula("~ gen + x + (1|a)", DATA, weights="w")
    return jb.fit_batch(design, Y, weights=W, means="gen", anova="gen")


def test_each_row_is_at_the_maximum_of_its_own_likelihood(batch):
    X, Z = oracle.fixed_columns(DATA), oracle.indicators(DATA, "a")
    for y, w, params, loglik in zip(Y, W, batch.params, batch.loglik, strict=True):
        kept = w > 0

        def at(params, y=y[kept], w=w[kept], kept=kept):
            return oracle.loglik(params[0] * Z[kept] @ Z[kept].T + np.diag(params[1] / w), X[kept], y)

        assert at(params) == pytest.approx(loglik, abs=1e-8)
        assert all(at(params * factors) < loglik for factors in ([1.01, 1], [0.99, 1], [1, 1.01], [1, 0.99]))


def test_means_and_tests_are_those_of_the_single_fit(batch):
    formula = "y ~ gen + x + (1|a)"
    for row, (y, w) in enumerate(zip(Y, W, strict=True)):
        fit = jb.fit(formula, DATA.assign(y=y, w=w)[w > 0], weights="w")
        assert_allclose(batch.means["gen"].estimate[row], fit.means("gen")["estimate"], rtol=1e-6)
        assert batch.anova["gen"].p_value[row] == pytest.approx(fit.anova().loc["gen", "p_value"], rel=1e-5)


def test_a_binomial_row_has_its_own_trials_and_so_its_own_separation():
    trials = RNG.integers(5, 30, (2, len(DATA)))
    successes = RNG.binomial(trials, 0.4).astype(float)
    is_first = (DATA["gen"] == DATA["gen"].min()).to_numpy()
    successes[1, is_first] = trials[1, is_first]
    design = jb.Design.from_formula("~ gen + (1|a)", DATA, family="binomial")
    batch = jb.fit_batch(design, successes, weights=trials, means="gen")
    fit = jb.fit("cbind(s, n - s) ~ gen + (1|a)", DATA.assign(s=successes[0], n=trials[0]), family="binomial")
    assert batch.loglik[0] == pytest.approx(fit.loglik, abs=1e-6)
    assert np.isinf(batch.means["gen"].estimate).sum() == 1 and batch.means["gen"].estimate[1, 0] == np.inf
    with pytest.raises(jb.JaxblockError, match=r"weights\[0, 0\].*whole number of trials"):
        jb.fit_batch(design, successes, weights=trials + 0.5)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(W[0], "must have its shape"), (W[:2], "and Y has"), (-W, r"weights\[0, 0\] is -"), (W * np.nan, "is nan")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(jb.JaxblockError, match=message):
        jb.fit_batch(jb.Design.from_formula("~ gen + (1|a)", DATA), Y, weights=weights)
