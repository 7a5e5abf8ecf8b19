"""Covariance parameters that the user gives, under the names that `Fit.parameters` has."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import pieces
from jaxblock.errors import JaxblockError, listing, unknown_name


def from_named(covariance: Covariance, given: Any) -> np.ndarray:
    """The vector that the pure functions take."""
    names = covariance.reported_names
    if not isinstance(given, Mapping | pd.Series):
        raise JaxblockError(f"The parameters must be a dict with a value for each of: {listing(names, 20)}.")
    given = dict(given)
    for name in given.keys() - set(names):
        raise unknown_name("parameter", name, names)
    if lacking := [name for name in names if name not in given]:
        raise JaxblockError(f"The model also needs a value for {listing(lacking, 20)}. Add it to the parameters.")
    for name, (own, parameter) in zip(names, covariance.parameters.items(), strict=True):
        lower, upper = (-1, 1) if name != own else (parameter.lower, parameter.upper)
        lower = 0 if parameter.kind == "deviation" else lower
        value = given[name]
        if isinstance(value, bool) or not (
            isinstance(value, numbers.Real) and math.isfinite(value) and lower <= float(value) <= upper
        ):
            raise JaxblockError(f"{name} is {value!r}. Give a number from {lower:g} to {upper:g}.")
    params = np.array([given[name] for name in names], float)

    # The parts are views of `params`.
    *parts, last = covariance.split(params)
    groups = [(term.structures, part) for term, part in zip(covariance.terms, parts, strict=True)]
    for model, values in zip(covariance.residual.models, covariance.residual.split(last), strict=True):
        groups += [(list(model.structure.factors), own) for own in model.by_section(values)]
    for structures, values in groups:
        for structure, part in zip(
            structures, pieces(values, [len(each.parameters) for each in structures]), strict=True
        ):
            part[:] = structure.from_reported(part)
    return params
