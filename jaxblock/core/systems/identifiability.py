"""Whether the error contrasts tell the parameters apart (Patterson and Thompson, sections 6 and 10).

They do when the matrices S Vᵢ S are linearly independent, which is almost surely when their products with a few
random vectors are. So no large matrix is needed.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import Array, Flag, by_row, map_in_batches, positive_or_one
from jaxblock.core.linalg.inverses import independent
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.protocol import PlotSystem

PROBES = 6


def _probes(least_squares: LeastSquares) -> tuple[Array, Array]:
    """Random vectors, and the same made into error contrasts."""
    weights = least_squares.weights
    noise = np.random.default_rng(0).standard_normal((len(weights), PROBES)).astype(weights.dtype)
    return by_row(weights, noise), by_row(weights, least_squares.residuals(noise, passes=1))


def linear_gram(least_squares: LeastSquares, covariance: Covariance) -> tuple[Array, Array]:
    """Inner products of the S Vᵢ S, and the squared sizes of the Vᵢ, for one variance a term or residual section."""
    weights = least_squares.weights
    noise, contrasts = _probes(least_squares)

    def images(vectors: Array) -> list[Array]:
        result = []
        for term in covariance.terms:
            result.append(term.effect.times(term.related_times(term.effect.totals(vectors))))
        return [*result, by_row(1 / positive_or_one(weights), vectors)]

    squares = (by_row(weights, image) * image for image in images(noise))
    sizes = np.array([each.sum() for each in squares])
    projected = least_squares.residuals(np.concatenate(images(contrasts), 1), passes=1)
    flat = by_row(np.sqrt(weights), projected).reshape(len(weights), len(sizes), PROBES)
    return np.einsum("npk,nqk->pq", flat, flat), sizes


def structured_gram(system: PlotSystem) -> tuple[Array, Array]:
    """The same for any model, at a point near its starting values that has no special symmetry."""
    least_squares = system.least_squares
    weights = least_squares.weights
    noise, contrasts = _probes(least_squares)
    parameters = system.model.parameters.values()
    factors = np.random.default_rng(0).uniform(0.8, 1, len(parameters))
    start = np.array([each.start for each in parameters]) * factors
    point = jnp.asarray(np.clip(start, [p.lower for p in parameters], [p.upper for p in parameters]), weights.dtype)
    vectors = jnp.concatenate([contrasts, noise[:, :1]], 1)

    def image(direction: Array) -> tuple[Array, Array]:
        def product(params: Array) -> Array:
            return jax.vmap(system.times, (None, 1), 1)(system.density.values(params), vectors)

        change = jax.jvp(product, (point,), (direction,))[1]
        projected = by_row(jnp.sqrt(weights), least_squares.residuals(change[:, :-1], passes=1))
        return projected.ravel(), PROBES * (weights * change[:, -1] ** 2).sum()

    flat, sizes = map_in_batches(image, jnp.eye(len(point), dtype=point.dtype), system.density.cost.size)
    return flat @ flat.T, sizes


def identifiable(system: PlotSystem, free: Array) -> Flag:
    gram, sizes = structured_gram(system)
    return (independent(gram * (free[:, None] & free), sizes) | ~free).all()
