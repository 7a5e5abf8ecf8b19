"""The covariance parameters as users see them, and functions of them with delta-method errors."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.covariance.total import Covariance
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.linalg.arrays import Array
from jaxblock.results.analysis import Analysis
from jaxblock.results.random_effects import RandomEffects


class _Named(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, self)


def named_values(covariance: Covariance, params: Array) -> dict[str, Array]:
    return _Named((name, value) for name, value, _ in covariance.report(params))


def reported(analysis: Analysis, variances_only: bool = False) -> pd.Series:
    with analysis.setting.placement.scope():
        rows = list(analysis.model.covariance.report(analysis.params))
    return pd.Series({name: float(value) for name, value, is_variance in rows if is_variance or not variances_only})


def delta(analysis: Analysis, function: Callable[[Mapping[str, Array]], Any]) -> pd.DataFrame:
    """A row for each value of `function`: one number, a sequence or a dict of them."""
    covariance = analysis.model.covariance

    def values(params: Array) -> Array:
        result = function(named_values(covariance, params))
        if isinstance(result, Mapping):
            names[:], result = list(result), list(result.values())
        return jnp.asarray(result, params.dtype).ravel()

    names: list[Any] = []
    with analysis.setting.placement.scope():
        try:
            estimates, pull_back = jax.linearize(values, jnp.asarray(analysis.params))
        except jax.errors.JAXTypeError:
            raise JaxblockError(
                "The function must be differentiable by JAX. Write it with jax.numpy, not numpy or math."
            ) from None
        jacobian = np.asarray(jax.vmap(pull_back)(jnp.eye(len(analysis.params))), float).T
    # An infinite slope in a parameter at its bound, as of √0, is no part of the error.
    errors = np.linalg.norm(np.where(analysis.parameter_root.any(1), jacobian, 0) @ analysis.parameter_root, axis=1)
    return pd.DataFrame({"estimate": np.asarray(estimates, float), "std_error": errors}, names or None)


def covariance_matrix(analysis: Analysis, name: str) -> pd.DataFrame:
    if name != "residual":
        random = analysis.specification.random_term(name)
        return pd.DataFrame(RandomEffects(analysis, random).within, random.columns, random.columns)
    covariance = analysis.model.covariance
    model, *others = covariance.residual.models
    if others or model.sections is not None:
        raise JaxblockError("The residual has a covariance for each section of the plots. See .parameters.")
    shape, variance, nugget = model.unpack(covariance.split(analysis.params)[-1])
    for factor, values in model.structure.by_factor(shape):
        if labels := getattr(factor, "labels", None):
            return pd.DataFrame(factor.matrix(values) + nugget * np.eye(len(labels)), labels, labels)
    if not model.has_variance:
        raise JaxblockError("A jb.Structure gives the residual covariance among all plots. Call its own function.")
    return pd.DataFrame([[variance + nugget]], ["residual"], ["residual"])


def components(analysis: Analysis) -> pd.DataFrame:
    model, estimates = analysis.model, reported(analysis)
    covariance, names = model.covariance, list(model.covariance.parameters)
    if any(parameter.kind == "deviation" for parameter in covariance.parameters.values()):
        errors = delta(analysis, dict)["std_error"].to_numpy()
    else:
        errors = np.hypot.reduce(analysis.parameter_root, 1, initial=0)
    notes = dict(zip(names, np.where(analysis.at_bound, "at its bound", np.where(model.free, "", "held")), strict=True))
    table = pd.DataFrame({"estimate": estimates, "std_error": np.where(errors > 0, errors, np.nan)})
    variances = reported(analysis, variances_only=True)
    table["std_dev"] = np.sqrt(variances.where(variances >= 0))
    table["ratio"] = variances / variances["residual"] if variances.get("residual", 0) > 0 else np.nan
    levels = {
        name: term.effect.size if term.is_component else term.effect.levels
        for term in covariance.terms
        for name in term.parameters
    }
    table["levels"] = pd.Series(levels, dtype="Int64")
    table["note"] = [notes.get(name, "") for name in table.index]
    return table
