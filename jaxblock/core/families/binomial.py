"""Successes out of a known number of trials."""

from typing import ClassVar

import jax

from jaxblock.core.families.family import BaseFamily, is_count, log_factorial
from jaxblock.core.linalg.arrays import Array, Vector


class Binomial(BaseFamily):
    name, has_trials = "binomial", True
    concave_links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog")
    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog")
    support = "a whole number of successes, from 0 to the number of trials"

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        of_success, of_failure = self.link.log_probabilities(eta)
        return y * of_success + (trials - y) * of_failure

    def log_constant(self, y: Array, trials: Array) -> Array:
        return log_factorial(trials) - log_factorial(y) - log_factorial(trials - y)

    def is_possible(self, y: Array, trials: Array) -> Array:
        return is_count(y) & (y <= trials)

    def extremes(self, y: Array, trials: Array) -> Array:
        return 1.0 * (y == trials) - 1.0 * (y == 0)

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        return self.link.predictor((y + 0.5) / (trials + 1))

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        p = self.link.mean(eta)
        return trials * p, trials * p * (1 - p)

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        return jax.random.binomial(key, trials, self.link.mean(eta), dtype=eta.dtype)
