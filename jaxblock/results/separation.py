"""Levels whose responses are all at one end of their range. Their effects are infinite, and they spoil no other."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.errors import listing
from jaxblock.inference.estimability import undetermined_part
from jaxblock.linalg.arrays import SparseMatrix
from jaxblock.linalg.least_squares import LeastSquares
from jaxblock.model.cells import cell_terms
from jaxblock.results.analysis import Analysis
from jaxblock.results.covariate_values import At
from jaxblock.results.linear import Functions
from jaxblock.results.means import Means, Names, adjusted_means
from jaxblock.tables.frames import positions_among


def infinite_limits(least_squares: LeastSquares, rows: SparseMatrix, signs: np.ndarray) -> np.ndarray:
    """For functions of the working coefficients: ±∞ for one that the separated cells carry there, and otherwise NaN.

    `signs` is (plots, ...). `least_squares` is on all of the plots.
    """
    up, down = (rows @ least_squares.coefficients(np.maximum(side * signs, 0.0)) for side in (1, -1))
    rises = (up > 1e-8) | (down < -1e-8)
    falls = (down > 1e-8) | (up < -1e-8)
    return np.where(rises == falls, np.nan, np.where(rises, np.inf, -np.inf))


def with_infinite_limits(analysis: Analysis, functions: Functions) -> Functions:
    """Those that rest on a separated cell are not estimable, and have an infinite `limit`."""
    if not analysis.signs.any():
        return functions
    limits = infinite_limits(analysis.model.least_squares(), functions.rows, analysis.signs)
    undetermined = undetermined_part(analysis.system.least_squares, functions.rows.toarray())
    unknown = np.concatenate([functions.unknown, undetermined], 1)
    return replace(functions, unknown=unknown, limits=np.where(functions.estimable, limits, np.nan))


def means_of(analysis: Analysis, term: Names, by: Names | None, at: At) -> Means:
    """A separated level of another factor is left out of the averages, as a level without plots is."""
    means = adjusted_means(analysis.specification, term, by, at)
    if not analysis.signs.any():
        return means
    kept = adjusted_means(analysis.informative, term, by, at)
    places = positions_among(_keys(kept), _keys(means))
    own = np.where(places < 0, np.arange(len(places)), len(places) + places)
    first, second = means.functions, kept.functions
    # Their unknown parts are in different coordinates, and so must not cancel.
    unknown = sparse.block_diag([sparse.coo_array(each.unknown) for each in (first, second)]).toarray()
    both = Functions(sparse.vstack([first.rows, second.rows], "csr"), unknown, np.append(first.offset, second.offset))
    return replace(means, functions=with_infinite_limits(analysis, both.subset(own)))


def _keys(means: Means) -> pd.Index:
    return pd.Index(list(means.labels.itertuples(index=False, name=None)), tupleize_cols=False)


def described(analysis: Analysis) -> str:
    """Which levels are separated, or nothing."""
    model, specification = analysis.model, analysis.specification
    if model.observations is None or not analysis.signs.any():
        return ""
    cells = model.observations.separated_cells(specification.y, model.row_weights > 0)
    parts = []
    named = np.zeros(len(model.present), bool)
    for (term, effect), signs in zip(cell_terms(specification.coding, model), cells, strict=True):
        # The cells of an interaction are not listed again within a level that has been named.
        signs = np.where(effect.totals(1.0 * ~named) > 0, signs, 0)
        named |= effect.times(signs) != 0
        for sign, end in ((-1, "lowest"), (1, "highest")):
            labels = [
                ":".join(str(each.labels[code]) for each, code in zip(term.factors, cell, strict=True))
                for cell in term.cells[signs == sign]
            ]
            if labels:
                parts.append(f"the {end} possible in {term.name} {listing(labels, 20)}")
    return (
        f"Every response is {'; and '.join(parts)}. Such a level has an infinite effect and no standard error, so it "
        'is left out of averages and Wald tests. ⟦anova(test="lrt")‖--anova --test lrt⟧ keeps it.'
    )
