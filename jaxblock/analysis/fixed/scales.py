"""Means and differences on the scale of the response: by the inverse of a link, or of a transformation."""

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.core.families.links import LINKS
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.formulas.transformations import Inverse, inverse_of_response
from jaxblock.model.specification import Specification

POINTS_ON_ELLIPSE = 180  # an even number


def inverse_for(specification: Specification, scale: str) -> Inverse | None:
    """None if the analysis is on that scale already."""
    if scale not in ("link", "response"):
        raise unknown_name("scale", scale, ("link", "response"))
    family = specification.model.family
    if scale == "link":
        return None
    if family is None:
        return _of_transformation(specification)
    if not isinstance(family, Ordinal):
        own = {
            None: family.link_name,
            "mean": family.link_name,
            "zero": "logit",
            "hurdle": "logit",
            "dispersion": "log",
        }
        name = own.get(specification.predictor, "identity")
        if name == "identity":
            return _of_transformation(specification) if specification.predictor in (None, "mean") else None
        return Inverse(LINKS[name].mean, LINKS[name].slope, LINKS[name].ratio)
    raise JaxblockError("A mean score depends on each fit's thresholds. Leave out ⟦scale=⟧ for the latent means.")


def _steps(family: Ordinal, eta: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Minus the slope of the mean score in each threshold."""
    return family.link.slope(eta[..., None] - family.thresholds(values)) * np.diff(family.scores)


def _of_transformation(specification: Specification) -> Inverse | None:
    formula = specification.formula
    frame = specification.frame
    if formula.traits:
        transformed = [each.name for each in formula.traits if each.column is None]
        if transformed:
            raise JaxblockError(f"{listing(transformed)} cannot be transformed back in cbind(). Leave out ⟦scale=⟧.")
        return None
    if formula.response is None:
        return None
    return inverse_of_response(formula.response, frame[np.asarray(specification.model.present)])


def inverse_of(analysis: Analysis, scale: str) -> Inverse | None:
    family, gaps = analysis.family, analysis.separation.gaps
    if not (isinstance(family, Ordinal) and gaps is not None and scale == "response"):
        return inverse_for(analysis.specification, scale)
    values = analysis.model.covariance.split(analysis.params)[-1]
    # Beside an infinite threshold, an infinite latent mean does not say which scores are likely.
    is_lost = (analysis.separation.direction[~analysis.separation.certain] != 0).any()
    return Inverse(
        lambda eta: np.where(np.isinf(eta) & is_lost, np.nan, family.moments(eta, eta, values)[0]),
        lambda eta: _steps(family, eta, values).sum(-1),
    )


def coefficient_of_variation(analysis: Analysis, residual_variance: float) -> float:
    """Of one plot's response, in per cent. NaN where the response has no true zero, or a row is no plot."""
    model, specification = analysis.model, analysis.specification
    if model.weights is not None:
        if not model.free[model.covariance.is_error_variance].all():  # the rows are estimates with known errors
            return np.nan
        residual_variance *= float(np.mean(1 / model.row_weights[model.present]))
    try:
        inverse = inverse_of(analysis, "response") or Inverse(np.positive, np.ones_like)
    except JaxblockError:
        return np.nan
    if inverse.ratio is not None:  # of a lognormal response
        return 100 * float(np.sqrt(np.expm1(inverse.log_base**2 * residual_variance)))
    values = specification.response[model.present]
    mean = values.mean()
    if inverse.value(values).min() < 0 or inverse.value(mean) <= 0:
        return np.nan
    return 100 * float(np.sqrt(residual_variance) * np.abs(inverse.slope(mean)) / inverse.value(mean))


def response_covariance(analysis: Analysis, inverse: Inverse, functions: Functions, ddf: str | None) -> np.ndarray:
    """Of the functions after the inverse, by the delta method."""
    family = analysis.family
    estimates = functions.estimates(analysis)
    slopes = inverse.slope(estimates)
    covariance = slopes[:, None] * np.asarray(functions.matrices(analysis, ddf).adjusted) * slopes
    if not isinstance(family, Ordinal):
        return covariance
    # A mean score also moves with the thresholds.
    parts = (analysis.params, analysis.parameter_root)
    values, root = (analysis.model.covariance.split(each)[-1] for each in parts)
    by_thresholds = -_steps(family, estimates, values) @ family.thresholds(root)
    crossed = slopes[:, None] * (functions.rows @ analysis.inference.coefficient_root) @ by_thresholds.T
    return covariance + crossed + crossed.T + by_thresholds @ by_thresholds.T


def transformed_means(
    analysis: Analysis, inverse: Inverse, functions: Functions, table: pd.DataFrame, ddf: str | None
) -> pd.DataFrame:
    """The limits are transformed, and so stay inside the range of the response."""
    errors = transformed_errors(inverse, table["estimate"].to_numpy(), table["std_error"].to_numpy())
    if isinstance(analysis.model.family, Ordinal):
        errors = 0 * errors + np.sqrt(response_covariance(analysis, inverse, functions, ddf).diagonal())
    values = {name: inverse.value(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
    return _with_ordered_limits(table.assign(std_error=errors, **values))


def transformed_errors(inverse: Inverse, estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.abs(inverse.slope(np.nan_to_num(estimates, posinf=0, neginf=0))) * errors


def _with_ordered_limits(table: pd.DataFrame) -> pd.DataFrame:
    """A reciprocal turns them round."""
    limits = np.sort(table[["lower", "upper"]].to_numpy(), 1)
    return table.assign(lower=limits[:, 0], upper=limits[:, 1])


def as_ratios(inverse: Inverse, table: pd.DataFrame) -> pd.DataFrame:
    """Contrasts of logarithms, or of logits."""
    values = {name: np.exp(inverse.log_base * table[name]) for name in ("estimate", "lower", "upper")}
    errors = abs(inverse.log_base) * values["estimate"] * table["std_error"]
    return _with_ordered_limits(table.assign(std_error=errors, t=np.sign(inverse.log_base) * table["t"], **values))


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
        return as_ratios(inverse, table), inverse.ratio
    first, second = pairs
    covariance = response_covariance(analysis, inverse, functions, ddf)
    means = inverse.value(functions.estimates(analysis))
    estimates = 0 * table["estimate"] + means[first] - means[second]
    variances = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    errors = 0 * table["std_error"] + np.sqrt(np.maximum(variances, 0))
    multiples = ((table["upper"] - table["estimate"]) / table["std_error"]).to_numpy()
    on_link = np.asarray(functions.matrices(analysis, ddf).adjusted)
    lower, upper = _limits_of_differences(inverse, functions.estimates(analysis), on_link, pairs, multiples)
    t = np.copysign(table["t"], estimates)
    return table.assign(estimate=estimates, std_error=errors, t=t, lower=lower, upper=upper), "difference of responses"


@np.errstate(invalid="ignore", divide="ignore")
def _limits_of_differences(
    inverse: Inverse,
    means: np.ndarray,
    covariance: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    multiples: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The range of each difference of responses, over the ellipse of so many standard errors round its two means.

    It holds zero just when the ellipse meets the line of equal means, which is when the test does not reject.
    """
    first, second = pairs
    error = np.sqrt(covariance[first, first] + covariance[second, second] - 2 * covariance[first, second])
    # The first mean is its regression on the difference, and a remainder that the second mean shares.
    with_difference = (covariance[first, first] - covariance[first, second]) / error
    shared = np.sqrt(np.maximum(covariance[first, first] - with_difference**2, 0))
    lower, upper = np.full(len(first), np.inf), np.full(len(first), -np.inf)
    for angle in np.linspace(0, 2 * np.pi, POINTS_ON_ELLIPSE, endpoint=False):
        along, across = multiples * np.cos(angle), multiples * np.sin(angle)
        shift = along * with_difference + across * shared
        differences = inverse.value(means[first] + shift) - inverse.value(means[second] + shift - along * error)
        lower, upper = np.minimum(lower, differences), np.maximum(upper, differences)
    return lower, upper
