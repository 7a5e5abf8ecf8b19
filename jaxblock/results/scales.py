"""Means and differences on the scale of the response: by the inverse of a link, or of a transformation."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.families.ordinal import Ordinal
from jaxblock.model.specification import Specification
from jaxblock.results.analysis import Analysis
from jaxblock.results.linear import Functions

_TRANSFORMED = re.compile(r"(?:np\.)?(log|log2|log10|log1p|sqrt)\((.+?)(?:\s*\+\s*(\d*\.?\d+))?\)")
_LOG_BASES = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}


class Inverse(NamedTuple):
    """From the scale of the analysis to that of the response."""

    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    ratio: str | None = None  # what exp(`log_base` × a difference) is called, if it has a meaning
    log_base: float = 1.0


def inverse_for(specification: Specification, scale: str, values: np.ndarray | None = None) -> Inverse | None:
    """None if the analysis is on that scale already. An ordinal family needs the `values` of its parameters."""
    if scale not in ("link", "response"):
        raise unknown_name("scale", scale, ("link", "response"))
    family = specification.model.family
    if scale == "link":
        return None
    if family is None:
        return _of_transformation(specification)
    if not isinstance(family, Ordinal):
        return Inverse(family.link.mean, family.link.slope, family.link.ratio)
    if values is None:
        raise JaxblockError("A mean score depends on each fit's thresholds. Leave out ⟦scale=⟧ for the latent means.")
    return Inverse(
        lambda eta: family.moments(eta, eta, values)[0],
        lambda eta: _steps(family, eta, values).sum(-1),
    )


def _steps(family: Ordinal, eta: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Minus the slope of the mean score in each threshold."""
    return family.link.slope(eta[..., None] - family.thresholds(values)) * np.diff(family.scores)


def _of_transformation(specification: Specification) -> Inverse | None:
    formula = specification.formula
    names = [each.name for each in formula.traits or [formula.response] if each and each.column is None]
    if not any(re.match(r"(?!I\()[\w.]+\(", name) for name in names):
        return None
    found = None if formula.traits else _TRANSFORMED.fullmatch(names[0])
    if found is None or re.search(r"[(),]", found[2]):
        raise JaxblockError(
            f"{', '.join(names)} cannot be transformed back. That is offered for one response of the form log(y), "
            "log10(y), log2(y), log1p(y) or sqrt(y), also with a number added to y. Leave out ⟦scale=⟧."
        )
    added = float(found[3] or 0) + (found[1] == "log1p")
    if found[1] == "sqrt":
        return Inverse(
            lambda x: np.maximum(x, 0) ** 2 - added,
            lambda x: 2 * np.maximum(x, 0),
        )
    base = _LOG_BASES[found[1]]
    return Inverse(
        lambda x: np.exp(base * x) - added,
        lambda x: base * np.exp(base * x),
        None if added else "ratio",
        base,
    )


def inverse_of(analysis: Analysis, scale: str) -> Inverse | None:
    return inverse_for(analysis.specification, scale, analysis.model.covariance.split(analysis.params)[-1])


def response_covariance(analysis: Analysis, inverse: Inverse, functions: Functions, ddf: str | None) -> np.ndarray:
    """Of the functions after the inverse, by the delta method."""
    family = analysis.model.family
    estimates = functions.estimates(analysis)
    slopes = inverse.slope(estimates)
    covariance = slopes[:, None] * np.asarray(functions.matrices(analysis, ddf).adjusted) * slopes
    if not isinstance(family, Ordinal):
        return covariance
    # A mean score also moves with the thresholds.
    parts = (analysis.params, analysis.parameter_root)
    values, root = (analysis.model.covariance.split(each)[-1] for each in parts)
    by_thresholds = -_steps(family, estimates, values) @ family.thresholds(root)
    crossed = slopes[:, None] * (functions.rows @ analysis.inference.coefficient_root) @ by_thresholds.T  # type: ignore[attr-defined]
    return covariance + crossed + crossed.T + by_thresholds @ by_thresholds.T


def transformed_means(
    analysis: Analysis, inverse: Inverse, functions: Functions, table: pd.DataFrame, ddf: str | None
) -> pd.DataFrame:
    """The limits are transformed, and so stay inside the range of the response."""
    errors = inverse.slope(np.nan_to_num(table["estimate"].to_numpy(), posinf=0, neginf=0)) * table["std_error"]
    if isinstance(analysis.model.family, Ordinal):
        errors = 0 * errors + np.sqrt(response_covariance(analysis, inverse, functions, ddf).diagonal())
    values = {name: inverse.value(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
    return table.assign(std_error=errors, **values)


def transformed_pairs(
    analysis: Analysis,
    inverse: Inverse,
    functions: Functions,
    pairs: tuple[np.ndarray, np.ndarray],
    table: pd.DataFrame,
    ddf: str | None,
) -> tuple[pd.DataFrame, str]:
    """With what they now are. The tests stay those of the scale of the analysis."""
    if inverse.ratio is not None:
        values = {name: np.exp(inverse.log_base * table[name]) for name in ("estimate", "lower", "upper")}
        errors = inverse.log_base * values["estimate"] * table["std_error"]
        return table.assign(std_error=errors, **values), inverse.ratio
    first, second = pairs
    covariance = response_covariance(analysis, inverse, functions, ddf)
    means = inverse.value(functions.estimates(analysis))
    estimates = 0 * table["estimate"] + means[first] - means[second]
    variances = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    errors = 0 * table["std_error"] + np.sqrt(np.maximum(variances, 0))
    half = (table["upper"] - table["estimate"]) / table["std_error"] * errors
    limits = {"lower": estimates - half, "upper": estimates + half}
    return table.assign(estimate=estimates, std_error=errors, **limits), "difference of responses"
