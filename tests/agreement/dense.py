"""A whole analysis by n × n matrices and a general optimiser. It shares no code with the package."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize

from tests import oracle

VARIANCE, FREE, CORRELATION = (0, None), (None, None), (-0.9999, 0.9999)


@dataclass(frozen=True, eq=False)
class Model:
    """One model, as the package is told it and as matrices."""

    formula: str  # without its left side
    data: pd.DataFrame
    bounds: list
    inside: list  # parameters from which a response is drawn, whose estimates are inside their range
    edge: list  # and whose estimates are at a bound
    seeds: tuple[int, int]
    predicted: str  # the random term whose effects are compared
    Z: np.ndarray  # of that term
    G: Callable  # its covariance at given parameters
    rest: Callable  # the covariance of all else
    reported: Callable  # the parameters by the names that users see
    options: dict = field(default_factory=dict)
    covariate: str | None = None
    traits: int = 1
    backends: tuple[str, ...] = ()

    def V(self, theta):
        return self.Z @ self.G(theta) @ self.Z.T + self.rest(theta)

    def draw(self, case):
        theta, seed = (self.inside, self.seeds[0]) if case == "inside" else (self.edge, self.seeds[1])
        V = self.V(np.array(theta, float))
        return 10 + np.linalg.cholesky(V) @ np.random.default_rng(seed).normal(size=len(V))

    def fixed(self, kept):
        """X of the plots that are kept, and the functions of its coefficients that are the means of gen."""
        X = oracle.indicators(self.data, "gen")
        X = np.concatenate([np.kron(X, column[:, None]) for column in np.eye(self.traits)], 1)[kept]
        if self.covariate is None:
            return X, np.eye(X.shape[1])
        x = self.data[self.covariate].to_numpy(float)[kept]
        return np.column_stack([X, x]), np.column_stack([np.eye(X.shape[1]), np.full(X.shape[1], x.mean())])


def _maximum(model, V, K, u):
    def loss(theta):
        try:
            factor = scipy.linalg.cho_factor(K.T @ V(theta) @ K)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(theta))
        inverse = scipy.linalg.cho_solve(factor, np.eye(len(u)))
        w = inverse @ u
        slope = K @ (inverse - np.outer(w, w)) @ K.T
        value = np.log(factor[0].diagonal()).sum() + (u @ w + len(u) * np.log(2 * np.pi)) / 2
        return value, (oracle.differences(V, theta) * slope).sum((1, 2)) / 2

    starts = [np.array(model.inside, float) * each for each in (1, 0.2)] + [np.array(model.edge) + 0.05]
    options = {"ftol": 1e-16, "gtol": 1e-10, "maxiter": 2000, "maxcor": 30}
    results = [
        scipy.optimize.minimize(loss, start, jac=True, bounds=model.bounds, method="L-BFGS-B", options=options)
        for start in starts
    ]
    best = min(results, key=lambda result: result.fun)
    return best.x, -best.fun


def analyse(model, y):
    """The status, parameters, means with Kenward and Roger's errors, and predictions. NaN is a missing plot."""
    kept = ~np.isnan(y)
    (X, L), y, Z = model.fixed(kept), y[kept], model.Z[kept]
    K = scipy.linalg.null_space(X.T)

    def V_of(theta):
        return model.V(theta)[np.ix_(kept, kept)]

    theta, loglik = _maximum(model, V_of, K, K.T @ y)
    V, G = V_of(theta), model.G(theta)
    # What is at a bound counts as known. So does a direction in which V cannot move, as when a correlation is 1.
    free = [
        not any(each is not None and abs(value - each) < 1e-9 for each in pair)
        for value, pair in zip(theta, model.bounds, strict=True)
    ]
    changes = oracle.differences(V_of, theta)[free]
    _, sizes, directions = np.linalg.svd(changes.reshape(len(changes), -1), full_matrices=False)
    changes = directions[sizes > 1e-4 * sizes[0]].reshape(-1, *V.shape)
    adjusted, P = oracle.kenward_roger(V, changes, X, L, y)[0], oracle.projector(V, X)
    return {
        "status": "converged" if len(changes) == len(theta) else "boundary",
        "loglik": loglik,
        "parameters": model.reported(theta),
        "means": L @ oracle.gls(V, X, y)[0],
        "covariance": L @ adjusted @ L.T,
        "errors": np.sqrt((L @ adjusted @ L.T).diagonal()),
        "blups": G @ Z.T @ P @ y,
        "pev": (G - G @ Z.T @ P @ Z @ G).diagonal(),
    }
