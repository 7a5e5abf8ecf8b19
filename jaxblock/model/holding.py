"""The `hold=` option: parameters that are given a value and not estimated."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import Parameter
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import Params, is_traced, namespace
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.given_parameters import from_named


def held_values(covariance: Covariance, hold: Mapping[str, Any] | None) -> Params | None:
    """Each parameter's held value, or NaN if it is free."""
    if not isinstance(hold, Mapping | None):
        raise JaxblockError('hold must name what it holds, as in ⟦hold={"residual": 1.0}⟧.')
    if not hold:
        return None
    parameters, reported = covariance.parameters, covariance.reported_names
    held: dict[str, Any] = dict.fromkeys(parameters, math.nan)
    correlations = {name: value for name, value in hold.items() if name in reported and name not in parameters}
    held |= _directions(covariance, correlations)
    for name, value in ((name, value) for name, value in hold.items() if name not in correlations):
        if name not in parameters or name not in reported:
            raise unknown_name("parameter that can be held called", name, reported)
        held[name] = _checked(name, value, parameters[name])
    return namespace(held).array(list(held.values()), float)


def _directions(covariance: Covariance, correlations: Mapping[str, Any]) -> dict[str, float]:
    """The parameters that give an unstructured covariance these correlations."""
    if not correlations:
        return {}
    starts = np.array([each.start for each in covariance.parameters.values()])
    usual = {each.name: float(each.value) for each in covariance.report(starts)}
    own = dict(zip(usual, covariance.parameters, strict=True))
    owners = {own[name].rpartition(")[")[0] for name in correlations}
    together = [name for name in usual if name != own[name] and own[name].rpartition(")[")[0] in owners]
    if lacking := [name for name in together if name not in correlations]:
        raise JaxblockError(f"The correlations of one matrix are held all together. Also hold {listing(lacking)}.")
    params = from_named(covariance.rebased(standardised=False), usual | dict(correlations))
    values = dict(zip(covariance.parameters, params, strict=True))
    return {own[name]: values[own[name]] for name in correlations}


def _checked(name: str, value: Any, parameter: Parameter) -> Any:
    lower = 0.0 if parameter.kind == "deviation" else parameter.lower
    if is_traced(value) and np.shape(value) == ():
        # NaN would mean that the parameter is free. An infinity spoils the fit instead.
        value = jnp.where((lower <= value) & (value <= parameter.upper), value, jnp.inf)
    else:
        is_number = not is_traced(value) and np.shape(value) == () and np.asarray(value).dtype.kind in "biuf"
        if not (is_number and math.isfinite(value) and lower <= value <= parameter.upper):
            shown = f"{float(value):g}" if is_number else repr(value)
            raise JaxblockError(
                f"{name} cannot be held at {shown}. Give one number from {lower:g} to {parameter.upper:g}."
            )
        value = float(value)
    return value**0.5 if parameter.kind == "deviation" else value
