"""What a generalised model knows of its plots beside their effects, and its place in the covariance model."""

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.residuals import ResidualModel
from jaxblock.core.covariance.structure import Parameter, Reported
from jaxblock.core.families import zeros
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.predictors import ByPredictor, Predictors
from jaxblock.core.linalg.arrays import STATIC, Array, PerPlot, Vector, namespace, pytree


class OnLink(NamedTuple):
    """What the distribution of each plot depends on."""

    mean: Array  # η
    zeros: Array | None  # the logit of their chance
    dispersion: Array | None  # its logarithm


@pytree
class Observations:
    """The distribution of each plot, given its predictors. `values` are the `parameters`."""

    family: BaseFamily = field(metadata=STATIC)
    trials: PerPlot  # 1 unless the family has them
    predictors: Predictors = field(default=Predictors(), metadata=STATIC)
    columns: Annotated[Array, "plots, columns"] | None = None  # those of the curve, and then those of the family
    curve_start: Vector | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict(list(self.family.parameters.items())[: -1 if self.predictors.dispersion else None])

    @property
    def most_dispersion(self) -> float | None:
        """The family's, if the last parameter is such a dispersion. The search then takes its reciprocal."""
        return None if self.predictors.dispersion else self.family.most_dispersion

    @property
    def is_log_concave(self) -> bool:
        return self.predictors.are_plain and self.family.link_name in self.family.concave_links

    @property
    def any_predictors(self) -> Vector:
        """Possible ones, to stand where there is no plot."""
        xp, count = namespace(self), len(self.predictors.names)
        own = np.array([self.family.link.has_units], np.float32) if self.curve_start is None else self.curve_start
        return xp.pad(own, (0, count - len(own)))

    def on_link(self, eta: ByPredictor) -> OnLink:
        curve, count = self.predictors.curve, len(self.predictors.of_mean)
        return OnLink(
            eta[..., 0] if curve is None else curve(eta, eta[..., :0] if self.columns is None else self.columns),
            eta[..., count] if self.predictors.zeros else None,
            eta[..., -1] if self.predictors.dispersion else None,
        )

    def _of_family(self, on_link: OnLink, values: Vector) -> Any:
        if on_link.dispersion is None and not self.family.columns:
            return values
        dispersion = [] if on_link.dispersion is None else [namespace(on_link).exp(on_link.dispersion)]
        columns = (
            [] if self.columns is None else [self.columns[:, each] for each in range(-len(self.family.columns), 0)]
        )
        return [*values, *dispersion, *columns]

    def log_density(self, y: PerPlot, on_link: OnLink, values: Vector) -> Array:
        """Less `log_constant`."""
        own = self._of_family(on_link, values)
        if self.predictors.zeros is None or on_link.zeros is None:
            return self.family.log_density(y, self.trials, on_link.mean, own)
        return zeros.log_density(self.predictors.zeros, self.family, y, self.trials, on_link.mean, on_link.zeros, own)

    def log_constant(self, y: PerPlot) -> PerPlot:
        if self.predictors.zeros is None:
            return self.family.log_constant(y, self.trials)
        return (y != 0) * self.family.log_constant(self.without_zeros(y), self.trials)

    def without_zeros(self, y: PerPlot) -> PerPlot:
        """With a response that the family can have, in place of each zero of a hurdle."""
        return namespace(y).where(y == 0, self.family.any_response, y) if self.predictors.zeros == "hurdle" else y

    def is_possible(self, y: PerPlot) -> PerPlot:
        return self.family.is_possible(self.without_zeros(y), self.trials)

    def moments(self, on_link: OnLink, values: Vector) -> tuple[Array, Array]:
        own = self._of_family(on_link, values)
        if self.predictors.zeros is None or on_link.zeros is None:
            return self.family.moments(self.trials, on_link.mean, own)
        return zeros.moments(self.predictors.zeros, self.family, self.trials, on_link.mean, on_link.zeros, own)

    def draw(self, key: jax.Array, on_link: OnLink, values: Vector) -> Array:
        own = self._of_family(on_link, values)
        if self.predictors.zeros is None or on_link.zeros is None:
            return self.family.draw(key, self.trials, on_link.mean, own)
        return zeros.draw(self.predictors.zeros, self.family, key, self.trials, on_link.mean, on_link.zeros, own)

    def within(self, used: PerPlot) -> "Observations":
        """With possible values in the plots that are not used."""
        xp = namespace(self, used)
        columns = self.columns
        if columns is not None:
            columns = xp.where(used[:, None], columns, xp.asarray(columns)[used.argmax()])
        return replace(self, trials=xp.where(used, self.trials, 1), columns=columns)


@pytree
class FamilyResidual(ResidualModel):
    """The family's parameters stand where a Gaussian model has its residual's. They are named, held and reported alike.

    The working response of Newton's method has independent residuals, whose weights say all of their variance.
    """

    own: tuple[tuple[str, Parameter], ...] = field(default=(), metadata=STATIC)

    @classmethod
    def of(cls, observations: Observations) -> "FamilyResidual":
        return cls(own=tuple(observations.parameters.items()))

    @property
    def has_variance(self) -> bool:
        return False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict(self.own)

    @property
    def is_error_variance(self) -> np.ndarray:
        return np.zeros(len(self.own), bool)

    def variances(self, values: Vector, plots: int) -> PerPlot:
        return namespace(values).ones(plots, values.dtype)

    def among_own_plots(self, values: Vector, count: int) -> Array:
        return jnp.eye(count, dtype=values.dtype)

    def singular_flags(self, values: Vector, negligible: Vector) -> Vector:
        return self.is_error_variance

    def report(self, values: Vector) -> Iterator[Reported]:
        pairs = zip(self.own, values, strict=True)
        return (Reported(name, value, parameter.kind == "variance") for (name, parameter), value in pairs)
