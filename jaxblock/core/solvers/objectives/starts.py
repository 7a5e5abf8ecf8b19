"""Where to start, so that the highest of several maxima is found."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Matrix, Scalar, Vector
from jaxblock.core.solvers.bounds import Box, bounded_minimum
from jaxblock.core.solvers.objectives.gaussian_likelihood import GaussianLikelihood
from jaxblock.core.solvers.search import Starts

GRID = np.append(0, np.geomspace(0.04, 2500, 19))  # the variance ratio times the mean eigenvalue
LARGE_RATIO = 20.0


def starts_for(objective: GaussianLikelihood) -> Starts:
    """Points in the space of the search."""
    problem, options, xp = objective.problem, objective.options, objective.evaluator.xp
    first = problem.start
    terms = len(problem.start) - 1
    lower, upper, _ = objective.bounds
    own = (first[:-1] / first[-1] if options.profiled else first)[None]
    # A batch gains by every step that it can take outside its loop. Python gains nothing.
    saves_steps = (
        xp is jnp and options.unrolled and options.profiled and objective.cheap_hessian and not options.started
    )
    if problem.mean_eigenvalue is not None and not options.started:
        points, wanted = _scan(objective, problem.mean_eigenvalue)
        if not options.solver.is_automatic:
            points = xp.concatenate([own, points])
            wanted = xp.append(True, wanted & (wanted.sum() > 1))
        refine = functools.partial(_refined, objective) if saves_steps else None
        return Starts(xp.clip(points, lower, upper), wanted & (problem.fault == 0), refine)
    if len(problem.other_starts) and not options.started:
        own = xp.concatenate([own, xp.where(xp.isnan(problem.other_starts), own, problem.other_starts)])
    elif options.multistart and terms and options.components_only:
        corners = _corners(terms).astype(first.dtype)
        others = own * corners if options.profiled else first * np.pad(corners, ((0, 0), (0, 1)), constant_values=1)
        if not options.profiled:
            others = others * (terms + 1) / (1 + corners.sum(1, keepdims=True))
        own = xp.concatenate([own, others])
    elif saves_steps and not (options.negative or objective.is_costly):
        own = _scoring_step(objective, Box(own[0], lower, upper))[None]
    return Starts(xp.clip(own, lower, upper), xp.ones(len(own), bool) & (problem.fault == 0))


def _scoring_step(objective: GaussianLikelihood, box: Box) -> Vector:
    """The first step, taken outside the loop: there a batch factorises once, since all of its elements start alike."""
    local = objective.local(box.point, exact=True, barrier=np.zeros((), box.point.dtype))
    assert local.expected is not None
    target = bounded_minimum(local.gradient, local.expected, box)
    return jnp.where(jnp.isfinite(target).all(), target, box.point)


def _corners(terms: int) -> np.ndarray:
    """Ratios of zero or large: every combination for a few terms; for more, all alike or all but one."""
    if terms <= 4:
        return LARGE_RATIO * np.array(list(itertools.product((0, 1), repeat=terms)))
    few = np.concatenate([np.zeros((1, terms)), np.eye(terms)])
    return LARGE_RATIO * np.concatenate([few, 1 - few])


def _profile_slope(count: Scalar, quadratic: Vector, log_det_slope: Vector, quadratic_slope: Vector) -> Vector:
    """Of -ℓ in the ratio, scaled so that it is linear for a balanced design."""
    return (quadratic + count * quadratic_slope / log_det_slope) / log_det_slope


def _refined(objective: GaussianLikelihood, start: Vector) -> Vector:
    """A start from the scan after two Newton steps on that slope, so that the loop has only to confirm it."""

    def slope_at(ratio: Scalar) -> Scalar:
        return _profile_slope(objective.observations, *objective.evaluator.slopes(ratio))

    def step(_: int, ratio: Scalar) -> Scalar:
        slope, derivative = jax.jvp(slope_at, (ratio,), (jnp.ones_like(ratio),))
        # A long step could leave this maximum for another.
        return jnp.where(jnp.abs(slope) < derivative * ratio / 4, ratio - slope / derivative, ratio)

    return jax.lax.fori_loop(0, 2, step, start[0], unroll=True)[None]


def _scan(objective: GaussianLikelihood, mean_eigenvalue: Scalar) -> tuple[Matrix, Vector]:
    """One term: a start in each interval of a grid where the profile likelihood turns from rising to falling."""
    xp, count = objective.evaluator.xp, objective.observations
    ratios = xp.asarray(GRID.astype(objective.problem.start.dtype) / mean_eigenvalue)
    parts = objective.evaluator.slopes_along(ratios)
    slope = _profile_slope(count, *parts)
    rising = slope < 0
    turns = xp.append(True, rising) & xp.append(~rising, True)
    drop = xp.where(turns[1:-1], slope[:-1] - slope[1:], 1)
    found = xp.concatenate([ratios[:1], ratios[:-1] + xp.diff(ratios) * slope[:-1] / drop, ratios[-1:]])
    if objective.options.profiled:
        return found[:, None], turns
    residual = xp.append(parts[0], parts[0][-1]) / count
    return xp.stack([found * residual, residual], 1), turns
