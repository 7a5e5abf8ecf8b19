"""The GLS estimator of a design, projected on to its treatment contrasts."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from jaxblock.likelihood.backends.canonical import Canonical
from jaxblock.likelihood.backends.contrasts import ContrastEstimator
from jaxblock.likelihood.backends.decomposition import Spectral
from jaxblock.likelihood.backends.dense import Dense
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array, namespace, pytree, rank_tolerance
from jaxblock.linalg.effects import cross

UNCORRELATED = 1e-10


@pytree
class Variances:
    """The diagonal of a `ContrastEstimator`, for contrasts whose estimates are uncorrelated at any variances."""

    own: Array  # (parameters, m)
    shared: Array  # (parameters, error contrasts, m)
    blocks: Canonical | Dense

    def covariance(self, values: Array) -> Array:
        shared = sum(value * component for value, component in zip(values, self.shared, strict=True))
        return values @ self.own - (shared * self.blocks.solve(values, shared)).sum(0)


@pytree
class Projection:
    """m coordinates for the contrasts among the treatments that have a plot.

    They are the v centred effects, with a singular covariance matrix; or v - 1 uncorrelated contrasts.
    """

    rows: Array  # (m, p): the coordinates, from the working coefficients
    estimator: ContrastEstimator | Variances
    from_effects: Array  # (m, v)
    to_effects: Array | None  # (v, m), for uncorrelated contrasts
    observed: Array  # (v,)
    connected: Array  # whether every one of these contrasts can be estimated

    def effects(self, coordinates: Array) -> Array:
        return coordinates if self.to_effects is None else self.to_effects @ coordinates

    def covariance_of_effects(self, covariance: Array) -> Array:
        """(..., v, v), from what the estimator gives."""
        return (
            covariance if self.to_effects is None else (self.to_effects * covariance[..., None, :]) @ self.to_effects.T
        )


def project(model: MixedModel, backend: Spectral, plots: Array) -> Projection:
    """For a model whose first factor is the treatments, given the number of `plots` that each has."""
    xp, least_squares = namespace(backend, plots), backend.least_squares
    gram = cross(least_squares.effects, least_squares.effects, least_squares.weights)
    observed = (plots > 0).astype(gram.dtype)
    centring = xp.diag(observed) - xp.outer(observed, observed) / xp.maximum(observed.sum(), 1)
    # The first treatment has no coefficient: the others are its differences from them.
    rows = centring[:, 1:] @ model.fixed.coefficients(xp.eye(len(gram), dtype=gram.dtype))[1 : len(plots)]
    missed = xp.abs(least_squares.solve(rows.T).T @ gram - rows).max()
    connected = (missed <= rank_tolerance(gram) ** 0.6) & (observed.sum() > 1)
    return Projection(rows, _transformed(backend.estimator(), rows), centring, None, plots > 0, connected)


def _transformed(estimator: ContrastEstimator, rows: Array) -> ContrastEstimator:
    return replace(estimator, own=rows @ estimator.own @ rows.T, shared=estimator.shared @ rows.T)


def diagonalised(projection: Projection) -> Projection:
    """In a basis where Φ is diagonal at all variances, if there is one, as for equal blocks and for lattice squares.

    Two covariance matrices always share a basis. Φ is rational in the variances, so if that basis also serves at
    random other points, it serves everywhere.
    """
    assert isinstance(projection.estimator, ContrastEstimator)
    if not projection.connected:
        return projection
    basis = scipy.linalg.null_space(np.ones((1, len(projection.observed))))
    estimator = _transformed(projection.estimator, basis.T)
    points = np.exp(np.random.default_rng(0).uniform(-2, 1, (5, len(estimator.own))))
    points[0, :-1] = 0
    plain, generic, *others = map(estimator.covariance, points)
    rotation = scipy.linalg.eigh(generic, plain)[1].T
    for covariance in rotation @ np.array(others) @ rotation.T:
        lengths = np.sqrt(covariance.diagonal())
        if np.abs(covariance / lengths / lengths[:, None] - np.eye(len(lengths))).max() > UNCORRELATED:
            return projection
    estimator, from_effects = _transformed(estimator, rotation), rotation @ basis.T
    return replace(
        projection,
        rows=from_effects @ projection.rows,
        estimator=Variances(estimator.own.diagonal(0, 1, 2), estimator.shared, estimator.blocks),
        from_effects=from_effects,
        to_effects=basis @ np.linalg.inv(rotation),
    )
