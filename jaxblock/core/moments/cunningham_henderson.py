"""Method II of Patterson and Thompson (1971): that of Cunningham and Henderson, as corrected by Thompson.

R is equated to (n − t)σ², and each term's βₚ'Zₚ'Sy to σₚ² tr(Zₚ'SZₚ). For contrasts u with covariance Σ = σ²I + Σ σₚ²Gₚ
these all read u'Σ⁻¹Gₚu = tr Gₚ. With one random term the root is unique.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array
from jaxblock.core.moments.error_contrasts import Contrasts, with_intra_block_error
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System

MOST_STEPS = 200


class _NewtonState(NamedTuple):
    point: Array
    step: Array
    miss: Array
    steps: Array


def _newton(ratios: Callable[[Array], Array], point: Array, lower: Array) -> tuple[Array, Array]:
    """The step towards ratios of 1, and how far they are from it. A variance that presses on its bound stays there."""
    values = ratios(point)
    slopes = jax.jacfwd(ratios)(point)
    misses = jnp.where(on_bound := (point <= lower) & (values < 1), 0, 1 - values)
    slopes = jnp.where(on_bound[:, None] | on_bound, jnp.eye(len(point)), slopes)
    # The factor makes this Newton's step for the reciprocals, which are nearly linear in the variances.
    return jnp.linalg.solve(slopes, misses * jnp.maximum(values, 1e-3)), jnp.abs(misses).max()


def solve_equations(model: MixedModel, system: System, y: Array, negative: bool) -> tuple[Array, Array]:
    """The variances, NaN if no root was found, and the number of steps."""
    contrasts = jax.tree.map(jnp.asarray, Contrasts.of(model, system))
    reduced = contrasts.reduced
    squares = contrasts.squares(y)
    covariances = contrasts.covariances
    strata = reduced.density.restricted
    traces = jnp.stack([*(jnp.trace(each) for each in covariances), reduced.density.df])
    images = jnp.stack([*(each @ squares.contrasts for each in covariances), squares.contrasts])
    residual = jnp.arange(len(traces)) == len(covariances)
    lower = jnp.where(residual | negative, -jnp.inf, 0).astype(traces.dtype)
    tolerance = float(jnp.finfo(traces.dtype).eps) ** 0.55

    def ratios(images: Array, error: Array) -> Callable[[Array], Array]:
        return lambda point: (images @ reduced.blocks.solve(point, images[-1]) + residual * error / point[-1]) / traces

    constant = ratios(*jax.lax.stop_gradient((images, squares.error)))

    def advance(search: _NewtonState) -> _NewtonState:
        trial = jnp.maximum(search.point + search.step, lower)
        # A step may not end close to a singular covariance either, from where the way back is slow.
        beyond = jnp.maximum(search.point + 1.01 * search.step, lower)
        moved = _NewtonState(trial, *_newton(constant, trial, lower), search.steps + 1)
        valid = jnp.isfinite(strata.factorise(beyond)[0]) & jnp.isfinite(moved.step).all()
        halved = search._replace(step=search.step / 2, steps=moved.steps)
        return jax.tree.map(lambda new, old: jnp.where(valid, new, old), moved, halved)

    applies = squares.usable & (strata.error_df > 0)
    start = jax.lax.stop_gradient(jnp.where(residual, squares.error / strata.error_df, traces[-1] / traces / 2))
    search = jax.lax.while_loop(
        lambda search: applies & (search.miss > tolerance) & (search.steps < MOST_STEPS),
        advance,
        _NewtonState(start, *_newton(constant, start, lower), jnp.int32(0)),
    )
    # One more step polishes the root, and carries its derivative with respect to y.
    point = jnp.maximum(search.point + _newton(ratios(images, squares.error), search.point, lower)[0], lower)
    return jnp.where(applies & (search.miss <= tolerance), point * squares.scale, jnp.nan), search.steps + 1


def cunningham_henderson(model: MixedModel, system: System, y: Array, negative: bool = True) -> Array:
    """Variances in term order. Unless `negative`, one that would be is zero, and the others solve their equations."""
    return solve_equations(model, system, y, negative)[0]


def check_cunningham_henderson(model: MixedModel) -> None:
    with_intra_block_error(model, "cunningham-henderson")
