"""Newton's method for the mode of the random effects. Each search returns η near it, or NaN if there is none."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.core.families.predictors import PerRow
from jaxblock.core.linalg.arrays import Flag, Scalar
from jaxblock.core.linalg.loops import choose, while_loop

MOST_STEPS, MOST_TRIES = 60, 150


class NewtonStep(NamedTuple):
    change: PerRow  # of η
    score: PerRow  # before it
    weights: PerRow


def by_damping(newton: Callable[[PerRow], NewtonStep], first: PerRow, used: PerRow) -> PerRow:
    """For a concave log-density on the scale of a log or a logit. It never needs the density itself."""
    near = float(np.finfo(first.dtype).eps) ** 0.25  # the error is squared by that step, and again by the last

    def step(state: tuple[PerRow, Scalar, Scalar]) -> tuple[PerRow, Scalar, Scalar]:
        eta, _, count = state
        change = newton(eta).change
        longest = jnp.abs(jnp.where(used, change, 0)).max()
        # W changes about as fast as exp(η). A step of this length then never overshoots (Bach, 2010).
        return eta + change * jnp.where(longest > 0.5, jnp.log1p(longest) / longest, 1), longest, count + 1

    start: tuple[PerRow, Scalar, Scalar] = (first, jnp.ones((), first.dtype), jnp.zeros((), jnp.int32))
    eta, longest, _ = while_loop(jnp, lambda state: (state[1] > near) & (state[2] < MOST_STEPS), step, start)
    return jnp.where(longest <= near, eta, jnp.nan)


class _Point(NamedTuple):
    """The random effects are b = GZ'a. Their penalty b'G⁻¹b is then a'Zb, which needs no inverse."""

    eta: PerRow
    dual: PerRow  # a


class _LineSearch(NamedTuple):
    best: _Point
    height: Scalar  # the joint log-density there
    target: _Point
    length: Scalar  # the share of the way to the target that is tried next
    decrement: Scalar  # of the step to the target: its squared length in standard deviations
    is_uphill: Flag  # whether that step has safe weights, so that some share of it must gain
    is_found: Flag
    tries: Scalar


def by_line_search(
    newton: Callable[[PerRow, Flag], NewtonStep], log_density: Callable[[PerRow], Scalar], known: PerRow, first: PerRow
) -> PerRow:
    """For any log-density, in any units. `newton` takes safe weights if it is told to, and else the observed ones.

    A step by the observed weights, or from the `first` point, may lead downhill. It is then replaced by a safe one.
    """
    eps = float(np.finfo(first.dtype).eps)

    def step(state: _LineSearch) -> _LineSearch:
        is_first, is_restart = state.tries == 0, state.length == 0
        pairs = zip(state.best, state.target, strict=True)
        point = _Point(*(old + jnp.where(is_restart, 0, state.length * (new - old)) for old, new in pairs))
        height = log_density(point.eta) - point.dual @ (point.eta - known) / 2
        is_lost_in_rounding = (state.tries > 1) & (state.decrement < eps**0.25 + 100 * eps * jnp.abs(height))
        accepted = ~is_first & jnp.isfinite(height) & ((height >= state.height) | is_restart | is_lost_in_rounding)
        is_safe = is_first | (state.length < 1) | (state.is_uphill & (state.decrement > 1))
        change, score, weights = newton(point.eta, is_safe)
        target = _Point(point.eta + change, score - weights * change)
        decrement = (score - point.dual) @ change
        is_short = (jnp.abs(decrement) < eps**0.5) | (jnp.abs(change) <= 30 * eps * jnp.abs(point.eta).max()).all()
        length = jnp.where(decrement > 0, 1, 0).astype(first.dtype)
        moved = _LineSearch(point, height, target, length, decrement, is_safe, is_short & ~is_safe, state.tries)
        moved = moved._replace(length=jnp.where(is_safe, 1, length))
        stayed = state._replace(length=jnp.where(state.is_uphill, state.length / 4, 0))
        stayed = choose(is_first, state._replace(target=target), stayed)
        has_failed = ~accepted & is_restart
        return choose(accepted, moved, stayed)._replace(tries=jnp.where(has_failed, MOST_TRIES, state.tries + 1))

    zeros, one, no = jnp.zeros_like(first), jnp.ones((), first.dtype), jnp.array(False)
    at_zero = jnp.nan_to_num(log_density(known), nan=-jnp.inf)
    start = _LineSearch(_Point(known, zeros), at_zero, _Point(first, zeros), one, one, no, no, jnp.zeros((), jnp.int32))
    last = while_loop(jnp, lambda state: ~state.is_found & (state.tries < MOST_TRIES), step, start)
    return jnp.where(last.is_found, last.target.eta, jnp.nan)
