"""The plan that holds no index arrays: for the spectral form, and for designs whose codes are traced or batched."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import STATIC, pytree
from jaxblock.core.linalg.effects import entries, spans
from jaxblock.core.systems.direct.plans import DirectPlan
from jaxblock.core.systems.equations.bordered import BorderedPlan, Bucket
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan
from jaxblock.core.systems.protocol import PlotSystem, System
from jaxblock.core.systems.spectral.decomposition import Spectral, decompose

SPECTRAL = ("canonical", "dense")


@pytree
class Unindexed(PlotPlan):
    algebra: str | None = field(default=None, metadata=STATIC)  # the user's choice

    def name(self, model: MixedModel) -> str:
        covariance = model.covariance
        if model.cache is not None:
            return model.cache.name
        if not covariance.components_only:
            return self.algebra or ("general" if covariance.residual.correlated else "bordered")
        # Canonical blocks for several terms are found by a search on the host.
        automatic = "canonical" if len(covariance.terms) <= 1 else "dense"
        return automatic if self.algebra in (None, "canonical") else self.algebra

    def system(self, model: MixedModel) -> System:
        if model.cache is not None:
            return model.cache
        if self.name(model) not in SPECTRAL:
            return super().system(model)
        # Eigenvectors have no derivative at equal eigenvalues. See `differentiation` for where those come from.
        return self.decomposed(jax.lax.stop_gradient(jax.tree.map(jnp.asarray, model)))

    def decomposed(self, model: MixedModel, whole: bool = True) -> Spectral:
        weighted, dense = model.weights is not None, self.algebra == "dense"
        return decompose(model.least_squares(), model.covariance.terms, weighted, model.free, dense, whole)

    def build(self, model: MixedModel, constants: Constants) -> PlotSystem:
        name = self.name(model)
        # Without pure error the spectral form allows a residual variance of zero, and the equations need R⁻¹.
        is_dense = name == "general" or (name in SPECTRAL and model.may_lack_pure_error)
        return (DirectPlan.of_all_rows(len(model.present)) if is_dense else _absorbing(model)).build(model, constants)

    def can_profile(self, model: MixedModel) -> bool:
        if model.cache is not None:
            return model.cache.density.has_error
        return self.name(model) == "bordered" and super().can_profile(model)

    def fit_size(self, model: MixedModel) -> int:
        if model.cache is not None:
            return model.cache.density.cost.size * len(model.covariance.parameters)
        if self.name(model) not in SPECTRAL:
            return super().fit_size(model)
        absorbed, *others = (effect.size for effect in model.fixed.effects)
        columns = sum(effect.size for effect in model.covariance.effects) + sum(others)
        return columns * (absorbed + columns * (2 + len(model.covariance.terms))) + 4 * model.present.shape[-1]


def _absorbing(model: MixedModel) -> BorderedPlan:
    """Each level of one factor as a group, with all other effects in the dense block."""
    effects = model.fixed.effects + model.covariance.effects
    position = _factor_to_absorb(model)
    absorbed, others = effects[position], effects[:position] + effects[position + 1 :]
    dense = sum(effect.size for effect in others)
    own = spans(effects)[position].start + np.arange(absorbed.levels)[:, None]
    places = jnp.pad(1 + jnp.maximum(entries(others, len(absorbed.codes))[0], 0), ((0, 0), (1, 0)))
    starts = jnp.maximum(absorbed.codes, 0)[:, None] * (1 + dense)
    in_dense = tuple(index != position for index in range(len(effects)))
    return BorderedPlan(in_dense, (Bucket(own, None, own, dense, int(position == 0)),), places, starts)


def _factor_to_absorb(model: MixedModel) -> int:
    """Its place among all effects: the largest fixed factor; or a generalised model's first term, if that is larger."""
    if model.family is None or not model.covariance.terms:
        return 0
    term = model.covariance.terms[0]
    is_larger = term.effect.levels > model.fixed.effects[0].levels
    return len(model.fixed.effects) if term.is_plain_factor and is_larger else 0
