"""Naive dense answers, from n × n matrices and nothing in the package."""

import numpy as np
import pandas as pd


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


def incidence(book, block="block"):
    return (dummies(book["treatment"]).T @ dummies(book[block])).astype(int)


def pairs(matrix):
    return np.asarray(matrix)[np.triu_indices(len(matrix), 1)]


def meetings(book, block="block"):
    counts = incidence(book, block)
    return pairs(counts @ counts.T)


def canonical_factors(book, blocks=("block",)):
    x, z = dummies(book["treatment"]), np.hstack([dummies(book[each]) for each in blocks])
    x = x / np.sqrt(x.sum(axis=0))
    return np.linalg.eigvalsh(x.T @ (x - z @ np.linalg.pinv(z, rcond=1e-10) @ x))[1:]


def efficiency_factor(book, blocks=("block",)):
    return 1 / np.mean(1 / canonical_factors(book, blocks))


def difference_variances(book, variances, residual):
    """Generalised least squares, with fixed replicates and the random terms in `variances`."""
    treatments = dummies(book["treatment"])
    x = np.hstack([treatments, dummies(book["rep"])]) if "rep" in book else treatments
    covariance = residual * np.eye(len(book))
    for name, variance in variances.items():
        covariance += variance * dummies(book[name]) @ dummies(book[name]).T
    v = treatments.shape[1]
    inverse = np.linalg.pinv(x.T @ np.linalg.solve(covariance, x), rcond=1e-10)[:v, :v]
    return np.diag(inverse)[:, None] + np.diag(inverse) - 2 * inverse


def assert_regular(book, v, k, r):
    """v treatments on r plots each, in blocks of k that repeat none."""
    counts = incidence(book)
    assert counts.shape == (v, v * r // k)
    assert counts.max() == 1
    assert set(counts.sum(axis=0)) == {k}
    assert set(counts.sum(axis=1)) == {r}


def assert_resolvable(book, v, r):
    np.testing.assert_array_equal(incidence(book, "rep"), np.ones((v, r)))


def from_blocks(blocks):
    return pd.DataFrame(
        [(number, each) for number, block in enumerate(blocks) for each in block], columns=["block", "treatment"]
    )
