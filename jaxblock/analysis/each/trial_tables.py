"""Tables of one trial among many: what a second stage needs, and which plots to look at again."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.means import Names
from jaxblock.analysis.fixed.separation import means_of
from jaxblock.analysis.notes import label_names


def weights_of_means(fit: Fit, term: Names, by: Names | None, at: Any) -> np.ndarray:
    functions = means_of(fit._analysis, term, by, at).functions
    covariance = functions.subset(np.flatnonzero(functions.estimable)).matrices(fit._analysis, "asymptotic").covariance
    weights = np.full(len(functions.estimable), np.nan)
    weights[functions.estimable] = np.linalg.pinv(covariance, hermitian=True).diagonal()
    return weights


def sheets_by_trial(table: pd.DataFrame, by: int, taken: Collection[str]) -> dict[str, pd.DataFrame]:
    """The rows of a long table for each trial, which its first `by` columns name."""
    sheets: dict[str, pd.DataFrame] = {}
    for labels, rows in table.groupby(list(table.columns[:by]), sort=False, observed=True) if by else ():
        sheets[label_names([" ".join(map(str, labels))], [*taken, *sheets])[0]] = rows.iloc[:, by:]
    return sheets
