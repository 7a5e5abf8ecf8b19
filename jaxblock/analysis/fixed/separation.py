"""What separation means for a fit's tables. Some effects are infinite, and they spoil no other."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.means import Means, Names, adjusted_means
from jaxblock.core.likelihood.separation import NEARLY_INFINITE
from jaxblock.core.linalg.arrays import SparseMatrix
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.errors import listing
from jaxblock.model.separated_levels import separated_levels
from jaxblock.tables.frames import positions_among, row_name


def infinite_limits(least_squares: LeastSquares, rows: SparseMatrix, direction: np.ndarray) -> np.ndarray:
    """For functions of the working coefficients: ±∞ for one that the separation carries there, and otherwise NaN.

    `direction` is (plots, ...). `least_squares` is on all of the plots.
    """
    up, down = (rows @ least_squares.coefficients(np.maximum(side * direction, 0.0)) for side in (1, -1))
    rises = (up > 1e-8) | (down < -1e-8)
    falls = (down > 1e-8) | (up < -1e-8)
    return np.where(rises == falls, np.nan, np.where(rises, np.inf, -np.inf))


def with_infinite_limits(analysis: Analysis, functions: Functions) -> Functions:
    """Those that rest on separated plots are not estimable, and have an infinite `limit`."""
    if not analysis.has_infinite_effects:
        return functions
    if analysis.separation.is_found:
        limits = infinite_limits(analysis.model.least_squares(), functions.rows, analysis.separation.direction)
    else:  # the search has gone far enough to show the side
        estimates = functions.estimates(analysis)
        limits = np.where(np.abs(estimates) > NEARLY_INFINITE, np.copysign(np.inf, estimates), np.nan)
    undetermined = analysis.inference.undetermined(functions.rows.toarray())
    unknown = np.concatenate([functions.unknown, undetermined], 1)
    return replace(functions, unknown=unknown, limits=np.where(functions.estimable, limits, np.nan))


def means_of(analysis: Analysis, term: Names, by: Names | None, at: At, overall: bool = False) -> Means:
    """A separated level of another factor is left out of the averages, as a level without plots is."""
    means = adjusted_means(analysis.specification, term, by, at, overall=overall)
    if not analysis.separation.is_found:
        return replace(means, functions=with_infinite_limits(analysis, means.functions))
    kept = adjusted_means(analysis.informative, term, by, at, overall=overall)
    places = positions_among(_keys(kept), _keys(means))
    own = np.where(places < 0, np.arange(len(places)), len(places) + places)
    both = Functions.stacked([means.functions, kept.functions])
    return replace(means, functions=with_infinite_limits(analysis, both.subset(own)))


def _keys(means: Means) -> pd.Index:
    return pd.Index(list(means.labels.itertuples(index=False, name=None)) or [()], tupleize_cols=False)


def _of_several_predictors(analysis: Analysis) -> str:
    is_lost = ~analysis.inference.estimable_coefficients & (analysis.model.fixed.order >= 0)
    names = np.array(analysis.specification.coding.column_names())[is_lost]
    causes = {
        "zero": "some or all plots have no extra zeros, or nothing else",
        "hurdle": "some plots have only zeros, or none",
        "dispersion": "some plots vary no more than the family's limit allows",
    }
    own = [cause for name, cause in causes.items() if any(each.startswith(f"{name}[") for each in names)]
    return (
        f"{listing(names)} {'has' if len(names) == 1 else 'have'} no finite estimate, and no standard error: "
        f"{'; '.join(own) or 'some responses are all at the end of their range'}. The other results hold at that bound."
    )


def described(analysis: Analysis) -> str:
    """What is separated, or nothing."""
    separation = analysis.separation
    if not separation.is_found:
        return _of_several_predictors(analysis) if analysis.has_infinite_effects else ""
    levels, is_named = separated_levels(analysis.specification, separation)
    sentences = []
    if levels:
        sentences.append(
            f"Every response is {'; and '.join(levels)}. Such a level has an infinite effect and no standard error, so "
            "it is left out of averages and Wald tests."
        )
    others = np.flatnonzero(separation.certain & ~is_named)
    if len(others):
        first = row_name(analysis.specification.frame, int(others[0]))
        sentences.append(
            f"The fixed effects predict {len(others):,} responses with certainty, the first in {first}. So some "
            "effects are infinite and have no standard error, and averages and Wald tests leave those plots out."
        )
    if (separation.direction[~separation.certain] != 0).any():
        sentences.append(
            "The fixed effects separate lower scores from higher ones, with no overlap. So a gap between thresholds is "
            "infinite, and a comparison across it has no standard error or Wald test."
        )
    if separation.certain[analysis.model.present].all() and len(analysis.params):
        sentences.append("No plot is left to estimate the other parameters from.")
    return " ".join([*sentences, '⟦anova(test="lrt")‖--anova --test lrt⟧ keeps it.'])
