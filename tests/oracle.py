"""A naive n × n implementation of the mixed model, which shares no code with the package."""

import itertools

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize


def indicators(data, *names):
    codes = data.groupby(list(names), observed=True).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def same(data, *names):
    matrix = indicators(data, *names)
    return matrix @ matrix.T


def loglik(V, X, y, restricted=True):
    if restricted:
        K = scipy.linalg.null_space(X.T)
        V, y = K.T @ V @ K, K.T @ y
    else:
        y = y - X @ gls(V, X, y)[0]
    root = np.linalg.cholesky(V)
    white = scipy.linalg.solve_triangular(root, y, lower=True)
    return -np.log(root.diagonal()).sum() - (white @ white + len(y) * np.log(2 * np.pi)) / 2


def gls(V, X, y):
    covariance = np.linalg.pinv(X.T @ np.linalg.solve(V, X), hermitian=True, rcond=1e-11)
    return covariance @ X.T @ np.linalg.solve(V, y), covariance


def projector(V, X):
    K = scipy.linalg.null_space(X.T)
    return K @ np.linalg.solve(K.T @ V @ K, K.T)


def derivatives(V, changes, X, y):
    """The score, and the expected and average information: section 10 of Patterson and Thompson."""
    P = projector(V, X)
    score = np.array([y @ P @ G @ P @ y - np.trace(P @ G) for G in changes]) / 2
    expected = np.array([[np.trace(P @ G @ P @ H) for G in changes] for H in changes]) / 2
    average = np.array([[y @ P @ G @ P @ H @ P @ y for G in changes] for H in changes]) / 2
    return score, expected, average


def differences(function, point, step=1e-5):
    """Central differences along each coordinate."""
    point = np.asarray(point, float)
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


def kenward_roger(V, changes, X, L, y):
    """Φ_A, and F with its denominator degrees of freedom, as Kenward and Roger (1997) write them."""
    inverse, (beta, phi), q = np.linalg.inv(V), gls(V, X, y), len(L)
    W, k = np.linalg.inv(derivatives(V, changes, X, y)[1]), range(len(changes))
    P = [-X.T @ inverse @ G @ inverse @ X for G in changes]
    Q = [[X.T @ inverse @ G @ inverse @ H @ inverse @ X for H in changes] for G in changes]
    adjusted = phi + 2 * phi @ sum(W[i, j] * (Q[i][j] - P[i] @ phi @ P[j]) for i in k for j in k) @ phi
    M = [L.T @ np.linalg.solve(L @ phi @ L.T, L) @ phi @ each @ phi for each in P]
    A1 = sum(W[i, j] * np.trace(M[i]) * np.trace(M[j]) for i in k for j in k)
    A2 = sum(W[i, j] * np.trace(M[i] @ M[j]) for i in k for j in k)
    B, g = (A1 + 6 * A2) / (2 * q), ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    mean, variance = 1 / (1 - A2 / q), 2 / q * (1 + c1 * B) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
    df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
    wald = (L @ beta) @ np.linalg.solve(L @ adjusted @ L.T, L @ beta) / q
    return adjusted, wald * df / (mean * (df - 2)), df


def best_components(components, X, y, starts=None):
    """The highest restricted log-likelihood over variances at or above zero, from many starts, and those variances."""
    K = scipy.linalg.null_space(X.T)
    G, u = np.array([K.T @ each @ K for each in components]), K.T @ y
    scale = u @ u / len(u)

    def loss(theta):
        try:
            factor = scipy.linalg.cho_factor(np.tensordot(theta, G, 1))
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(theta))
        inverse = scipy.linalg.cho_solve(factor, np.eye(len(u)))
        w = inverse @ u
        value = np.log(factor[0].diagonal()).sum() + (u @ w / scale + len(u) * np.log(2 * np.pi * scale)) / 2
        return value, ((inverse - np.outer(w, w) / scale) * G).sum((1, 2)) / 2

    if starts is None:
        ratios = np.array([(*each, 1) for each in itertools.product((0.02, 1, 30), repeat=len(G) - 1)])
        starts = ratios / ratios.sum(1, keepdims=True) * scale
    options = {"ftol": 1e-15, "gtol": 1e-9}
    bounds = [(0, None)] * (len(G) - 1) + [(1e-9, None)]
    results = [
        scipy.optimize.minimize(loss, start / scale, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
        for start in starts
    ]
    best = min(results, key=lambda result: result.fun)
    return -best.fun, best.x * scale


def unbalanced_trial(seed, plots=48, variances=(0.8, 0.4, 0.3)):
    """Simulated: six treatments, unequal blocks, two more crossed factors, a covariate, weights and a grid."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"gen": [f"G{i % 6}" for i in rng.permutation(plots)], "x": rng.normal(size=plots)})
    data["y"] = 10 + data["x"] + rng.normal(size=plots) + indicators(data, "gen") @ rng.normal(size=6)
    for name, levels, variance in zip("abc", (8, 6, 5), variances, strict=True):
        codes = np.append(np.arange(levels), rng.choice(levels, plots - levels, p=rng.dirichlet(np.ones(levels))))
        data[name] = [f"{name}{code}" for code in rng.permutation(codes)]
        data["y"] += indicators(data, name) @ rng.normal(0, variance**0.5, levels)
    index = np.arange(plots)
    return data.assign(
        w=rng.uniform(0.5, 2, plots), site=np.where(index < 20, "S1", "S2"), row=index % 5, col=index // 5
    )


def fixed_columns(data):
    """Of `gen + x`, in treatment coding."""
    return np.column_stack([np.ones(len(data)), indicators(data, "gen")[:, 1:], data["x"]])


def ragged_trial(seed):
    """Simulated: 16 to 60 plots, one to three crossed or nested terms, very unequal levels, variances 0 to 100."""
    rng = np.random.default_rng(seed)
    plots, terms = rng.integers(16, 61), "abc"[: 1 + seed % 3]
    data = pd.DataFrame({"gen": rng.permutation(plots) % rng.integers(2, 7), "y": rng.normal(size=plots)})
    for position, term in enumerate(terms):
        levels = rng.integers(3, 10)
        data[term] = rng.choice(levels, plots, p=rng.dirichlet(np.full(levels, rng.choice([0.4, 1, 5]))))
        if position and rng.random() < 0.25:
            data[term] = pd.factorize(2 * data[terms[position - 1]] + data[term] % 2)[0]
        data["y"] += rng.normal(0, rng.choice([0, 0.01, 0.1, 1, 10, 100]) ** 0.5, data[term].max() + 1)[data[term]]
    return data, terms
