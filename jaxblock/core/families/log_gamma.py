"""The log-gamma function, for densities that are differentiated four times.

JAX's own derivatives of it are programs of thousands of operations. Here each is the same short series.
"""

import functools
import math

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array

SHIFT = 10  # from here on, Stirling's series is exact to rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)  # of 1/x, 1/x³, and so on


def _falling(power: float, order: int) -> float:
    """The factor that `order` derivatives bring down from x to this power."""
    return math.prod(power - step for step in range(order))


def _series(x: Array, order: int) -> Array:
    """A derivative of the series for the error of Stirling's formula."""
    total = 0 * x
    square = (1 / x) ** 2
    for index in reversed(range(len(_STIRLING))):
        total = total * square + _STIRLING[index] * _falling(-1 - 2 * index, order)
    return total * (1 / x) ** (1 + order)


def _formula(x: Array, order: int) -> Array:
    """A derivative of Stirling's formula, (x - ½) log x - x, without its constant."""
    if order == 0:
        return (x - 0.5) * jnp.log(x) - x
    if order == 1:
        leading: Array = jnp.log(x)
    else:
        leading = _falling(-1, order - 2) * (1 / x) ** (order - 1)
    return leading - _falling(-1, order - 1) * (1 / x) ** order / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def stirling_error(x: Array, order: int = 0) -> Array:
    """log Γ(x) less Stirling's formula, or a derivative of that. A density written with it subtracts nothing large."""
    return _error(x, order)


@functools.partial(jax.jit, static_argnums=1)  # so that it is traced once
def _error(x: Array, order: int) -> Array:
    shift = jnp.where(x < SHIFT, _shift(jnp.minimum(x, SHIFT), order), 0)
    return _series(jnp.where(x < SHIFT, x + SHIFT, x), order) + shift


def _shift(x: Array, order: int) -> Array:
    """By how much the error at a small x exceeds that at x + SHIFT, since Γ(x + 1) = x Γ(x)."""
    factors = x[..., None] + jnp.arange(SHIFT, dtype=x.dtype)
    if order == 0 and x.dtype == jnp.float32:
        # A logarithm for each step is slower, but float32 has no digits to spare for the subtraction below.
        return ((factors + 0.5) * jnp.log1p(1 / factors) - 1).sum(-1)
    if order == 0:
        steps = jnp.log(factors.prod(-1))
    else:
        steps = _falling(-1, order - 1) * ((1 / factors) ** order).sum(-1)
    return _formula(x + SHIFT, order) - _formula(x, order) - steps


@stirling_error.defjvp
def _next_order(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return stirling_error(primals[0], order), stirling_error(primals[0], order + 1) * tangents[0]


def log_rising(x: Array, count: Array) -> Array:
    """log[x (x + 1) ... (x + count - 1) / x^count], which tends to zero as x grows."""
    errors = stirling_error(jnp.stack(jnp.broadcast_arrays(x + count, x)))
    return (x + count - 0.5) * jnp.log1p(count / x) - count + errors[0] - errors[1]
