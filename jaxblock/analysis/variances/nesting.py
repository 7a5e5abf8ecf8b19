"""Whether one covariance model is a special case of another."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.core.linalg.arrays import Matrix, Params
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime.compilation import compiled_briefly

PROBES = 3


@compiled_briefly
def _products(model: MixedModel, params: Params, vectors: Matrix) -> tuple[Matrix, jax.Array]:
    """V times the vectors, and its Jacobian in the parameters."""
    equations = model.plan.on_plots(model)

    def product(params: Params) -> Matrix:
        return jax.vmap(equations.times, (None, 1), 1)(equations.density.values(params), vectors)

    return product(params), jax.jacfwd(product)(jnp.asarray(params))


def is_nested(null: Analysis, full: Analysis) -> bool:
    """Whether the full model can reproduce the null model's covariance at a point with no special symmetry.

    Two matrices are almost surely equal if their products with a few random vectors are, so the nearest is found by
    least squares on those. For REML only the covariance of the error contrasts has to agree.
    """
    if not null.model.covariance.terms and null.model.family is not None:
        return True
    from scipy.optimize import least_squares

    rng = np.random.default_rng(0)
    fixed = full.system.least_squares
    scale = float(full.likelihood.problem.scale)
    present = full.model.present[:, None]

    def contrasts(vectors: np.ndarray) -> np.ndarray:
        flat = vectors.reshape(len(vectors), -1)
        return (fixed.residuals(flat) if full.method == "reml" else present * flat).reshape(vectors.shape)

    probes = fixed.weights[:, None] * contrasts(rng.standard_normal((len(present), PROBES)))

    def products(analysis: Analysis, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with analysis.likelihood.placement.scope():
            value, jacobian = _products(analysis.model, params, probes)
        return contrasts(np.asarray(value, float)).ravel() / scale, contrasts(np.asarray(jacobian, float)) / scale

    target = products(null, _generic_point(null, rng))[0]
    free, units, problem = full.model.free, full.likelihood.units, full.likelihood.problem

    def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        params = full.params.copy()
        params[free] = point * units[free]
        value, jacobian = products(full, params)
        return value - target, jacobian.reshape(len(target), -1)[:, free] * units[free]

    enough = np.finfo(full.likelihood.placement.dtype).eps ** 0.35 * 10 * np.linalg.norm(target)
    bounds = np.asarray(problem.lower, float)[free], np.asarray(problem.upper, float)[free]
    for _ in range(3 if free.any() else 0):  # a structure that is not linear may have other local minima
        start = (_generic_point(full, rng) / units)[free]
        found = least_squares(lambda x: at(x)[0], start, lambda x: at(x)[1], bounds, gtol=1e-14, max_nfev=200)
        if np.linalg.norm(found.fun) <= enough:
            return True
    return not free.any() and bool(np.linalg.norm(at(np.zeros(0))[0]) <= enough)


def _generic_point(analysis: Analysis, rng: np.random.Generator) -> np.ndarray:
    problem = analysis.likelihood.problem
    working = problem.start * rng.uniform(0.6, 1, len(problem.start))
    return np.clip(working, problem.lower, problem.upper) * analysis.likelihood.units
