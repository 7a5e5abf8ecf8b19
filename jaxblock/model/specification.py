"""A formula, its options and a table, read into a model with the labels that its arrays stand for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.covariance.total import Covariance
from jaxblock.covariance.user import Structure
from jaxblock.errors import JaxblockError, unknown_name, warn
from jaxblock.model.aliasing import Aliasing, resolve
from jaxblock.model.coding import Coding, code_terms
from jaxblock.model.formula import parse
from jaxblock.model.holding import held_values
from jaxblock.model.needed_rows import complete_rows
from jaxblock.model.random_terms import RandomTerm, random_terms, refuse_repeated_terms, with_orthonormal_columns
from jaxblock.model.residual_syntax import ResidualSyntax, parse_residual
from jaxblock.model.term_options import bare_name, individuals_by_column, relatives_by_term
from jaxblock.model.term_structures import placing_columns
from jaxblock.model.terms import Expression, Formula
from jaxblock.model.traits import Traits, never_together, warn_of_binomial_counts
from jaxblock.model.unknown_parents import is_parent, with_unknown_parents
from jaxblock.model.variables import Variable, read_variable, warn_of_misreading
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.systems.model import MixedModel
from jaxblock.systems.unindexed import Unindexed
from jaxblock.tables.frames import as_numbers, row_name
from jaxblock.tables.inputs import as_frame


@dataclass(frozen=True, eq=False)
class Specification:
    formula: Formula
    frame: pd.DataFrame  # the columns that are used, with every row
    model: MixedModel
    y: np.ndarray  # less any offset; NaN where the row is left out, or the formula has no response
    coding: Coding
    aliasing: Aliasing
    random: tuple[RandomTerm, ...]
    options: dict[str, Any]  # as given, for a related model
    offsets: tuple[Variable, ...] = ()
    traits: Traits | None = None  # after cbind(), when `frame` has a row for each record and trait
    unpaired: tuple[tuple[str, str], ...] = ()  # traits whose residual correlation no record bears on

    @property
    def response(self) -> np.ndarray:
        """With its offset."""
        return self.y if self.model.offset is None else self.y + self.model.offset

    def offset_of(self, frame: pd.DataFrame) -> np.ndarray:
        """For new rows."""
        return sum((variable.evaluate(frame)[:, 0] for variable in self.offsets), np.zeros(len(frame)))

    def random_term(self, name: str) -> RandomTerm:
        """By its name, or by its grouping if no other term has that."""
        named = [each for each in self.random if bare_name(each.name) == bare_name(name)]
        matches = named or [each for each in self.random if bare_name(each.part.factor) == bare_name(name)]
        if len(matches) != 1:
            raise unknown_name("random term", name, [each.name for each in self.random])
        return matches[0]


def specify(
    formula: str | Formula,
    data: Any,
    factors: str | Iterable[str] = (),
    weights: Any = None,
    residual: str | Structure | None = None,
    kinship: Mapping[str, Any] | None = None,
    covariance: Mapping[str, str | Structure] | None = None,
    hold: Mapping[str, float] | None = None,
    pedigree: Mapping[str, Any] | None = None,
    codes: bool = False,
) -> Specification:
    """Reads a model. It has no system yet. If the labels are `codes`, none of them stands for an unknown parent."""
    parsed = formula if isinstance(formula, Formula) else parse(formula)
    factors = [factors] if isinstance(factors, str) else list(factors or ())
    options = {"factors": factors, "weights": weights, "residual": residual, "kinship": kinship}
    options |= {"covariance": covariance, "hold": hold, "pedigree": pedigree, "codes": codes}
    if parsed.traits:
        return _of_traits(parsed, data, options)
    frame = model_columns(parsed, data, options)
    with blas_threads_for(len(frame) ** 2 if kinship is None else np.inf):
        return _specified(parsed, frame, options)


def model_columns(parsed: Formula, data: Any, options: dict[str, Any], more: Iterable[str] = ()) -> pd.DataFrame:
    """The columns that a model uses, and `more` of labels. Their roles tell how a file is to be read."""
    syntax, factors = parse_residual(options["residual"]), options["factors"]
    weights = [options["weights"]] if isinstance(options["weights"], str) else []
    grouping = [name for part in parsed.random for name in (*part.grouping, *part.at[:1])]
    numeric = [*(each.column for each in (parsed.response, *parsed.traits) if each and each.column), *weights]
    # A column that is a number anywhere in the model is read as one, even if it also groups the plots.
    fixed = [each for term in parsed.fixed for each in term]
    slopes = [each.column for each in fixed if not each.categorical and each.column not in factors]
    slopes += [name for each in fixed if each.column is None for name in each.columns]
    labels = [name for name in (*factors, *grouping, *syntax.labels, *more) if name not in [*slopes, *numeric]]
    names = [*parsed.columns, *weights, *_placing(syntax, options), *factors, *more]
    added = options.get("added", ())
    return as_frame(data, *([name for name in each if name not in added] for each in (names, labels, numeric)))


def _placing(syntax: ResidualSyntax, options: dict[str, Any]) -> list[str]:
    return [*syntax.labels, *syntax.axes, *placing_columns(options["covariance"])]


def columns_for(parsed: Formula, data: Any, options: dict[str, Any], more: Iterable[str]) -> pd.DataFrame:
    """As `model_columns`, for one response or several."""
    return model_columns(parsed, data, _long_options(parsed, data, options)[1] if parsed.traits else options, more)


def _long_options(parsed: Formula, data: Any, given: dict[str, Any]) -> tuple[Traits, dict[str, Any]]:
    # "trait" in a formula means the responses, unless the table has a column of that name.
    taken = [name for name in (*parsed.columns, *given["factors"]) if name != "trait" or _has_column(data, name)]
    traits, covariance = Traits.of(parsed, [*taken, str(given["weights"])]), given["covariance"]
    options = given | {"added": (traits.column, traits.record)}
    among_traits = covariance.get("residual") if isinstance(covariance, Mapping) else None
    if among_traits is not None:
        options["covariance"] = {name: value for name, value in covariance.items() if name != "residual"}
    return traits, options | {"residual": traits.residual(given["residual"], among_traits)}


def _of_traits(parsed: Formula, data: Any, given: dict[str, Any]) -> Specification:
    traits, options = _long_options(parsed, data, given)
    wide = model_columns(parsed, data, options)
    values = np.column_stack(
        [_response(each, wide, wide[each.columns].notna().all(axis=1).to_numpy()) for each in parsed.traits]
    )
    for name, column in zip(traits.names, values.T, strict=True):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise JaxblockError(f"The trait {name!r} is empty or constant. Leave it out of cbind().")
    warn_of_binomial_counts(parsed.traits, values)
    if not isinstance(given["weights"], str | None):
        by_record = np.asarray(_weights(given["weights"], wide, np.ones(len(wide), bool)))
        options["weights"] = np.repeat(by_record, len(traits.names))
    crossed = traits.crossed(parsed)
    terms = [*crossed.fixed, crossed.offsets, *(term for part in crossed.random for term in part.effects)]
    columns = [name for term in terms for each in term for name in each.columns]
    columns += [name for part in crossed.random for name in (*part.grouping, *part.at[:1])]
    crossed = replace(crossed, columns=(traits.value, *dict.fromkeys(columns)))
    found = _specified(crossed, traits.long(wide).assign(**{traits.value: values.ravel()}), options)
    return _without_unpaired(replace(found, traits=traits))


def _has_column(data: Any, name: str) -> bool:
    try:
        as_frame(data, [name], [name])
    except JaxblockError:
        return False
    return True


def _without_unpaired(found: Specification) -> Specification:
    """The likelihood does not depend on the residual correlation of two traits that no record has together."""
    model = found.model
    unpaired = never_together(model.covariance.residual, model.present)
    if not unpaired:
        return found
    for first, second in unpaired.values():
        message = f"No record has both {first} and {second}, so their residual correlation is not estimated."
        warn(message)
    held = np.where(
        [name in unpaired for name in model.covariance.parameters], 0, np.nan if model.held is None else model.held
    )
    return replace(found, model=replace(model, held=held), unpaired=tuple(unpaired.values()))


def _specified(parsed: Formula, frame: pd.DataFrame, options: dict[str, Any]) -> Specification:
    syntax, factors, weights, hold = (
        parse_residual(options["residual"]),
        options["factors"],
        options["weights"],
        options["hold"],
    )
    used, placing = [*parsed.columns, *([weights] if isinstance(weights, str) else [])], _placing(syntax, options)
    refuse_repeated_terms(parsed.random)
    relatives = relatives_by_term(options["kinship"], options["pedigree"], parsed.random)
    individuals = individuals_by_column(relatives, parsed.random)
    parts = parsed.random if options["codes"] else with_unknown_parents(parsed.random, frame, individuals)
    parents = [name for name in individuals if is_parent(name, individuals)]
    present = syntax.complete(frame) & complete_rows(parsed, frame, parents)
    row_weights = _weights(weights, frame, present)
    if row_weights is not None:
        present &= row_weights > 0
    if not present.any():
        empty = [name for name in used + placing if frame[name].isna().all()] if len(frame) else []
        cause = f"column {empty[0]!r} is missing in every row" if empty else "no row has all the columns of the model"
        raise JaxblockError(f"There are no plots to analyse: {cause}. Check the table and the column names.")
    y = _response(parsed.response, frame, present)
    offsets = dict(read_variable(each, frame, present, ()) for each in parsed.offsets)
    for variable, values in offsets.items():
        if variable.levels is not None or values.shape[1] != 1:
            raise JaxblockError(f"{variable.expression.name} must be one column of numbers.")
    offset = sum(values[:, 0] for values in offsets.values()) if offsets else None
    y = y if offset is None else y - offset
    coding = code_terms(parsed.fixed, frame, present, factors)
    random = random_terms(parts, frame, present, factors, relatives, options["covariance"])
    random = [with_orthonormal_columns(each, hold if isinstance(hold, Mapping) else ()) for each in random]
    varying = [name for part in parsed.random for term in part.effects for each in term for name in each.columns]
    warn_of_misreading(coding.values, present, [*factors, *varying, *syntax.axes])
    aliasing = resolve(coding.effects, present)
    structure = Covariance(tuple(each.term for each in random), syntax.on(frame, present))
    model = MixedModel(
        aliasing.fixed, structure, present, row_weights, held_values(structure, hold), Unindexed(), offset=offset
    )
    return Specification(parsed, frame, model, y, coding, aliasing, tuple(random), options, tuple(offsets))


def _response(response: Expression | None, frame: pd.DataFrame, present: np.ndarray) -> np.ndarray:
    if response is None:
        return np.full(len(frame), np.nan)
    if response.column is not None:
        return np.where(present, as_numbers(frame[response.column]), np.nan)
    variable, values = read_variable(response, frame, present, ())
    if variable.levels is not None or values.shape[1] != 1:
        raise JaxblockError(f"The response {response.name} must be one column of numbers.")
    return np.where(present, values[:, 0], np.nan)


def _weights(weights: Any, frame: pd.DataFrame, present: np.ndarray) -> np.ndarray | None:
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
            f"The weight in {row_name(frame.index, int(values.argmin()))} is negative. A weight is a reciprocal "
            "variance; zero leaves the plot out."
        )
    return values
