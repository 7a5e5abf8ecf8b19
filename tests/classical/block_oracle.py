"""Dense n × n versions of the classical analyses, and simulated trials for them."""

import numpy as np
import pandas as pd

from tests.oracle import indicators


def residual_projector(*matrices):
    columns = np.column_stack(matrices)
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns, rcond=1e-10)


def yates(X, Zs, y, kinship=None):
    """Each term eliminating all the others."""
    error = residual_projector(X, *Zs)
    forms = [residual_projector(X, *Zs[:p], *Zs[p + 1 :]) - error for p in range(len(Zs))] + [error]
    parts = [Z @ (Z.T if kinship is None else kinship @ Z.T) for Z in Zs] + [np.eye(len(y))]
    return np.linalg.solve([[np.trace(A @ G) for G in parts] for A in forms], [y @ A @ y for A in forms])


def with_response(layout, seed, sd=1.5):
    """Simulated: treatment, replicate and block effects, and errors of unit variance."""
    rng, nest = np.random.default_rng(seed), ["rep"] if "rep" in layout else []
    factors = [["treatment"], *([nest] if nest else [])]
    factors += [[*nest, name] for name in ("block", "row", "col") if name in layout]
    effects = [(Z := indicators(layout, *names)) @ rng.normal(0, sd, Z.shape[1]) for names in factors]
    return layout.assign(y=10 + sum(effects) + rng.normal(size=len(layout)))


def from_blocks(blocks):
    rows = [(number, treatment) for number, block in enumerate(blocks) for treatment in block]
    return pd.DataFrame(rows, columns=["block", "treatment"])


def differences(values):
    return np.subtract.outer(np.asarray(values), np.asarray(values))


def difference_variances(covariance):
    return np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
