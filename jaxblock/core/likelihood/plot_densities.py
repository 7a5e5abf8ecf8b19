"""The log-density of each plot's response, and its derivatives in the rows of the linear predictors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.observations import Observations, OnLink
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.families.predictors import ByPredictor, PerRow, Predictors
from jaxblock.core.likelihood.separation import FAR_OUT, Separation
from jaxblock.core.linalg.arrays import PerPlot, Scalar, Vector, namespace, positive_or_one, pytree
from jaxblock.core.systems.model import MixedModel


class LatentShift(NamedTuple):
    """From the η of the search to that of an ordinal family, which differ if some threshold is infinite."""

    of_plots: PerPlot
    of_gaps: Vector  # for each unit of them

    @classmethod
    def of(cls, family: BaseFamily, separation: Separation) -> "LatentShift | None":
        if separation.gaps is None:
            return None
        assert isinstance(family, Ordinal)
        by_gap = family.thresholds(np.eye(len(family.parameters), dtype=separation.direction.dtype))
        return cls(FAR_OUT * separation.direction * ~separation.certain, separation.gaps.centre @ by_gap)


@pytree
class PlotDensities:
    """All of its results include the plots' frequencies."""

    observations: Observations
    y: PerPlot  # a possible value even where there is no plot
    frequencies: PerPlot
    latent_shift: LatentShift | None

    @classmethod
    def of(cls, model: MixedModel, y: PerPlot, shift: LatentShift | None) -> "PlotDensities":
        assert model.observations is not None
        used = model.row_weights > 0
        y = namespace(model, y).where(used, y, model.observations.family.any_response)
        return cls(model.observations.within(used), y, model.row_weights, shift)

    @property
    def predictors(self) -> Predictors:
        return self.observations.predictors

    @property
    def constant(self) -> Scalar:
        return self.frequencies @ self.observations.log_constant(self.y)

    def mean_of(self, values: PerPlot, among: PerPlot | bool = True) -> Scalar:
        weights = self.frequencies * among
        return weights @ values / positive_or_one(weights.sum())

    @property
    def starting_predictor(self) -> PerPlot:
        """The mean's, from each response alone. A hurdle's zeros say nothing of it."""
        observations = self.observations
        own = observations.family.starting_predictor(observations.without_zeros(self.y), observations.trials)
        if self.predictors.zeros != "hurdle":
            return own
        return namespace(own).where(self.y == 0, self.mean_of(own, self.y != 0), own)

    def _of_plots(self, eta: PerRow) -> ByPredictor:
        any_predictors = self.observations.any_predictors.astype(eta.dtype)
        return jnp.where(self.frequencies[:, None] > 0, self.predictors.of_plots(eta), any_predictors)

    def _at(self, on_link: OnLink, values: Vector) -> PerPlot:
        return self.frequencies * self.observations.log_density(self.y, on_link, values)

    def log_densities(self, eta: PerRow, values: Vector) -> PerPlot:
        """Less the `constant`."""
        if (shift := self.latent_shift) is not None:
            eta = eta + shift.of_plots + shift.of_gaps @ values
        if self.predictors.are_plain:
            eta = jnp.where(self.frequencies > 0, eta, float(self.observations.family.link.has_units))
            return self._at(OnLink(eta, None, None), values)
        return self._at(self.observations.on_link(self._of_plots(eta)), values)

    def score(self, eta: PerRow, values: Vector) -> PerRow:
        """g. Plots are independent, so with one predictor one direction gives the derivative of each."""
        if self.predictors.rows == 1:
            return jax.jvp(lambda each: self.log_densities(each, values), (eta,), (jnp.ones_like(eta),))[1]
        return jax.grad(lambda each: self.log_densities(each, values).sum())(eta)

    @jax.jit  # so that it is traced once
    def derivatives(self, eta: PerRow, values: Vector) -> tuple[PerRow, PerRow]:
        """g, and the weights W of the observed information."""
        predictors = self.predictors
        if predictors.rows == 1:
            return jax.jvp(lambda each: self.score(each, values), (eta,), (-jnp.ones_like(eta),))
        score, change = jax.linearize(lambda each: self.score(each, values), eta)
        units = np.tile(np.eye(len(predictors.names), predictors.rows, dtype=eta.dtype), len(self.y))
        return score, predictors.weights_of_rows(predictors.of_plots(jax.vmap(change)(-units)).swapaxes(0, 1))

    @jax.jit  # so that it is traced once
    def safe_weights(self, eta: PerRow, values: Vector) -> PerRow:
        """Those of a positive semidefinite matrix for each plot, so that a step leads uphill.

        It has the size of the second derivative in the mean, the zeros and the dispersion, and none between them. The
        parameters of a curve share the first through the curve's tangent, which makes the step Gauss-Newton's.
        """
        if self.predictors.are_plain:
            return jnp.abs(self.derivatives(eta, values)[1])
        by_predictor = self._of_plots(eta)
        on_link, pull_back = jax.vjp(self.observations.on_link, by_predictor)
        change = jax.linearize(jax.grad(lambda each: self._at(each, values).sum()), on_link)[1]
        parts, structure = jax.tree.flatten(on_link)
        matrices = jnp.zeros((*by_predictor.shape, by_predictor.shape[1]), eta.dtype)
        for index in range(len(parts)):
            unit = jax.tree.unflatten(
                structure, [jnp.full_like(part, each == index) for each, part in enumerate(parts)]
            )
            (slopes,) = pull_back(unit)
            size = jnp.abs(jax.tree.leaves(change(unit))[index])
            matrices += size[:, None, None] * slopes[:, :, None] * slopes[:, None, :]
        return self.predictors.weights_of_rows(matrices)
