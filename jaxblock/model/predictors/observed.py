"""What the distribution of each plot needs beside its predictors, and the refusal of data that cannot inform those."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.families.observations import Observations
from jaxblock.errors import JaxblockError
from jaxblock.model.formulas.coding import Coding
from jaxblock.model.formulas.terms import Formula
from jaxblock.model.predictors.curve_starts import curve_start, identified
from jaxblock.model.responses import Observed
from jaxblock.tables.frames import as_numbers


def numbers_of(names: Sequence[str], frame: pd.DataFrame) -> np.ndarray:
    """(rows, names)."""
    return np.column_stack([np.zeros((len(frame), 0)), *(as_numbers(frame[name]) for name in names)])


def observations_of(
    formula: Formula,
    frame: pd.DataFrame,
    read: Observed,
    present: np.ndarray,
    codings: Mapping[str, Coding],
    options: Mapping[str, Any],
) -> Observations:
    predictors, trials, y = formula.predictors, np.where(present, read.trials, 1), read.y[present]
    found = Observations(read.family, trials, predictors)
    if formula.known_columns or predictors.curve:
        found = replace(found, columns=numbers_of(formula.known_columns, frame)).within(present)
    if predictors.zeros is not None:
        _check_zeros(formula, read, present, options["reused"])
    if (curve := predictors.curve) is None:
        return found
    assert found.columns is not None
    used = present & ((read.y != 0) | (predictors.zeros != "hurdle"))
    target = read.family.starting_predictor(read.y[used], trials[used]) if formula.response else np.nan * y
    starts = curve_start(formula, options["curve_start"] or {}, found.columns[used], target, frame[used])
    return replace(found, curve_start=identified(starts, curve, found.columns[used], codings, used))


def _check_zeros(formula: Formula, read: Observed, present: np.ndarray, is_reused: bool) -> None:
    kind, y = formula.predictors.zeros, read.y[present]
    if read.family.has_trials and (read.trials[present] == 1).all():
        raise JaxblockError(
            f"With 0/1 records the chance of a zero is the mean's, so ⟦{kind}=⟧ cannot be told from it. Leave it out."
        )
    if formula.response is None or is_reused:
        return
    if (y != 0).all():
        raise JaxblockError(f"{formula.response.name} is never 0, so ⟦{kind}=⟧ has nothing to explain. Leave it out.")
    if (y == 0).all():
        raise JaxblockError(
            f"{formula.response.name} is 0 in every plot, so nothing can be estimated. Check the column."
        )
