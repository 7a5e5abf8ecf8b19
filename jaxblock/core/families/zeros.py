"""Zeros with a chance of their own: extra ones beside a family's, or a hurdle that makes them all.

`logit` is that of the chance. A density here lacks the family's constant, which is 0 for a response of zero.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.links import LINKS, softplus
from jaxblock.core.linalg.arrays import Array

LOGIT = LINKS["logit"]
MOST_COUNT = 100_000  # that a draw counts up to


def log_density(kind: str, family: BaseFamily, y: Array, trials: Array, eta: Array, logit: Array, values: Any) -> Array:
    of_zero, of_other = LOGIT.log_probabilities(logit)
    if kind == "zero":
        usual = of_other + family.log_density(y, trials, eta, values)
        return jnp.where(y == 0, of_zero + softplus(usual - of_zero), usual)
    usual = family.log_density(jnp.where(y == 0, family.any_response, y), trials, eta, values)
    return jnp.where(y == 0, of_zero, of_other + usual - _log_chance_of_more(family, trials, eta, values))


def _log_chance_of_more(family: BaseFamily, trials: Array, eta: Array, values: Any) -> Array | float:
    """Than zero, in the family itself."""
    if not family.has_zeros:
        return 0.0
    return jnp.log(-jnp.expm1(family.log_density(0 * eta, trials, eta, values)))


def moments(kind: str, family: BaseFamily, trials: Array, eta: Array, logit: Array, values: Any) -> tuple[Array, Array]:
    mean, variance = family.moments(trials, eta, values)
    share = LOGIT.mean(-logit)
    if kind == "hurdle":
        share = share * jnp.exp(-_log_chance_of_more(family, trials, eta, values))
    return share * mean, share * (variance + (1 - share) * mean**2)


def draw(kind: str, family: BaseFamily, key: jax.Array, trials: Array, eta: Array, logit: Array, values: Any) -> Array:
    of_family, of_zeros, of_redraws = jax.random.split(key, 3)
    drawn = family.draw(of_family, trials, eta, values)
    is_zero = jax.random.uniform(of_zeros, eta.shape, eta.dtype) < LOGIT.mean(logit)
    if kind == "hurdle" and family.has_zeros:
        is_needed = (drawn == 0) & ~is_zero
        drawn = jnp.where(is_needed, _above_zero(family, of_redraws, trials, eta, values, is_needed), drawn)
    return jnp.where(is_zero, 0, drawn)


def _above_zero(family: BaseFamily, key: jax.Array, trials: Array, eta: Array, values: Any, is_needed: Array) -> Array:
    """By inversion. It is needed only where the family has drawn a zero, so few counts are tried."""
    of_more = _log_chance_of_more(family, trials, eta, values)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] > 0).any() & (state[0] < MOST_COUNT)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, drawn, left = state
        y = count + 0 * eta
        chance = jnp.exp(family.log_density(y, trials, eta, values) + family.log_constant(y, trials) - of_more)
        is_open = (left > 0) & family.is_possible(y, trials)
        return count + 1, jnp.where(is_open, y, drawn), jnp.where(is_open, left - chance, 0)

    left = is_needed * jax.random.uniform(key, eta.shape, eta.dtype)
    first: tuple[Array, Array, Array] = (jnp.ones((), eta.dtype), jnp.ones_like(eta), left)
    return jax.lax.while_loop(goes_on, step, first)[1]
