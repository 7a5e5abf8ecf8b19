"""The covariance parameters as users see them, and functions of them with delta-method errors."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxblock.covariance.total import Covariance
from jaxblock.covariance.unstructured import Unstructured
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.linalg.arrays import Array
from jaxblock.results.analysis import Analysis
from jaxblock.results.random_effects import RandomEffects
from jaxblock.runtime.compilation import compiled_for_one_fit


class _Named(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, self)


def named_values(covariance: Covariance, params: Array) -> dict[str, Array]:
    return _Named((name, value) for name, value, _ in covariance.report(params))


def reported(analysis: Analysis, variances_only: bool = False) -> pd.Series:
    with analysis.setting.placement.scope():
        rows = list(analysis.model.covariance.report(analysis.params))
    found = pd.Series({name: float(value) for name, value, is_variance in rows if is_variance or not variances_only})
    return found.mask(found.index.isin(_unpaired(analysis)))


def _unpaired(analysis: Analysis) -> list[str]:
    return [f"cor(residual)[{first},{second}]" for first, second in analysis.specification.unpaired]


def singular_terms(analysis: Analysis) -> list[str]:
    """Those whose unstructured covariance has lost rank: it lies on the edge of the positive semidefinite matrices."""
    covariance, working = analysis.model.covariance, analysis.params / analysis.setting.units
    *parts, last = covariance.split(working)
    found = [(term.name, term.within, term.split(own)[0]) for term, own in zip(covariance.terms, parts, strict=True)]
    for model, values in zip(covariance.residual.models, covariance.residual.split(last), strict=True):
        for own in model.by_section(values):
            found += [("residual", *each) for each in model.structure.by_factor(model.unpack(own)[0])]
    starts = covariance.split(np.asarray(analysis.setting.problem.start, float))
    scales = dict(zip([term.name for term in covariance.terms], starts, strict=False))
    singular = (
        name for name, each, own in found if isinstance(each, Unstructured) and each.is_singular(own, scales.get(name))
    )
    return list(dict.fromkeys(singular))


def delta(analysis: Analysis, function: Callable[[Mapping[str, Array]], Any]) -> pd.DataFrame:
    """A row for each value of `function`: one number, a sequence or a dict of them."""
    covariance = analysis.model.covariance

    def values(params: Array) -> Array:
        result = function(named_values(covariance, params))
        if isinstance(result, Mapping):
            names[:], result = list(result), list(result.values())
        return jnp.asarray(result, params.dtype).ravel()

    names: list[Any] = []
    try:
        table = with_errors(analysis, values)
    except jax.errors.JAXTypeError:
        raise JaxblockError(
            "The function must be differentiable by JAX. Write it with jax.numpy, not numpy or math."
        ) from None
    return table.set_axis(names) if names else table


def with_errors(analysis: Analysis, function: Callable[[Array], Array]) -> pd.DataFrame:
    """The values of a function of the parameters of the search, with their errors by the delta method."""

    with analysis.setting.placement.scope():
        params = jnp.asarray(analysis.params)
        return _with_errors(analysis, function(params), jax.jacfwd(function)(params))


@compiled_for_one_fit
def _reported_jacobian(covariance: Covariance, params: Array) -> Array:
    return jax.jacfwd(lambda params: jnp.stack([each.value for each in covariance.report(params)]))(params)


def _with_errors(analysis: Analysis, estimates: Array, jacobian: Array) -> pd.DataFrame:
    estimates, jacobian = np.asarray(estimates, float), np.asarray(jacobian, float)
    # An infinite slope in a parameter at its bound, as of √0, is no part of the error.
    errors = np.linalg.norm(np.where(analysis.parameter_root.any(1), jacobian, 0) @ analysis.parameter_root, axis=1)
    return pd.DataFrame({"estimate": estimates, "std_error": errors})


def covariance_matrix(analysis: Analysis, name: str) -> pd.DataFrame:
    if name != "residual":
        random = analysis.specification.random_term(name)
        return pd.DataFrame(RandomEffects(analysis, random).within, random.columns, random.columns)
    labels, matrix = residual_covariance(analysis, analysis.params)
    table = pd.DataFrame(np.array(matrix, float), labels, labels)
    for first, second in analysis.specification.unpaired:
        table.loc[first, second] = table.loc[second, first] = np.nan
    return table


def residual_covariance(analysis: Analysis, params: Array) -> tuple[tuple[str, ...], Array]:
    """Among the traits of one record, with their labels; or of one plot."""
    covariance = analysis.model.covariance
    model, *others = covariance.residual.models
    if others or model.sections is not None:
        raise JaxblockError("The residual has a covariance for each section of the plots. See .parameters.")
    shape, variance, nugget = model.unpack(covariance.split(params)[-1])
    for factor, values in model.structure.by_factor(shape):
        if labels := getattr(factor, "labels", None):
            return labels, factor.matrix(values) + nugget * np.eye(len(labels))
    if not model.has_variance:
        raise JaxblockError("A jb.Structure gives the residual covariance among all plots. Call its own function.")
    return ("residual",), (variance + nugget) * np.ones((1, 1))


def components(analysis: Analysis) -> pd.DataFrame:
    model, estimates = analysis.model, reported(analysis)
    covariance, names = model.covariance, list(model.covariance.parameters)
    if any(parameter.kind == "deviation" for parameter in covariance.parameters.values()):
        with analysis.setting.placement.scope():
            jacobian = _reported_jacobian(covariance.without_plots(), analysis.params)
        errors = _with_errors(analysis, estimates.to_numpy(), jacobian)["std_error"].to_numpy()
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
    notes |= dict.fromkeys(_unpaired(analysis), "no record has both")
    table["note"] = [notes.get(name, "") for name in table.index]
    return table
