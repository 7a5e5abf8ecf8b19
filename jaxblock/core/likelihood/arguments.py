"""Checking the numbers that users give for a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.linalg.arrays import Array, Params, namespace
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing


def as_floats(name: str, values: Any) -> Array:
    """A constant stays in NumPy, also under jit, so that its values can be checked."""
    xp = namespace(values)
    try:
        return xp.asarray(values, jnp.result_type(float))
    except (TypeError, ValueError):
        raise JaxblockError(f"{name} holds something that is not a number. Give an array of numbers.") from None


def as_parameters(model: MixedModel, params: Any, all_names: Sequence[str] = ()) -> Params:
    """From a sequence in order, or from a dict or Series by name. `all_names` may go on to the fixed effects."""
    parameters = dict.fromkeys(all_names, Parameter()) | model.covariance.parameters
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
