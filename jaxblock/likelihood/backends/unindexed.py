"""The plan that holds no index arrays: for the spectral form, and for designs whose codes are traced or batched."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.backends.bordered import BorderedPlan, Bucket
from jaxblock.likelihood.backends.decomposition import Spectral, decompose
from jaxblock.likelihood.backends.equation_plans import Constants, EquationsPlan
from jaxblock.likelihood.backends.equations import Equations
from jaxblock.likelihood.backends.general import GeneralPlan, Singular
from jaxblock.likelihood.backends.groups import Plots
from jaxblock.likelihood.backends.interface import Backend
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import STATIC, pytree
from jaxblock.linalg.effects import entries

SPECTRAL = ("canonical", "dense")


@pytree
class Unindexed(EquationsPlan):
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

    def backend(self, model: MixedModel) -> Backend:
        if model.cache is not None:
            return model.cache
        if self.name(model) not in SPECTRAL:
            return super().backend(model)
        # Eigenvectors have no derivative at equal eigenvalues. See `differentiation` for where those come from.
        return self.decomposed(jax.lax.stop_gradient(jax.tree.map(jnp.asarray, model)))

    def decomposed(self, model: MixedModel, whole: bool = True) -> Spectral:
        weighted, dense = model.weights is not None, self.algebra == "dense"
        return decompose(model.least_squares(), model.covariance.terms, weighted, model.free, dense, whole)

    def build(self, model: MixedModel, constants: Constants) -> Equations:
        name, rows = self.name(model), len(model.present)
        columns = sum(effect.size for effect in model.fixed.effects + model.covariance.effects)
        if name in SPECTRAL and rows <= columns:
            # There may be no pure error. The spectral form then allows a residual variance of zero, which R⁻¹ cannot.
            least_squares, log_gram = constants
            return Singular(least_squares, model.covariance, log_gram, np.array(True), one_group(model))
        return (one_group(model) if name == "general" else _absorbing(model)).build(model, constants)

    def can_profile(self, model: MixedModel) -> bool:
        return self.name(model) not in SPECTRAL if model.cache is None else model.cache.density.has_error

    def fit_size(self, model: MixedModel) -> int:
        if model.cache is not None:
            return model.cache.density.evaluation_size * len(model.covariance.parameters)
        if self.name(model) not in SPECTRAL:
            return super().fit_size(model)
        absorbed, *others = (effect.size for effect in model.fixed.effects)
        columns = sum(effect.size for effect in model.covariance.effects) + sum(others)
        return columns * (absorbed + columns * (2 + len(model.covariance.terms))) + 4 * model.present.shape[-1]


def one_group(model: MixedModel) -> GeneralPlan:
    """All plots as one group, with every random term part of its covariance."""
    fixed, rows = model.fixed.effects, len(model.present)
    in_dense = (True,) * len(fixed) + (False,) * len(model.covariance.terms)
    plots = Plots(np.arange(rows)[None], np.arange(sum(effect.size for effect in fixed))[None])
    return GeneralPlan(in_dense, (plots,), jnp.maximum(entries(fixed, rows)[0], 0))


def _absorbing(model: MixedModel) -> BorderedPlan:
    """Each level of the largest fixed factor as a group, with all other effects in the dense block."""
    absorbed, *others = model.fixed.effects + model.covariance.effects
    dense, own = sum(effect.size for effect in others), np.arange(absorbed.levels)[:, None]
    places = jnp.pad(1 + jnp.maximum(entries(others, len(model.present))[0], 0), ((0, 0), (1, 0)))
    starts = jnp.maximum(absorbed.codes, 0)[:, None] * (1 + dense)
    return BorderedPlan((False, *[True] * len(others)), (Bucket(own, None, own, dense, 1),), places, starts)
