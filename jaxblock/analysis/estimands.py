"""What a user compares: the means of a fixed or a random factor, or its slopes. All are rows of `Functions`."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.means import Means, Names, covariate_columns
from jaxblock.analysis.fixed.separation import means_of
from jaxblock.analysis.fixed.several_predictors import means_of_response, needs_several
from jaxblock.analysis.random.means import is_random_factor, predicted_means
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.tables.frames import as_numbers, rows_at

STEP = 1e-5  # of a covariate's range, for the slope of a curve


def estimands(
    analysis: Analysis,
    term: Names,
    by: Names | None,
    at: At,
    ddf: str | None = None,
    of: str | None = None,
    scale: str = "link",
) -> Means:
    """The slopes in a covariate, if `of` names one, and otherwise the means. They are on the scale of the link."""
    if needs_several(analysis.specification, scale):
        analysis.method_of_df(ddf)
        means_at = functools.partial(means_of_response, analysis, term, by, scale=scale, of_one=_of_one_predictor)
        return means_at(at) if of is None else _slopes(analysis, means_at, at, of)
    analysis = analysis.of("mean") if analysis.specification.codings else analysis
    if not is_random_factor(analysis.specification, term):
        means_at = functools.partial(means_of, analysis, term, by, overall=of is not None)
        return means_at(at) if of is None else _slopes(analysis, means_at, at, of)
    if of is not None:
        raise JaxblockError(f"{term!r} is random. Its slopes are in ⟦blups({term!r})‖--blups⟧.")
    if ddf not in (None, "asymptotic"):
        raise JaxblockError(
            f"{term!r} is random, so its means are predictions, with normal limits. Leave out ⟦ddf=⟧, or make it fixed."
        )
    return predicted_means(analysis, str(term), by, at)


def _of_one_predictor(analysis: Analysis, factors: list[str], at: At) -> Means:
    for name in (name for name in factors if is_random_factor(analysis.specification, name)):
        return predicted_means(analysis, name, [each for each in factors if each != name], at)
    return means_of(analysis, factors, None, at, overall=True)


def entries(
    analysis: Analysis, term: str, by: Names | None, at: At, checks: Any, candidates: Any, scale: str
) -> tuple[Means, Any]:
    """The means of the checks and the candidates; and the checks, which the formula may have named."""
    specification = analysis.specification
    if checks is None:
        named = next((each.checks for each in specification.formula.random if each.grouping == (term,)), ())
        checks = [name for name in named if rows_at(specification.frame[term], [name], strict=False).any()] or None
    if candidates is None:
        return estimands(analysis, term, by, at, scale=scale), checks
    if not pd.api.types.is_list_like(candidates):
        raise JaxblockError(f"⟦candidates=⟧ is {candidates!r}. Give a list of levels.")
    if is_random_factor(specification, term) and not specification.codings:
        means = predicted_means(analysis, term, by, at, candidates)
    else:
        means = estimands(analysis, term, by, at, scale=scale)
    wanted = [*candidates, *([] if checks is None else checks if pd.api.types.is_list_like(checks) else [checks])]
    rows = np.flatnonzero(rows_at(means.labels[means.compared[0]], wanted))
    labels, notes = means.labels.iloc[rows].reset_index(drop=True), np.broadcast_to(means.note, len(means.labels))[rows]
    return Means(labels, means.compared, means.by, means.functions.subset(rows), means.empty_cell[rows], notes), checks


def _slopes(analysis: Analysis, means_at: Callable[[At], Means], at: At, of: str) -> Means:
    """By central differences of the means, which are exact for a line or a parabola."""
    specification = analysis.specification
    covariates = covariate_columns(specification)
    if of not in covariates:
        raise unknown_name("numeric covariate of the fixed terms called", of, sorted(covariates))
    if not isinstance(at, Mapping | None):
        raise JaxblockError('at must name its covariates, as in ⟦at={"dose": 10}⟧.')
    values = as_numbers(specification.frame[of])[specification.model.present]
    at = {of: np.nanmean(values), **(at or {})}
    centre = means_at(at)
    points, step = np.asarray(at[of], float), STEP * (np.nanmax(values) - np.nanmin(values))
    above, below = (means_at(at | {of: (points + each).tolist()}).functions for each in (step, -step))
    if above.random is not None:
        raise JaxblockError("Slopes are for the levels of fixed factors. Use ⟦predict()‖--predict⟧ for random ones.")
    unknown = np.concatenate([above.unknown, below.unknown], 1)
    slopes = Functions((above.rows - below.rows) / (2 * step), unknown, (above.offset - below.offset) / (2 * step))
    return replace(centre, functions=slopes)
