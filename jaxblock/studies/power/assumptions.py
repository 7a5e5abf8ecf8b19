"""What a power calculation takes to be true: a model, its parameters, and each plot's expected response."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.families.predictors import Predictors
from jaxblock.core.likelihood.simulation import refuse_frequencies
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.formulas.coding import owned_name
from jaxblock.model.given_parameters import from_named
from jaxblock.model.options import OPTIONS, with_defaults
from jaxblock.model.predictors.expected import given_means
from jaxblock.model.predictors.formulas import parse_model
from jaxblock.model.responses import row_weights
from jaxblock.model.specification import Specification, model_columns, specify
from jaxblock.studies.plan import number
from jaxblock.tables.frames import row_name
from jaxblock.tables.inputs import as_names

# Columns that travel with a book's plots when it grows. No formula can name them by accident.
EXPECTED, OF_PILOT, WEIGHTS = "<expected>", "<expected by the pilot>", "<weights>"
FAR_ON_A_LINK = 20.0  # beyond this a probability is 0 or 1, and a count is in the hundreds of millions


@dataclass(frozen=True, eq=False)
class Assumptions:
    formula: str  # without a response
    options: dict[str, Any]
    variances: dict[str, float]
    mean: Any  # see `given_means`
    coefficients: dict[str, float]
    pilot: Fit | None = None

    def specified(self, book: pd.DataFrame) -> Specification:
        options: dict[str, Any] = {**self.options, "weights": WEIGHTS if WEIGHTS in book else None}
        found = specify(self.formula, book, reused=True, curve_start=self._curve_start(book), **options)
        if not found.model.present.all():
            row = row_name(book, int(found.model.present.argmin()))
            raise JaxblockError(f"{row} lacks a value that the model needs. Fill it in, or remove the plot.")
        refuse_frequencies(found.model)
        return found

    @property
    def predictors(self) -> Predictors:
        return parse_model(self.formula, self.options).predictors

    def _curve_start(self, book: pd.DataFrame) -> dict[str, float]:
        """Near the truth, which the book has in part until its own terms are read."""
        names = self.predictors.names
        start = dict(zip(names, self.predictors.of_plots(expected_of(book, self.predictors)).mean(0), strict=True))
        given = {**({} if self.pilot is None else self.pilot.coef.dropna().to_dict()), **self.coefficients}
        firsts = {name.partition("[")[0]: value for name, value in reversed(given.items())}
        return {name: start[name] or given.get(f"{name}[Intercept]", firsts.get(name, 0.0)) for name in names}

    def params(self, specification: Specification) -> np.ndarray:
        return from_named(specification.model.covariance, self.variances)

    def book(self, table: Any, along: str | None) -> pd.DataFrame:
        """The columns of the model, with each plot's expected response and weight."""
        weights = self.options["weights"]
        book = model_columns(parse_model(self.formula, self.options), table, self.options, as_names(along)).copy()
        if weights is not None:
            book[WEIGHTS] = row_weights(weights, book, np.ones(len(book), bool))
        names = self.predictors.names
        of_plan, of_pilot = ([f"{kind}{name}" for name in names] for kind in (EXPECTED, OF_PILOT))
        book[of_plan] = given_means(self.mean, self.predictors, table, len(book))
        specification = self.specified(book)
        given = self.mean if isinstance(self.mean, Mapping) else () if self.mean is None else ["mean"]
        if self.pilot is not None:
            own, estimates = self.pilot._analysis.specification, self.pilot.coef.fillna(0).to_dict()
            book[of_pilot] = _times(own, book, estimates)
            kept = {name: value for name, value in estimates.items() if _owner(name, names) not in given}
            book[of_plan] += _times(own, book, kept | self.coefficients)
        else:
            book[of_plan] += _times(specification, book, self.coefficients)
            said = {*given, *(_owner(name, names) for name in self.coefficients), "mean"}
            for name in (name for name in names if name not in said):
                raise JaxblockError(f'Give {name} its true value, as in ⟦coefficients={{"{name}[Intercept]": -1}}⟧.')
        check_range(specification, book[of_plan[0]].to_numpy())
        return book


def expected_of(book: pd.DataFrame, predictors: Predictors, kind: str = EXPECTED) -> np.ndarray:
    """For each row of the effects."""
    return predictors.with_pairs(book[[f"{kind}{name}" for name in predictors.names]].to_numpy(float))


def _owner(coefficient: str, predictors: tuple[str, ...]) -> str:
    return next((name for name in predictors if coefficient.startswith(f"{name}[")), "mean")


def _times(specification: Specification, book: pd.DataFrame, coefficients: Mapping[str, float]) -> np.ndarray:
    """(plots, predictors)."""
    names = specification.coding.column_names()
    for name in coefficients.keys() - set(names):
        raise unknown_name("coefficient", name, names)
    columns = []
    for predictor, coding in (specification.codings or {"mean": specification.coding}).items():
        known, unseen = coding.rows(book)
        if unseen.count_nonzero():
            raise JaxblockError(
                "The table has cells that the pilot lacks, and so no estimate of. Give ⟦mean=⟧ as a column."
            )
        columns.append(
            known @ np.array([coefficients.get(owned_name(predictor, name), 0.0) for name in coding.column_names()])
        )
    return np.column_stack(columns)


def check_range(specification: Specification, expected: np.ndarray) -> None:
    model = specification.model
    predictor = expected + (0 if model.offset is None else model.offset)
    has_ends = model.family is not None and not model.family.link.has_units and model.predictors.curve is None
    if model.family is not None and has_ends and np.abs(predictor).max() >= FAR_ON_A_LINK:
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
    if parse_model(model, settings).traits:
        raise JaxblockError('Power is for one response. Begin the formula with "~", and name any trials in ⟦weights=⟧.')
    return Assumptions(_right_side(model), settings, variances, mean, coefficients), table


def _right_side(formula: str) -> str:
    return "~" + formula.partition("~")[2]


def _of_pilot(pilot: Fit, has_own_table: bool) -> tuple[dict[str, Any], pd.DataFrame]:
    """Its options, and the plots that it analysed."""
    analysis = pilot._analysis
    specification, model = analysis.specification, analysis.model
    analysis.require_likelihood("A pilot")
    if specification.traits:
        raise JaxblockError("Power is for one response. Fit the pilot to one trait.")
    if analysis.has_infinite_effects or not pilot.converged:
        raise JaxblockError("The pilot has an infinite effect, or did not converge. Give a formula and its values.")
    options = {name: specification.options[name] for name in OPTIONS}
    if isinstance(model.family, Ordinal):
        options["family"] = f"ordinal({len(model.family.scores)})"
    observations = model.observations
    weights = model.weights
    if observations is not None and (observations.family.has_trials or observations.family.has_precisions):
        weights = observations.trials if observations.family.has_trials or options["weights"] is not None else None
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
