"""Reading the response and the weights of a formula, for a Gaussian model or for a family."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxblock.core.families.family import BaseFamily, is_count
from jaxblock.core.families.observations import Observations
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.formulas.terms import Expression, Formula
from jaxblock.model.formulas.variables import read_variable
from jaxblock.tables.frames import as_codes, as_numbers, is_numeric, row_name

MOST_SCORES = 30
ROUNDING = 0.0051  # of a proportion that was typed with two decimals


def response_values(response: Expression | None, frame: pd.DataFrame, present: np.ndarray) -> np.ndarray:
    if response is None:
        return np.full(len(frame), np.nan)
    if response.column is not None:
        return np.where(present, as_numbers(frame[response.column]), np.nan)
    variable, values = read_variable(response, frame, present, ())
    if variable.levels is not None or values.shape[1] != 1:
        raise JaxblockError(f"The response {response.name} must be one column of numbers.")
    return np.where(present, values[:, 0], np.nan)


def row_weights(weights: Any, frame: pd.DataFrame, present: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise JaxblockError("The weights are a Series with another index than the table's. Make them a column of it.")
    if not isinstance(weights, str) and np.shape(weights) != (len(frame),):
        raise JaxblockError(
            f"The weights have shape {np.shape(weights)}. Give a column's name, or one weight for each of the "
            f"{len(frame)} rows."
        )
    column = frame[weights] if isinstance(weights, str) else pd.Series(np.asarray(weights), frame.index, name="weights")
    values = np.where(present, np.nan_to_num(as_numbers(column)), 0)
    if (values < 0).any():
        raise JaxblockError(
            f"The weight in {row_name(frame, int(values.argmin()))} is negative. A weight is a reciprocal "
            "variance; zero leaves the plot out."
        )
    return values


def with_counts(formula: Formula, family: BaseFamily | None) -> Formula:
    """For a family, cbind() holds successes and failures, and not traits."""
    if family is None or not formula.traits:
        return formula
    if not family.has_trials or len(formula.traits) != 2:
        raise JaxblockError(
            f"With the {family.name} family, cbind() can only be cbind(successes, failures) of a binomial. Fit several "
            "traits in turn, with ⟦fit_each‖--response⟧."
        )
    return replace(formula, response=formula.traits[0], failures=formula.traits[1], traits=())


def may_be_labels(family: BaseFamily | None) -> bool:
    return family is not None and (family.has_trials or isinstance(family, Ordinal))


class Observed(NamedTuple):
    family: BaseFamily  # an ordinal one with its scores
    y: np.ndarray  # of a binomial, the successes
    trials: np.ndarray  # zero for a plot that has none
    frequencies: np.ndarray | None
    note: str = ""  # on how labels were read


def observed(
    family: BaseFamily, formula: Formula, frame: pd.DataFrame, present: np.ndarray, weights: np.ndarray | None
) -> Observed:
    """Any value that the family cannot have is refused."""
    response = formula.response
    if response is None:
        found = _without_response(family, weights, len(frame))
    elif isinstance(family, Ordinal):
        found = _scores(family, response, frame, present, weights)
    elif family.has_trials:
        found = _successes(family, formula, frame, present, weights)
    else:
        found = _without_response(family, weights, len(frame))._replace(y=response_values(response, frame, present))
    if family.has_trials and (row := _first(present & ~is_count(found.trials))) is not None:
        raise JaxblockError(
            f"{row_name(frame, row)} has {found.trials[row]:g} trials. The weights of a {family.name} response "
            "are its numbers of trials, so give whole numbers."
        )
    is_possible = Observations(found.family, found.trials, formula.predictors).is_possible(found.y)
    if response and (row := _first(present & ~is_possible)) is not None:
        raise _impossible(found.family, response, found.y[row], row_name(frame, row))
    return found


def _first(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _impossible(family: BaseFamily, response: Expression, value: float, row: str) -> JaxblockError:
    cause = f"{response.name} is {value:g} in {row}, and the {family.name} family needs {family.support}."
    return JaxblockError(f"{cause} {family.remedy(value)}")


def _without_response(family: BaseFamily, weights: np.ndarray | None, rows: int) -> Observed:
    if isinstance(family, Ordinal) and len(family.scores) < 2:
        raise JaxblockError('With no response to read them from, give the number of scores: ⟦family="ordinal(5)"⟧.')
    if (family.has_trials or family.has_precisions) and weights is not None:
        return Observed(family, np.full(rows, np.nan), weights, None)
    return Observed(family, np.full(rows, np.nan), np.ones(rows), weights)


def _labels(response: Expression, frame: pd.DataFrame, present: np.ndarray) -> tuple[np.ndarray, list[Any]] | None:
    """The codes and labels of a response that does not hold numbers."""
    if response.column is None:
        variable, values = read_variable(response, frame, present, ())
        return None if variable.levels is None else (values, list(variable.labels))
    column = frame[response.column]
    if (is_numeric(column) or column.dtype.kind == "b") and not response.categorical:
        return None
    codes, labels = as_codes(column, present)
    return codes, list(labels)


def _successes(
    family: BaseFamily, formula: Formula, frame: pd.DataFrame, present: np.ndarray, weights: np.ndarray | None
) -> Observed:
    response, note = formula.response, ""
    assert response is not None
    if formula.failures is not None:
        counts = [response_values(each, frame, present) for each in (response, formula.failures)]
        for expression, values in zip((response, formula.failures), counts, strict=True):
            if (row := _first(present & ~is_count(values))) is not None:
                raise JaxblockError(
                    f"{expression.name} is {values[row]:g} in {row_name(frame, row)}, and cbind() needs whole "
                    "numbers from 0. Correct the counts, and give successes and failures: cbind(sick, n - sick)."
                )
        return Observed(family, counts[0], np.nan_to_num(counts[0] + counts[1]), weights)
    if (labelled := _labels(response, frame, present)) is None:
        shares = response_values(response, frame, present)
    elif len(labelled[1]) != 2:
        raise JaxblockError(
            f"{response.name} has the labels {listing(labelled[1])}, and a {family.name} response needs two. Correct "
            'them, or for ordered classes use ⟦family="ordinal"⟧.'
        )
    else:
        shares = np.where(present, labelled[0], np.nan)
        note = f"A success is {labelled[1][1]}, and not {labelled[1][0]}"
    trials = np.ones(len(frame)) if weights is None else weights
    successes = np.round(shares * trials)
    is_share = (shares >= 0) & (shares <= 1) & (np.abs(shares * trials - successes) <= ROUNDING * trials)
    if (row := _first(present & ~is_share & is_count(trials))) is not None:
        raise _not_a_share(response, shares[row], None if weights is None else trials[row], row_name(frame, row))
    return Observed(family, successes, trials, None, note)


def _not_a_share(response: Expression, value: float, trials: float | None, row: str) -> JaxblockError:
    name = response.name
    if not 0 <= value <= 1:
        due = "0 or 1" if trials is None else "a proportion"
        remedy = (
            f'and {due} is due. For counts out of n write cbind({name}, n - {name}), or {name} / n with ⟦weights="n"⟧.'
        )
    elif trials is None:
        remedy = (
            'a proportion with no total. Give the totals in ⟦weights=⟧, or if it was not counted use ⟦family="beta"⟧.'
        )
    else:
        remedy = f'which is no whole number out of {trials:g}. Check the totals, or use ⟦family="beta"⟧.'
    return JaxblockError(f"{name} is {value:g} in {row}, {remedy}")


def _scores(
    family: Ordinal, response: Expression, frame: pd.DataFrame, present: np.ndarray, weights: np.ndarray | None
) -> Observed:
    labelled = _labels(response, frame, present)
    is_ordered = getattr(frame[response.column].dtype, "ordered", False) if response.column else False
    note = ""
    if labelled is None:
        y = response_values(response, frame, present)
    elif is_ordered and pd.Index(labelled[1]).dtype.kind in "iuf" and (np.diff(labelled[1]) > 0).all():
        y = np.where(present, np.array(labelled[1], float)[labelled[0]], np.nan)
    elif is_ordered:
        y = np.where(present, labelled[0] + 1, np.nan)
        family = replace(family, scores=(), labels=tuple(map(str, labelled[1])))
        note = f"Scores from 1: {' < '.join(map(str, labelled[1]))}"
    else:
        raise JaxblockError(
            f"{response.name} has the labels {listing(labelled[1])}, whose order is unknown. Give numbers, or an "
            "ordered factor: pandas.Categorical(..., categories=[...], ordered=True)."
        )
    scores = family.scores or tuple(np.unique(y[present]).tolist())
    if not 2 <= len(scores) <= MOST_SCORES:
        raise JaxblockError(
            f"{response.name} has {len(scores)} different scores, and an ordinal model needs from 2 to {MOST_SCORES}. "
            "Check the column, join some scores, or leave out ⟦family=⟧."
        )
    return Observed(replace(family, scores=scores), y, np.ones(len(frame)), weights, note)


def with_scores_that_occur(read: Observed) -> Observed:
    """A score that no plot has would put a threshold at infinity, or on top of another."""
    if not isinstance(read.family, Ordinal):
        return read
    lacking = [score for score in read.family.scores if score not in read.y]
    scores = tuple(score for score in read.family.scores if score not in lacking)
    if not lacking or len(scores) < 2:
        return read
    note = f"No plot has the score {listing(lacking)}, so the model has only the others"
    return read._replace(family=replace(read.family, scores=scores), note=note)
