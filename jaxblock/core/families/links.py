"""Link functions: from the mean of a response to the linear predictor η, and back."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, namespace


def special(array: Array) -> Any:
    """SciPy's special functions, or JAX's."""
    if namespace(array) is jnp:
        return jax.scipy.special
    import scipy.special

    return scipy.special


class Link:
    has_units: ClassVar[bool] = False  # η is in those of the response, or their reciprocal, and so has no usual size
    ratio: ClassVar[str | None] = None  # what exp(η₁ - η₂) is called, if it has a meaning
    latent_variance: ClassVar[float | None] = None  # of the liability whose distribution function is the inverse

    def predictor(self, mean: Array) -> Array:
        raise NotImplementedError

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        """Of the mean."""
        raise NotImplementedError

    def log_mean(self, eta: Array) -> Array:
        return namespace(eta).log(self.mean(eta))

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 - p), each without the rounding of p itself."""
        raise NotImplementedError


class IdentityLink(Link):
    has_units = True

    def predictor(self, mean: Array) -> Array:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return namespace(eta).ones_like(eta)


class Reciprocal(Link):
    has_units = True

    def predictor(self, mean: Array) -> Array:
        return 1 / mean

    def mean(self, eta: Array) -> Array:
        return 1 / eta

    def slope(self, eta: Array) -> Array:
        return -1 / eta**2


class Log(Link):
    ratio = "ratio"

    def predictor(self, mean: Array) -> Array:
        return namespace(mean).log(mean)

    def mean(self, eta: Array) -> Array:
        return namespace(eta).exp(eta)

    slope = mean

    def log_mean(self, eta: Array) -> Array:
        return eta


class Logit(Link):
    ratio = "odds ratio"
    latent_variance = math.pi**2 / 3

    def predictor(self, mean: Array) -> Array:
        return special(mean).logit(mean)

    def mean(self, eta: Array) -> Array:
        return special(eta).expit(eta)

    def slope(self, eta: Array) -> Array:
        return self.mean(eta) * self.mean(-eta)

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        of_failure = -softplus(eta)
        return eta + of_failure, of_failure


@jax.custom_jvp
def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


# So that Newton's method, which needs derivatives alone, takes no logarithm.
softplus.defjvps(lambda change, _, x: change * jax.lax.logistic(x))


class Probit(Link):
    latent_variance = 1.0

    def predictor(self, mean: Array) -> Array:
        return special(mean).ndtri(mean)

    def mean(self, eta: Array) -> Array:
        return special(eta).ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return namespace(eta).exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        return special(eta).log_ndtr(eta), special(eta).log_ndtr(-eta)


class ComplementaryLogLog(Link):
    latent_variance = math.pi**2 / 6

    def predictor(self, mean: Array) -> Array:
        return namespace(mean).log(-namespace(mean).log1p(-mean))

    def mean(self, eta: Array) -> Array:
        return -namespace(eta).expm1(-namespace(eta).exp(eta))

    def slope(self, eta: Array) -> Array:
        return namespace(eta).exp(eta - namespace(eta).exp(eta))

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        hazard = jnp.exp(jnp.minimum(eta, 20))  # p is 1 long before, and powers of the hazard must not overflow
        return jnp.log(-jnp.expm1(-hazard)), -hazard


LINKS: dict[str, Link] = {"log": Log(), "logit": Logit(), "probit": Probit(), "cloglog": ComplementaryLogLog()}
LINKS |= {"identity": IdentityLink(), "inverse": Reciprocal()}
