"""Refusing a derivative in a design's numbers at a point where the likelihood jumps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, PerPlot, is_traced
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing
from jaxblock.runtime.numerics import standard_numerics


def _guarded(values: Array, context: Any, is_irregular: Callable[[Array, Any], Array], message: str) -> Array:
    """The same values. Their derivative raises an error where they are irregular; under jit or vmap it is NaN there."""

    @jax.custom_jvp
    def identity(values: Array, context: Any) -> Array:
        return values

    @identity.defjvp
    @standard_numerics
    def _(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
        irregular = is_irregular(*jax.lax.stop_gradient(primals))
        if not is_traced(irregular) and irregular.any():
            raise JaxblockError(message)
        return identity(*primals), tangents[0] * jnp.where(irregular, jnp.nan, 1)

    return identity(values, context)


def with_regular_weights(weights: PerPlot, present: PerPlot) -> PerPlot:
    message = (
        "A weight is zero, negative or not finite. The number of plots changes there, so the likelihood has no "
        "derivative in it. Leave that plot out with ⟦mask=⟧."
    )
    return _guarded(weights, present, lambda each, present: present & ~((each > 0) & jnp.isfinite(each)), message)


def with_regular_covariates(model: MixedModel, names: Sequence[str]) -> MixedModel:
    *factors, covariates = model.fixed.effects
    if not is_traced(covariates.values):
        return model

    def is_aliased(_: Array, model: MixedModel) -> Array:
        def of_one(one: MixedModel) -> Array:
            return ~one.least_squares().active[None, -len(names) :]

        return (jax.vmap(of_one) if model.present.ndim > 1 else of_one)(jax.tree.map(jnp.asarray, model))

    message = (
        f"Among the covariates ({listing(names)}), one is aliased with the fixed effects before it. The rank changes "
        "there, so the likelihood has no derivative in it. Drop that covariate."
    )
    covariates = replace(covariates, values=_guarded(covariates.values, model, is_aliased, message))
    return replace(model, fixed=replace(model.fixed, effects=(*factors, covariates)))
