"""Counts whose variance is their mean."""

from typing import ClassVar

import jax

from jaxblock.core.families.family import BaseFamily, is_count, log_factorial
from jaxblock.core.linalg.arrays import Array, Vector, namespace


class Poisson(BaseFamily):
    name, links, support = "poisson", ("log", "identity"), "a whole number from 0"
    concave_links: ClassVar[tuple[str, ...]] = ("log",)

    # The part y log y - y is moved to the constant, so that large counts leave float32 its digits.

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        return y * (self.link.log_mean(eta) - _log_or_zero(y)) + y - self.link.mean(eta)

    def log_constant(self, y: Array, trials: Array) -> Array:
        return y * _log_or_zero(y) - y - log_factorial(y)

    def is_possible(self, y: Array, trials: Array) -> Array:
        return is_count(y)

    def remedy(self, value: float) -> str:
        if value < 0:
            return "Correct the value, or make it missing."
        return 'For a rate give the count itself, with + offset(log(area)). For a measurement use ⟦family="gamma"⟧.'

    def extremes(self, y: Array, trials: Array) -> Array:
        return -1.0 * (y == 0)

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        return self.link.predictor(y + 0.5)

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        return self.link.mean(eta), self.link.mean(eta)

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        return jax.random.poisson(key, self.link.mean(eta)).astype(eta.dtype)


def _log_or_zero(count: Array) -> Array:
    return namespace(count).log(namespace(count).maximum(count, 1))
