"""Where to start, so that the highest of several maxima is found."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.loglik import dimension, log_det_and_factor
from jaxblock.linalg.arrays import Array, namespace
from jaxblock.solvers.bounds import Box, bounded_minimum
from jaxblock.solvers.objective import evaluate
from jaxblock.solvers.problem import Options, Problem

GRID = np.append(0, np.geomspace(0.04, 2500, 19))  # the variance ratio times the mean eigenvalue
LARGE_RATIO = 20.0


def starting_points(problem: Problem, options: Options) -> tuple[Array, Array]:
    """Points (m, size) in the space of the search, and which of them are worth a run."""
    xp = namespace(problem)
    first, terms = problem.start, len(problem.start) - 1
    own = (first[:-1] / first[-1] if options.profiled else first)[None]
    lower, upper = problem.lower[: own.shape[1]], problem.upper[: own.shape[1]]
    if _is_scanned(problem, options):
        points, wanted = _scan(problem, options)
        if not (isinstance(options.solver, str) and options.solver == "auto"):
            points, wanted = jnp.concatenate([own, points]), jnp.append(True, wanted & (wanted.sum() > 1))
        return jnp.clip(points, lower, upper), wanted
    if len(problem.other_starts) and not options.started:
        own = xp.concatenate([own, xp.where(xp.isnan(problem.other_starts), own, problem.other_starts)])
    elif options.multistart and terms and options.components_only:
        corners = _corners(terms).astype(first.dtype)
        others = own * corners if options.profiled else first * np.pad(corners, ((0, 0), (0, 1)), constant_values=1)
        if not options.profiled:
            others = others * (terms + 1) / (1 + corners.sum(1, keepdims=True))
        own = xp.concatenate([own, others])
    elif _shares_a_start(problem, options):
        own = _scoring_step(problem, options, Box(own[0], lower, upper))[None]
    return xp.clip(own, lower, upper), xp.ones(len(own), bool)


def _shares_a_start(problem: Problem, options: Options) -> bool:
    plain = not (options.started or options.negative or options.history)
    return problem.density.cheap_starts and options.profiled and plain


def _scoring_step(problem: Problem, options: Options, box: Box) -> Array:
    """The first step, taken outside the loop: there a batch factorises once, since all of its elements start alike."""
    local = evaluate(problem, box.point, options, exact=True, barrier=0.0)
    target = bounded_minimum(local.gradient, local.expected, box)
    return jnp.where(jnp.isfinite(target).all(), target, box.point)


def _corners(terms: int) -> np.ndarray:
    """Ratios of zero or large: every combination for a few terms; for more, all alike or all but one."""
    if terms <= 4:
        return LARGE_RATIO * np.array(list(itertools.product((0, 1), repeat=terms)))
    few = np.concatenate([np.zeros((1, terms)), np.eye(terms)])
    return LARGE_RATIO * np.concatenate([few, 1 - few])


def _is_scanned(problem: Problem, options: Options) -> bool:
    one_term = options.components_only and len(problem.start) == 2
    return one_term and not options.started and problem.density.mean_eigenvalue() is not None


def _profile_slope(problem: Problem, options: Options, ratio: Array) -> tuple[Array, Array]:
    """Of -ℓ, scaled so that it is linear in the ratio for a balanced design; and the residual variance there."""
    density, count = problem.density, dimension(problem.density, options.restricted)

    def parts(ratio: Array) -> tuple[Array, Array]:
        values = jnp.stack([ratio, jnp.ones_like(ratio)])
        log_det, factor = log_det_and_factor(density, values, options.restricted)
        return log_det, density.quadratic(values, factor, problem.data)

    (_, quadratic), (log_det_slope, quadratic_slope) = jax.jvp(parts, (ratio,), (jnp.ones_like(ratio),))
    return (quadratic + count * quadratic_slope / log_det_slope) / log_det_slope, quadratic / count


def polished(problem: Problem, options: Options, start: Array) -> Array:
    """A start from the scan after two Newton steps on that slope, so that the loop has only to confirm it.

    A fit that records its history gains nothing, and takes those steps in the loop.
    """
    if options.history or not (options.profiled and _is_scanned(problem, options)):
        return start
    ratio = start[0]
    for _ in range(2):
        slope, derivative = jax.jvp(lambda x: _profile_slope(problem, options, x)[0], (ratio,), (jnp.ones_like(ratio),))
        # A long step could leave this maximum for another.
        ratio = jnp.where(jnp.abs(slope) < derivative * ratio / 4, ratio - slope / derivative, ratio)
    return ratio[None]


def _scan(problem: Problem, options: Options) -> tuple[Array, Array]:
    """One term: a start in each interval of a grid where the profile likelihood turns from rising to falling."""
    ratios = GRID.astype(problem.start.dtype) / problem.density.mean_eigenvalue()
    slope, residual = jax.vmap(lambda ratio: _profile_slope(problem, options, ratio))(ratios)
    rising = slope < 0
    turns = jnp.append(True, rising) & jnp.append(~rising, True)
    drop = jnp.where(turns[1:-1], slope[:-1] - slope[1:], 1)
    found = jnp.concatenate([ratios[:1], ratios[:-1] + jnp.diff(ratios) * slope[:-1] / drop, ratios[-1:]])
    if options.profiled:
        return found[:, None], turns
    residual = jnp.append(residual, residual[-1])
    return jnp.stack([found * residual, residual], 1), turns
