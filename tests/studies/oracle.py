"""The analysis of one simulated trial with n × n matrices, straight from Kenward and Roger (1997)."""

import itertools

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize
import scipy.stats


def indicators(column):
    return pd.get_dummies(np.asarray(column)).to_numpy(float)


class Trial:
    def __init__(self, book, y, fixed=(), random=()):
        book, self.y = book[~np.isnan(y)], y[~np.isnan(y)]
        self.names = sorted(set(book["treatment"]))
        treatments = indicators(book["treatment"])
        others = np.hstack([np.ones((len(book), 1)), *(indicators(book[name]) for name in fixed)])
        self.basis = scipy.linalg.null_space(np.ones((1, len(self.names))))
        self.X = np.hstack([treatments @ self.basis, scipy.linalg.orth(others)])
        self.connected = np.linalg.matrix_rank(self.X) == self.X.shape[1]
        self.df = len(book) - np.linalg.matrix_rank(self.X)
        self.G = np.array([*(indicators(book[name]) @ indicators(book[name]).T for name in random), np.eye(len(book))])

    def deviance(self, params, restricted=True):
        V = np.tensordot(params, self.G, 1)
        information = self.X.T @ np.linalg.solve(V, self.X)
        residuals = self.y - self.X @ np.linalg.solve(information, self.X.T @ np.linalg.solve(V, self.y))
        log_det = np.linalg.slogdet(V)[1] + restricted * np.linalg.slogdet(information)[1]
        return log_det + residuals @ np.linalg.solve(V, residuals)

    def least_deviance(self, restricted=True):
        bounds = [(0, None)] * (len(self.G) - 1) + [(1e-6, None)]
        return scipy.optimize.minimize(self.deviance, np.ones(len(self.G)), (restricted,), bounds=bounds).fun

    def analysis(self, params, known=False, alpha=0.05):
        X, q, inverse = self.X, len(self.names) - 1, np.linalg.inv(np.tensordot(params, self.G, 1))
        phi = np.linalg.inv(X.T @ inverse @ X)
        beta = (phi @ X.T @ inverse @ self.y)[:q]
        projector, free = inverse - inverse @ X @ phi @ X.T @ inverse, self.G[np.asarray(params) > 0]
        W = np.linalg.inv([[np.trace(projector @ a @ projector @ b) / 2 for a in free] for b in free]) * (not known)
        P = [-X.T @ inverse @ each @ inverse @ X for each in free]
        ij = list(itertools.product(range(len(free)), repeat=2))
        middle = sum(
            W[i, j] * (X.T @ inverse @ free[i] @ inverse @ free[j] @ inverse @ X - P[i] @ phi @ P[j]) for i, j in ij
        )
        adjusted, slopes = (phi + 2 * phi @ middle @ phi)[:q, :q], [(phi @ each @ phi)[:q, :q] for each in P]

        def test(L):
            wald = L @ beta @ np.linalg.solve(L @ adjusted @ L.T, L @ beta) / len(L)
            if known:
                return wald, np.inf, scipy.stats.chi2.sf(wald * len(L), len(L))
            M = [np.linalg.solve(L @ phi[:q, :q] @ L.T, L @ each @ L.T) for each in slopes]
            a1 = sum(W[i, j] * np.trace(M[i]) * np.trace(M[j]) for i, j in ij)
            scale, df = scaling(len(L), a1, sum(W[i, j] * np.trace(M[i] @ M[j]) for i, j in ij))
            return scale * wald, df, scipy.stats.f.sf(scale * wald, len(L), df)

        pairs = itertools.combinations(range(q + 1), 2)
        rejected = {
            (self.names[a], self.names[b]): test(self.basis[[b]] - self.basis[[a]])[2] < alpha for a, b in pairs
        }
        return pd.Series(self.basis @ beta, self.names), test(np.eye(q)), pd.Series(rejected)


def scaling(q, a1, a2):
    if np.isclose(a1, q * a2, rtol=1e-9):  # one stratum, where the formula can be 0/0
        return 1, 2 * q / a2
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean, variance = 1 / (1 - a2 / q), 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    return df / (mean * (df - 2)), df
