"""Small batches of different designs share a program, and give the results of the exact design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle
from tests.runtime.test_compilation import compilations


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_second_design_compiles_nothing_and_agrees_with_the_dense_oracle(holes, method):
    rng = np.random.default_rng(0)
    for treatments in (12, 16):
        book = jb.layouts.alpha(treatments=treatments, block_size=4, replicates=2, seed=1)
        book = book.assign(x=rng.normal(size=len(book)), w=rng.uniform(0.5, 2, len(book)))
        design = jb.Design.from_formula("~ treatment + rep + x + (1|rep:block)", book, weights="w")
        Z = np.eye(treatments // 2)[book.groupby(["rep", "block"], observed=True).ngroup()]
        Y = rng.normal(size=(5, len(book))) + 2 * rng.normal(size=(5, Z.shape[1])) @ Z.T
        Y[:, 3] = np.nan if holes else Y[:, 3]
        with compilations() as compiled:
            batch = jb.fit_batch(design, Y, method=method, coefficients=True)
        X = np.column_stack([np.ones(len(book)), *map(dummies, (book.treatment, book.rep)), book.x])
        for y, (block, residual), coef, errors in zip(Y, batch.params, batch.coef, batch.std_errors, strict=True):
            kept = ~np.isnan(y)
            V = (block * Z @ Z.T + np.diag(residual / book.w))[np.ix_(kept, kept)]
            expected, covariance = oracle.gls(V, X[kept], y[kept])
            assert_allclose(coef, expected, atol=1e-8)
            assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=1e-8)
        one = jb.fit("y ~ treatment + rep + x + (1|rep:block)", book.assign(y=Y[0]), weights="w", method=method)
        assert batch.loglik[0] == pytest.approx(one.loglik, abs=1e-8)
    assert not compiled


def dummies(column):
    return pd.get_dummies(column, drop_first=True).to_numpy(float)
