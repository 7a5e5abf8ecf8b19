"""What a power calculation takes to be true: a model, its parameters, and each plot's expected response."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.likelihood.simulation import refuse_frequencies
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.formulas.parsing import parse
from jaxblock.model.given_parameters import from_named
from jaxblock.model.options import OPTIONS, with_defaults
from jaxblock.model.responses import row_weights
from jaxblock.model.specification import Specification, model_columns, specify
from jaxblock.studies.plan import number
from jaxblock.tables.frames import as_numbers, row_name
from jaxblock.tables.inputs import as_frame, as_names

# Columns that travel with a book's plots when it grows. No formula can name them by accident.
EXPECTED, OF_PILOT, WEIGHTS = "<expected>", "<expected by the pilot>", "<weights>"
FAR_ON_A_LINK = 20.0  # beyond this a probability is 0 or 1, and a count is in the hundreds of millions


@dataclass(frozen=True, eq=False)
class Assumptions:
    formula: str  # without a response
    options: dict[str, Any]
    variances: dict[str, float]
    mean: Any  # a column's name, a number, or one for each row
    coefficients: dict[str, float]
    pilot: Fit | None = None

    def specified(self, book: pd.DataFrame) -> Specification:
        weights = WEIGHTS if WEIGHTS in book else None
        found = specify(self.formula, book, reused=True, **self.options | {"weights": weights})
        if not found.model.present.all():
            row = row_name(book, int(found.model.present.argmin()))
            raise JaxblockError(f"{row} lacks a value that the model needs. Fill it in, or remove the plot.")
        refuse_frequencies(found.model)
        return found

    def params(self, specification: Specification) -> np.ndarray:
        return from_named(specification.model.covariance, self.variances)

    def book(self, table: Any, along: str | None) -> pd.DataFrame:
        """The columns of the model, with each plot's expected response and weight."""
        weights = self.options["weights"]
        book = model_columns(parse(self.formula), table, self.options, as_names(along)).copy()
        if weights is not None:
            book[WEIGHTS] = row_weights(weights, book, np.ones(len(book), bool))
        specification = self.specified(book)
        book[EXPECTED] = self._given_mean(table, len(book))
        if self.pilot is not None:
            own = self.pilot._analysis.specification
            estimates = self.pilot.coef.fillna(0).to_dict()
            book[OF_PILOT] = _times(own, book, estimates)
            book[EXPECTED] += _times(own, book, (estimates if self.mean is None else {}) | self.coefficients)
        elif self.coefficients:
            book[EXPECTED] += _times(specification, book, self.coefficients)
        check_range(specification, book[EXPECTED].to_numpy())
        return book

    def _given_mean(self, table: Any, rows: int) -> np.ndarray:
        if self.mean is None or isinstance(self.mean, numbers.Number):
            return np.full(rows, number("⟦mean=⟧", self.mean or 0))
        if isinstance(self.mean, str):
            values = as_numbers(as_frame(table, [self.mean], [], [self.mean])[self.mean])
        else:
            values = as_numbers(pd.Series(np.ravel(self.mean), name="mean"))
        if len(values) != rows or not np.isfinite(values).all():
            raise JaxblockError(f"⟦mean=⟧ needs a number for each of the {rows:,} rows. Name a column that has them.")
        return values


def _times(specification: Specification, book: pd.DataFrame, coefficients: Mapping[str, float]) -> np.ndarray:
    names = specification.coding.column_names()
    for name in coefficients.keys() - set(names):
        raise unknown_name("coefficient", name, names)
    known, unseen = specification.coding.rows(book)
    if unseen.count_nonzero():
        raise JaxblockError(
            "The table has cells that the pilot lacks, and so no estimate of. Give ⟦mean=⟧ as a column."
        )
    return known @ np.array([coefficients.get(name, 0.0) for name in names])


