"""The `hold=` option: parameters that are given a value and not estimated."""

import math
from collections.abc import Mapping

import numpy as np

from jaxblock.covariance.terms import Covariance
from jaxblock.errors import JaxblockError, unknown_name


def held_values(covariance: Covariance, hold: Mapping[str, float] | None) -> np.ndarray | None:
    """Each parameter's held value, or NaN if it is free."""
    if not isinstance(hold, Mapping | None):
        raise JaxblockError('hold must name what it holds, as in hold={"residual": 1.0}.')
    if not hold:
        return None
    parameters = covariance.parameters
    reported = [name for name, _, _ in covariance.report(np.array([each.start for each in parameters.values()]))]
    held = dict.fromkeys(parameters, math.nan)
    for name, value in hold.items():
        if name not in parameters or name not in reported:
            raise unknown_name("parameter that can be held called", name, [each for each in reported if each in held])
        parameter = parameters[name]
        lower = 0.0 if parameter.kind == "deviation" else parameter.lower
        if not (
            isinstance(value, int | float | np.number) and math.isfinite(value) and lower <= value <= parameter.upper
        ):
            raise JaxblockError(
                f"{name} cannot be held at {value!r}. Give a number from {lower:g} to {parameter.upper:g}."
            )
        held[name] = math.sqrt(value) if parameter.kind == "deviation" else float(value)
    return np.array(list(held.values()))
