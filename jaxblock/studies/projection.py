"""The GLS estimator of a design, projected on to its treatment contrasts."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxblock.inference.estimability import is_estimable, undetermined_part
from jaxblock.likelihood.backends.interface import Backend, Estimator
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import Array, namespace, pytree

UNCORRELATED = 1e-10


@pytree
class Projection:
    """m coordinates for the contrasts among the treatments that have a plot.

    They are the v centred effects, with a singular covariance matrix; or v - 1 uncorrelated contrasts.
    """

    rows: Array  # (m, p): the coordinates, from the working coefficients
    estimator: Estimator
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


def project(model: MixedModel, backend: Backend, plots: Array) -> Projection:
    """For a model whose first factor is the treatments, given the number of `plots` that each has."""
    xp, least_squares = namespace(backend, plots), backend.least_squares
    dtype = least_squares.weights.dtype
    observed = (plots > 0).astype(dtype)
    centring = xp.diag(observed) - xp.outer(observed, observed) / xp.maximum(observed.sum(), 1)
    coefficients = model.fixed.coefficients(xp.eye(len(least_squares.pivots), dtype=dtype))
    # The first treatment has no coefficient: the others are its differences from them.
    rows = centring[:, 1:] @ coefficients[1 : len(plots)]
    connected = is_estimable(undetermined_part(least_squares, rows)).all() & (observed.sum() > 1)
    return Projection(rows, backend.estimator(rows), centring, None, plots > 0, connected)


def diagonalised(projection: Projection, backend: Backend, parameters: int) -> Projection:
    """In a basis where Φ is diagonal at all variances, if there is one, as for equal blocks and for lattice squares.

    Two covariance matrices always share a basis. Φ is rational in the variances, so if that basis also serves at
    random other points, it serves everywhere.
    """
    if not projection.connected:
        return projection
    basis = scipy.linalg.null_space(np.ones((1, len(projection.observed))))
    estimator = backend.estimator(basis.T @ projection.rows)
    points = np.exp(np.random.default_rng(0).uniform(-2, 1, (5, parameters)))
    points[0, :-1] = 0
    plain, generic, *others = map(estimator.on_host, points)
    rotation = scipy.linalg.eigh(generic, plain)[1].T
    for covariance in rotation @ np.array(others) @ rotation.T:
        lengths = np.sqrt(covariance.diagonal())
        if np.abs(covariance / lengths / lengths[:, None] - np.eye(len(lengths))).max() > UNCORRELATED:
            return projection
    from_effects = rotation @ basis.T
    rows = from_effects @ projection.rows
    return replace(
        projection,
        rows=rows,
        estimator=backend.variance_estimator(scipy.sparse.csr_array(rows)),
        from_effects=from_effects,
        to_effects=basis @ np.linalg.inv(rotation),
    )
