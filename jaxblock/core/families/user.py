"""A distribution whose log-density the user writes as a JAX function."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.links import LINKS
from jaxblock.core.linalg.arrays import Array, Vector, namespace
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.runtime.fingerprints import Fingerprint, fingerprint
from jaxblock.runtime.numerics import standard_settings


class Family:
    """The distribution of a response, given its linear predictor. Its derivatives come from autodiff.

    Parameters
    ----------
    log_density
        A JAX function of one plot's `y` and `eta`, and then of the parameters and the columns, in their order.
    parameters
        A `Parameter` for each name. With `dispersion=` a predictor gives the logarithm of the last.
    draw
        For simulation and power: one response, from a JAX key, `eta`, the parameters and the columns.
    columns
        Numeric columns of the table that both functions take, such as a flag of censoring.
    link
        "identity", "log", "logit" or another, if `eta` is that function of the mean. The search starts from it, and
        `scale="response"` undoes it.
    name
        For the summary of a fit.

    Raises
    ------
    JaxblockError
        If a parameter is no `Parameter`, or the link is unknown.

    Examples
    --------
    >>> import jax
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> normal = jb.Family(jax.scipy.stats.norm.logpdf, {"scale": jb.Parameter(1.0, lower=0)})
    >>> jb.fit("y ~ gen + (1 | block)", trial, family=normal).parameters.round(2).to_dict()
    {'block': 2.47, 'scale': 0.28}
    """

    def __init__(
        self,
        log_density: Callable[..., Array],
        parameters: Mapping[str, Parameter] | None = None,
        *,
        draw: Callable[..., Array] | None = None,
        columns: str | Sequence[str] = (),
        link: str = "identity",
        name: str = "user-defined",
    ) -> None:
        self.parameters = dict(parameters or {})
        if not all(isinstance(each, Parameter) and each.kind != "deviation" for each in self.parameters.values()):
            raise JaxblockError(
                'A Family needs parameters such as {"scale": jb.Parameter(1.0, lower=0)}, and none is a "deviation".'
            )
        if link not in LINKS:
            raise unknown_name("link", link, LINKS)
        self.log_density, self.draw, self.link, self.name = log_density, draw, link, str(name)
        self.columns = (columns,) if isinstance(columns, str) else tuple(columns)


@dataclass(frozen=True)
class UserFamily(BaseFamily):
    """Its `values` are the parameters and then the columns."""

    given: Family
    # Of the functions' operations and of the arrays that they read, which the user may reassign between two fits.
    fingerprints: tuple[Fingerprint, ...]

    support = "a number"
    is_discrete = False

    @classmethod
    def of(cls, given: Family) -> "UserFamily":
        return cls(given.link, given, _fingerprints(given))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.given.name

    @property
    def has_dispersion(self) -> bool:  # type: ignore[override]
        return bool(self.parameters) and list(self.parameters.values())[-1].lower >= 0

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.given.parameters

    @property
    def columns(self) -> tuple[str, ...]:
        return self.given.columns

    def _require_unchanged(self) -> None:
        if _fingerprints(self.given) != self.fingerprints:
            raise JaxblockError(
                "A function of the Family gives other values than when this model was made: something that it reads "
                "has changed. Fit again, or make a Family for each trial with its own copy of those values."
            )

    def log_density(self, y: Array, trials: Array, eta: Array, values: Vector) -> Array:
        self._require_unchanged()
        return jnp.vectorize(self.given.log_density)(y, eta, *values).astype(eta.dtype)

    def is_possible(self, y: Array, trials: Array) -> Array:
        return namespace(y).isfinite(y)

    def starting_predictor(self, y: Array, trials: Array) -> Array:
        xp = namespace(y)
        if self.link_name == "identity":
            return y
        is_share = self.link.latent_variance is not None
        return self.link.predictor(xp.clip(y, 0.1, 0.9) if is_share else xp.maximum(y, xp.abs(y).mean() / 10))

    def moments(self, trials: Array, eta: Array, values: Vector) -> tuple[Array, Array]:
        """The variance is not known."""
        return self.link.mean(eta), np.nan * eta

    def draw(self, key: jax.Array, trials: Array, eta: Array, values: Vector) -> Array:
        if self.given.draw is None:
            raise JaxblockError("This needs simulated responses. Give the Family a function to draw them, in draw=.")
        self._require_unchanged()
        arguments = (each.ravel() for each in jnp.broadcast_arrays(eta, *values))
        return (
            jax.vmap(self.given.draw)(jax.random.split(key, eta.size), *arguments).reshape(eta.shape).astype(eta.dtype)
        )


def _fingerprints(given: Family) -> tuple[Fingerprint, ...]:
    arguments = np.array([0.5, 0.5, *(each.start for each in given.parameters.values()), *[1.0] * len(given.columns)])
    draw = given.draw
    with jax.enable_x64(), standard_settings():
        try:
            density = functools.partial(_called, given.log_density)
            found = [fingerprint("The log-density of a Family", density, arguments, (), differentiated=True)]
            if draw is not None:
                found.append(
                    fingerprint("The draw of a Family", lambda own: draw(jax.random.key(0), *own), arguments[1:], ())
                )
        except TypeError as error:
            due = ", ".join(["eta", *given.parameters, *given.columns])
            raise JaxblockError(f"A Family needs log_density(y, {due}), and any draw(key, {due}): {error}") from error
    return tuple(found)


def _called(function: Callable[..., Array], arguments: Any) -> Array:
    return jnp.asarray(function(*arguments))
