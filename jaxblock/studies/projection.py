"""The GLS estimator of a design, projected on to its treatment contrasts."""

from dataclasses import field, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxblock.core.inference.estimability import is_estimable, undetermined_part
from jaxblock.core.linalg.arrays import STATIC, Array, namespace, pytree
from jaxblock.core.systems.choice import is_spectral
from jaxblock.core.systems.protocol import System

UNCORRELATED = 1e-10


@pytree
class Projection:
    """m coordinates for the contrasts among the treatments that have a plot.

    They are the v centred effects, with a singular covariance matrix; or v - 1 uncorrelated contrasts.
    """

    rows: Array  # (m, p): the coordinates, from the working coefficients
    estimator: Any  # of their covariance; None for random treatments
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


@pytree
class Treatments:
    """Where a model has the effects of the treatments."""

    means: Array | None  # (v, p), if they are fixed: each one's mean, up to a constant, from the working coefficients
    terms: tuple[int, ...] = field(metadata=STATIC)  # or else the random terms whose sum they are
    relationships: tuple[Array, ...]  # (v, v) for each of those


def project(treatments: Treatments, system: System, plots: Array) -> Projection:
    """Given the number of `plots` that each treatment has."""
    xp = namespace(system, plots)
    least_squares = system.least_squares
    observed = (plots > 0).astype(least_squares.weights.dtype)
    centring = xp.diag(observed) - xp.outer(observed, observed) / xp.maximum(observed.sum(), 1)
    if treatments.means is None:
        return Projection(centring, None, centring, None, plots > 0, observed.sum() > 1)
    rows = centring @ treatments.means
    connected = is_estimable(undetermined_part(least_squares, rows)).all() & (observed.sum() > 1)
    return Projection(rows, system.estimator(rows), centring, None, plots > 0, connected)


def diagonalised(projection: Projection, system: System, parameters: int) -> Projection:
    """In a basis where Φ is diagonal at all variances, if there is one, as for equal blocks and for lattice squares.

    Two covariance matrices always share a basis. Φ is rational in the variances, so if that basis also serves at
    random other points, it serves everywhere.
    """
    if not (projection.connected and projection.estimator is not None and is_spectral(system)):
        return projection
    basis = scipy.linalg.null_space(np.ones((1, len(projection.observed))))
    estimator = system.estimator(basis.T @ projection.rows)
    points = np.exp(np.random.default_rng(0).uniform(-2, 1, (5, parameters)))
    points[0, :-1] = 0
    plain, generic, *others = map(estimator.covariance, points)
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
        estimator=system.variance_estimator(scipy.sparse.csr_array(rows)),
        from_effects=from_effects,
        to_effects=basis @ np.linalg.inv(rotation),
    )
