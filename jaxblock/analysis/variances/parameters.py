"""The covariance parameters as users see them, and functions of them with delta-method errors."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import Array
from jaxblock.errors import JaxblockError, unknown_name

_SINGULAR = "the covariance is singular"


class _Named(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, self)


def named_values(covariance: Covariance, params: Array) -> dict[str, Array]:
    return _Named((name, value) for name, value, _ in covariance.report(params))


def reported(analysis: Analysis, variances_only: bool = False) -> pd.Series:
    with analysis.likelihood.placement.scope():
        rows = list(analysis.model.covariance.report(analysis.params))
    found = pd.Series(
        {name: float(value) for name, value, is_variance in rows if is_variance or not variances_only}, dtype=float
    )
    if (gaps := analysis.separation.gaps) is not None and analysis.family is not None:
        infinite = itertools.compress(analysis.family.parameters, gaps.is_infinite)
        found = found.mask(found.index.isin(list(infinite)), np.inf)
    return found.mask(found.index.isin([*_unpaired(analysis), *_without_variance(found)]))


def _without_variance(estimates: pd.Series) -> list[str]:
    """The correlations with an effect whose variance is zero."""
    vanished = [name.removesuffix("]").partition("[") for name in estimates.index[estimates == 0]]
    ends = [(f"cor({owner})[{label},", f"cor({owner})[", f",{label}]") for owner, _, label in vanished if label]
    ends += [(f"cor({name},", "cor(", f",{name})") for name in estimates.index[estimates == 0]]  # between terms
    return [
        name
        for name in estimates.index
        if any(
            name.startswith(first) or (name.startswith(owner) and name.endswith(last)) for first, owner, last in ends
        )
    ]


def _unpaired(analysis: Analysis) -> list[str]:
    return [f"cor(residual)[{first},{second}]" for first, second in analysis.specification.unpaired]


def singular_terms(analysis: Analysis) -> list[str]:
    """Those whose covariance has lost rank: it lies on the edge of the positive semidefinite matrices."""
    covariance = analysis.model.covariance
    names = [*(term.name for term in covariance.terms), "residual"]
    return [
        name for name, flags in zip(names, covariance.split(analysis.estimate.singular), strict=True) if flags.any()
    ]


def delta(analysis: Analysis, function: Callable[[Mapping[str, Array]], Any]) -> pd.DataFrame:
    """A row for each value of `function`: one number, a sequence or a dict of them."""
    covariance = analysis.model.covariance

    fixed, count = analysis.model.fixed, len(analysis.params)
    places = {name: place for place, name in enumerate(analysis.specification.coding.column_names())}
    is_known = known_coefficients(analysis)

    class WithCoefficients(dict[str, Array]):
        """They are found only if they are asked for. "top" stands for "top[Intercept]"."""

        def __init__(self, joint: Array) -> None:
            super().__init__(named_values(covariance, joint[:count]))
            self.working = joint[count:]

        def __missing__(self, name: str) -> Array:
            place = places.get(name, places.get(f"{name}[Intercept]"))
            if place is None:
                raise unknown_name("parameter or coefficient", name, [*self, *places])
            return fixed.coefficients(self.working)[place] * (1 if is_known[place] else np.nan)

    def values(params: Array) -> Array:
        result = function(WithCoefficients(params))
        if isinstance(result, Mapping):
            names[:] = list(result)
            result = list(result.values())
        return jnp.asarray(result, params.dtype).ravel()

    names: list[Any] = []
    try:
        with analysis.likelihood.placement.scope():
            joint = jnp.asarray(np.concatenate([analysis.params, analysis.estimates]))
            estimates, jacobian = values(joint), np.asarray(jax.jacrev(values)(joint), float)
    except jax.errors.JAXTypeError:
        raise JaxblockError(
            "The function must be differentiable by JAX. Write it with jax.numpy, not numpy or math."
        ) from None
    table = _with_errors(analysis, estimates, jacobian[:, :count])
    if (rows := jacobian[:, count:]).any():
        variances = table["std_error"] ** 2 + analysis.variances_of(sparse.csr_array(rows), "asymptotic").covariance
        if (shared := analysis.inference.coefficient_root) is not None:
            by_parameters = np.where(analysis.parameter_root.any(1), jacobian[:, :count], 0) @ analysis.parameter_root
            variances += 2 * (by_parameters * (rows @ shared)).sum(1)
        table["std_error"] = np.sqrt(np.maximum(variances, 0))
    return table.set_axis(names) if names else table


def known_coefficients(analysis: Analysis) -> np.ndarray:
    """Flags of those that are neither aliased nor infinite."""
    return (
        analysis.inference.estimable_coefficients if analysis.has_infinite_effects else analysis.model.fixed.order >= 0
    )


def with_errors(analysis: Analysis, function: Callable[[Array], Array]) -> pd.DataFrame:
    """The values of a function of the parameters of the search, with their errors by the delta method."""

    with analysis.likelihood.placement.scope():
        params = jnp.asarray(analysis.params)
        return _with_errors(analysis, function(params), jax.jacfwd(function)(params))


def _reported_jacobian(covariance: Covariance, params: np.ndarray) -> np.ndarray:
    """By an imaginary step, which is exact to rounding. Autodiff would compile a program for these few numbers."""
    steps = 1e-30 * np.where(params == 0, 1, np.abs(params))
    reports = (covariance.report(params + 1j * step) for step in np.diag(steps))
    moved = ([each.value for each in report] for report in reports)
    return np.array(list(moved), complex).imag.T / steps


def _with_errors(analysis: Analysis, estimates: Array, jacobian: Array) -> pd.DataFrame:
    estimates, jacobian = np.asarray(estimates, float), np.asarray(jacobian, float)
    # An infinite slope in a parameter at its bound, as of √0, is no part of the error.
    errors = np.linalg.norm(np.where(analysis.parameter_root.any(1), jacobian, 0) @ analysis.parameter_root, axis=1)
    return pd.DataFrame({"estimate": estimates, "std_error": errors})


def covariance_matrix(analysis: Analysis, name: str | tuple[str, ...]) -> pd.DataFrame:
    if name != "residual":
        random = analysis.specification.random_term(name)
        table = pd.DataFrame(RandomEffects(analysis, random).within, random.columns, random.columns)
        members = [analysis.specification.random_term(each) for each in name] if isinstance(name, tuple) else [random]
        order = (
            [label for each in members for label in random.columns[each.own_columns]] if random.members else table.index
        )
        return table.loc[order, order] if isinstance(name, tuple) else table
    labels, matrix = residual_covariance(analysis, analysis.params)
    table = pd.DataFrame(np.array(matrix, float), labels, labels)
    for first, second in analysis.specification.unpaired:
        table.loc[first, second] = table.loc[second, first] = np.nan
    return table


def residual_covariance(analysis: Analysis, params: Array) -> tuple[tuple[str, ...], Array]:
    """Among the traits of one record, with their labels; or of one plot."""
    covariance = analysis.model.covariance
    model, *others = covariance.residual.models
    if (family := analysis.model.family) is not None:
        if "residual" in covariance.residual.parameters:
            return ("residual",), params[-1] * np.ones((1, 1))
        if family.name not in ("binomial", "ordinal") or analysis.specification.codings:
            raise JaxblockError(f"A {family.name} response has no one residual variance. For a ratio use delta().")
        return ("residual",), np.full((1, 1), family.link.latent_variance)  # of the liability
    if others or model.sections is not None:
        raise JaxblockError("The residual has a covariance for each section of the plots. See .parameters.")
    shape, variance, nugget = model.unpack(covariance.split(params)[-1])
    for factor, values in model.structure.by_factor(shape):
        if labels := getattr(factor, "labels", None):
            return labels, factor.matrix(values) + nugget * np.eye(len(labels))
    if not model.has_variance:
        raise JaxblockError("A jb.Structure gives the residual covariance among all plots. Call its own function.")
    return ("residual",), (variance + nugget) * np.ones((1, 1))


def _notes_on_singular(analysis: Analysis, estimates: pd.Series) -> dict[str, str]:
    singular, notes = analysis.estimate.singular, {}
    for own in analysis.model.covariance.split(np.arange(len(estimates))):
        if not singular[own].any():
            continue
        for name, value in estimates.iloc[own].items():
            is_correlation = name.startswith("cor(")
            if value == 0 or (is_correlation and abs(value) > 1 - 1e-9):
                notes[name] = "at its bound"
            elif is_correlation:
                notes[name] = "a variance is 0" if np.isnan(value) else _SINGULAR
    return notes


def components(analysis: Analysis) -> pd.DataFrame:
    model = analysis.model
    estimates = reported(analysis)
    covariance = model.covariance
    names = list(model.covariance.parameters)
    if any(parameter.kind == "deviation" for parameter in covariance.parameters.values()):
        jacobian = _reported_jacobian(covariance, analysis.params)
        errors = _with_errors(analysis, estimates.to_numpy(), jacobian)["std_error"].to_numpy()
    else:
        errors = np.hypot.reduce(analysis.parameter_root, 1, initial=0)
    notes = dict(zip(names, np.where(analysis.at_bound, "at its bound", np.where(model.free, "", "held")), strict=True))
    notes |= {name: "held" for name, free in zip(covariance.reported_names, model.free, strict=True) if not free}
    notes |= _notes_on_singular(analysis, estimates)
    is_known = np.array([notes.get(name, "") not in ("", _SINGULAR) for name in estimates.index]) | ~np.isfinite(
        estimates
    )
    table = pd.DataFrame({"estimate": estimates, "std_error": np.where((errors > 0) & ~is_known, errors, np.nan)})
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
