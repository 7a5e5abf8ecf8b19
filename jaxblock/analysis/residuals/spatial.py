"""What users ask of a spatial analysis: effective dimensions, the trend in the field, and outlying plots."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.linear import t_quantile, t_tail
from jaxblock.analysis.notes import label_names
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.analysis.residuals import prediction
from jaxblock.core.linalg.effects import spans
from jaxblock.errors import JaxblockError
from jaxblock.tables.frames import file_rows


def effective_dimensions(analysis: Analysis) -> pd.Series:
    found = {term.name: RandomEffects(analysis, term).effective_dimension for term in analysis.specification.random}
    found["residual"] = float(analysis.system.density.df) - sum(found.values())
    return pd.Series(found, name="effective_dimension")


def _against_the_others(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Py and the diagonal of P. Their ratio is a plot's distance from what all other plots predict for it."""
    projected = analysis.inference.projected_response()
    precision = analysis.inference.precision_diagonal()
    informative = precision > np.finfo(analysis.likelihood.placement.dtype).eps ** 0.6 * precision.max()
    return projected, np.where(informative & analysis.model.present, precision, np.nan)


def _conditional_residuals(analysis: Analysis) -> np.ndarray:
    return analysis.specification.y - prediction.fitted_values(analysis, analysis.specification.random)


def outlying(analysis: Analysis, limit: float | None) -> tuple[np.ndarray, pd.DataFrame]:
    """The positions of the outliers among the rows, and their figures."""
    analysis.require_gaussian("The test of outliers", "See quantile_residuals().")
    if not (limit is None or (isinstance(limit, numbers.Real) and limit >= 0)):
        raise JaxblockError(f"limit is {limit!r}. Give a number of standard errors, such as 3, or leave it out.")
    residuals = _conditional_residuals(analysis)
    df = float(analysis.system.density.df)
    if analysis.model.covariance.residual.correlated:
        projected, precision = _against_the_others(analysis)
        inner = projected / np.sqrt(precision)
    else:
        inner = prediction.studentized(analysis, residuals)  # the same figure, when plots are independent
    # The scale is estimated again without the plot. The variance ratios and correlations are not.
    t = inner * np.sqrt(max(df - 1, 0) / np.maximum(df - inner**2, 1e-12))
    count = int(np.isfinite(t).sum())
    response = analysis.specification.response
    p_values = np.minimum(count * t_tail(df - 1, t), 1)
    columns = {"response": response, "fitted": response - residuals, "residual": residuals, "t": t, "p_value": p_values}
    table = pd.DataFrame(columns, analysis.specification.frame.index)
    critical = t_quantile(df - 1, 0.05 / max(count, 1)) if limit is None else limit
    positions = np.argsort(-np.abs(t), kind="stable")[: int((np.abs(t) >= critical).sum())]
    return positions, table.iloc[positions]


def located_outliers(analysis: Analysis, limit: float | None, places: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """With what is needed to find each plot. `places` are further columns. The index is the position among the rows."""
    specification = analysis.specification
    positions, figures = outlying(analysis, limit)
    frame = specification.frame
    records = positions // len(specification.traits.names if specification.traits else [0])
    response = [] if specification.formula.response is None else specification.formula.response.columns
    columns = {"record": frame.index[positions]}
    if (rows := file_rows(frame)) is not None:
        columns["file_row"] = rows[positions]
    unused = {name.casefold(): name for name in places if name.casefold() not in map(str.casefold, frame)}
    columns |= {name: places[name][records] for name in unused.values()}
    own = [name for name in frame if name not in response]
    names = label_names(own, [*columns, *figures.columns])
    columns |= {name: frame[each].to_numpy()[positions] for name, each in zip(names, own, strict=True)}
    return pd.concat([pd.DataFrame(columns), figures.reset_index(drop=True)], axis=1).set_axis(positions)


def trend_and_noise(analysis: Analysis, row: str, col: str) -> tuple[np.ndarray, np.ndarray]:
    """For each plot, the part of its fit that is due to its place; and what is left of its residual.

    The trend is every term in the rows and columns, and the smooth part of correlated residuals.
    """
    analysis.require_gaussian("Splitting the residuals into trend and noise", "Draw the predicted effects.")
    specification, model, place = analysis.specification, analysis.model, {row, col}
    trend = np.zeros(len(model.present))
    noise = _conditional_residuals(analysis)
    coefficients = model.fixed.coefficients(analysis.estimates)
    coding = specification.coding
    for term, effect, span in zip(coding.terms, coding.effects, spans(coding.effects), strict=True):
        if any(place.intersection(variable.expression.columns) for variable in term.variables):
            trend += effect.times(coefficients[span])
    for random in specification.written:
        used = {*random.grouping, *(name for term in random.part.effects for each in term for name in each.columns)}
        if used & place:
            trend += random.term.effect.times(RandomEffects(analysis, random).working_predictions.ravel())
    if model.covariance.residual.correlated:
        local = _local_noise(analysis, noise)
        trend = trend + noise - local
        noise = local
    trend = np.where(model.present, trend, np.nan)
    return trend - np.nanmean(trend), noise


def _local_noise(analysis: Analysis, residuals: np.ndarray) -> np.ndarray:
    """The predicted nugget; or without one, each plot's distance from what the other plots predict for it."""
    projected, precision = _against_the_others(analysis)
    model = analysis.model
    residual = model.covariance.residual
    rows = np.arange(len(residuals))
    local = residuals.copy()
    for part, values in zip(residual.models, residual.split(model.covariance.split(analysis.params)[-1]), strict=True):
        for section, own in enumerate(part.by_section(values) if part.structure.factors else ()):
            plots = model.present & (part.section_of(rows) == section)
            nugget = part.unpack(own)[2] / model.row_weights[plots]
            local[plots] = projected[plots] * (nugget if part.nugget else np.nan_to_num(1 / precision[plots]))
    return local
