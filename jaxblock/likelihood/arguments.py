"""Checking the design, the response and the parameters that users give to the pure functions."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxblock.covariance.structure import Parameter
from jaxblock.errors import JaxblockError, listing
from jaxblock.linalg.arrays import Array, Params, PerPlot, namespace
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import Values


def check_design(model: MixedModel) -> None:
    if not isinstance(model, MixedModel):
        raise JaxblockError(f"A jb.Design is needed, not {type(model).__name__}. Make one with Design.from_formula.")


def as_floats(name: str, values: Values) -> Array:
    """A constant stays in NumPy, also under jit, so that its values can be checked."""
    xp = namespace(values)
    try:
        return xp.asarray(values, jnp.result_type(float))
    except (TypeError, ValueError):
        raise JaxblockError(f"{name} holds something that is not a number. Give an array of numbers.") from None


def as_response(model: MixedModel, y: Any) -> PerPlot:
    """For a function of Gaussian models."""
    y = as_observed(model, y)
    if model.family is not None:
        raise JaxblockError(
            f"This is defined for Gaussian models, and the design is {model.family.name}. Use jb.loglik with jax.grad "
            "or jax.hessian; jb.solve gives the fixed effects too."
        )
    return y


def as_observed(model: MixedModel, y: Any) -> PerPlot:
    """A Gaussian response is less its offset."""
    check_design(model)
    model.require_single()
    y = as_floats("y", model.in_row_order(y))
    if y.shape != model.present.shape:
        raise JaxblockError(
            f"y has shape {y.shape}, but the design was made from {len(model.present)} rows. Give one value for each "
            "row, dropped rows included. For many responses use jax.vmap or fit_batch."
        )
    return y if model.offset is None or model.family is not None else y - model.offset


def as_parameters(model: MixedModel, params: Any) -> Params:
    """From a sequence in order, or from a dict or Series by name."""
    check_design(model)
    parameters = model.covariance.parameters
    parameters = parameters | dict.fromkeys(model.coefficient_parameters, Parameter())
    names = listing(parameters, 20)
    if isinstance(params, Mapping) or hasattr(params, "to_dict"):
        named = dict(params)
        # A deviation has the name of the variance that is its square, so a value by name would be ambiguous.
        is_ambiguous = any(each.kind == "deviation" for each in parameters.values())
        if is_ambiguous or set(named) != set(parameters):
            raise JaxblockError(f"Give params as an array in this order, as `solve` and `fit.params` do: {names}.")
        params = [named[name] for name in parameters]
    params = as_floats("params", params)
    if params.shape != (len(parameters),):
        raise JaxblockError(f"params has shape {params.shape}. Give one value for each of: {names}.")
    return params


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