def check_range(specification: Specification, expected: np.ndarray) -> None:
    model = specification.model
    predictor = expected + (0 if model.offset is None else model.offset)
    if model.family is not None and np.abs(predictor).max() >= FAR_ON_A_LINK:
        link = model.family.link_name
        raise JaxblockError(
            f"A mean of {predictor[np.abs(predictor).argmax()]:g} on the scale of the {link} link is at the end of the "
            f"range of a {model.family.name} response. Give the {link} of each expected response."
        )


def assumptions_of(
    model: Any, table: Any, variances: Any, mean: Any, coefficients: Any, options: Mapping[str, Any]
) -> tuple[Assumptions, Any]:
    """With the table, which a pilot supplies unless one is given."""
    for name, given in (("variances", variances), ("coefficients", coefficients)):
        if not isinstance(given, Mapping | pd.Series | None):
            raise JaxblockError(f"⟦{name}=⟧ must be a dict by name.")
    variances = {} if variances is None else dict(variances)
    named = {} if coefficients is None else dict(coefficients)
    coefficients = {name: number(f"The coefficient {name}", value) for name, value in named.items()}
    if isinstance(model, Fit):
        own, own_table = _of_pilot(model, table is None)
        return Assumptions(
            _right_side(model.formula),
            with_defaults(own | dict(options)),
            _parameters(model) | variances,
            mean,
            coefficients,
            model,
        ), (own_table if table is None else table)
    if not isinstance(model, str):
        raise JaxblockError(f"The model is a {type(model).__name__}. Give a formula, or the Fit of a pilot trial.")
    if table is None:
        raise JaxblockError("A formula needs a table of plots, or a function that makes one of each size.")
    if mean is None and not coefficients:
        raise JaxblockError("Say what is to be detected, by ⟦mean=⟧ or ⟦coefficients=⟧.")
    settings = with_defaults(options)
    settings["factors"] = as_names(settings["factors"])
    if parse(model).traits:
        raise JaxblockError('Power is for one response. Begin the formula with "~", and name any trials in ⟦weights=⟧.')
    return Assumptions(_right_side(model), settings, variances, mean, coefficients), table


def _right_side(formula: str) -> str:
    return "~" + parse(formula).text.partition("~")[2]


def _of_pilot(pilot: Fit, has_own_table: bool) -> tuple[dict[str, Any], pd.DataFrame]:
    """Its options, and the plots that it analysed."""
    analysis = pilot._analysis
    specification, model = analysis.specification, analysis.model
    analysis.require_likelihood("A pilot")
    if specification.traits:
        raise JaxblockError("Power is for one response. Fit the pilot to one trait.")
    if analysis.separation.is_found or not pilot.converged:
        raise JaxblockError("The pilot has an infinite effect, or did not converge. Give a formula and its values.")
    options = {name: specification.options[name] for name in OPTIONS}
    if isinstance(model.family, Ordinal):
        options["family"] = f"ordinal({len(model.family.scores)})"
    observations = model.observations
    weights = observations.trials if observations is not None and observations.family.has_trials else model.weights
    table = specification.frame
    if weights is not None and has_own_table:
        table, options["weights"] = table.assign(**{WEIGHTS: weights}), WEIGHTS
    elif weights is not None and not isinstance(options["weights"], str):
        options["weights"] = WEIGHTS.strip("<>")  # a column of this name, unless the caller names another
    return options, table[model.present]


def _parameters(pilot: Fit) -> dict[str, float]:
    values = pilot.parameters.fillna(0)  # a correlation with an effect that has no variance
    if negative := list(pilot.variances.index[pilot.variances < 0]):
        raise JaxblockError(f"The pilot's variance of {listing(negative)} is negative. Refit without ⟦negative=⟧.")
    family = pilot._analysis.model.family
    if isinstance(family, Ordinal):  # whose scores are simulated as 1, 2 and so on
        values = values.rename({name: f"gap[{place}]" for place, name in enumerate(family.parameters, 2)})
    return values.to_dict()
