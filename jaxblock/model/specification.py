"""A formula, its options and a table, read into a model with the labels that its arrays stand for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.core.covariance.residuals import Residual
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.families.observations import FamilyResidual, Observations
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.unindexed import Unindexed
from jaxblock.errors import JaxblockError, listing, unknown_name, warn
from jaxblock.model.aliasing import Aliasing, resolve
from jaxblock.model.formulas.coding import Coding, code_terms
from jaxblock.model.formulas.needed_rows import complete_rows
from jaxblock.model.formulas.terms import Formula
from jaxblock.model.formulas.variables import Variable, read_variable, warn_of_misreading
from jaxblock.model.holding import held_values
from jaxblock.model.joint_terms import joined, of_single_terms
from jaxblock.model.options import with_defaults
from jaxblock.model.predictors import rows
from jaxblock.model.predictors.formulas import family_of, parse_model
from jaxblock.model.predictors.observed import observations_of
from jaxblock.model.random_terms import (
    RandomTerm,
    find_term,
    random_terms,
    refuse_repeated_terms,
    with_orthonormal_columns,
)
from jaxblock.model.relatives.genetic_groups import warn_of_confounded_groups, with_groups
from jaxblock.model.relatives.unknown_parents import is_parent, with_unknown_parents
from jaxblock.model.residual_syntax import ResidualSyntax, parse_residual
from jaxblock.model.responses import (
    Observed,
    may_be_labels,
    observed,
    response_values,
    row_weights,
    with_counts,
    with_scores_that_occur,
)
from jaxblock.model.term_options import individuals_by_column, relatives_by_term
from jaxblock.model.term_structures import placing_columns
from jaxblock.model.traits import Traits, never_together, warn_of_binomial_counts
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.tables.frames import rows_at
from jaxblock.tables.inputs import as_frame, as_names


@dataclass(frozen=True, eq=False)
class Specification:
    formula: Formula
    frame: pd.DataFrame  # the columns that are used, with every row
    model: MixedModel
    y: np.ndarray  # if Gaussian, less any offset. NaN where the row is left out, or the formula has no response
    coding: Coding
    aliasing: Aliasing
    random: tuple[RandomTerm, ...]
    options: dict[str, Any]  # as given, for a related model
    offsets: tuple[Variable, ...] = ()
    traits: Traits | None = None  # after cbind(), when `frame` has a row for each record and trait
    unpaired: tuple[tuple[str, str], ...] = ()  # traits whose residual correlation no record bears on
    response_note: str = ""  # on how its labels were read
    wide: tuple[pd.DataFrame, dict[str, Any]] | None = None  # after cbind(), the table and the options as given
    codings: Mapping[str, Coding] = field(default_factory=dict)  # of each predictor, if there is more than the mean's
    predictor: str | None = None  # if this is the view of one of them

    @property
    def response(self) -> np.ndarray:
        """With its offset."""
        return self.y if self.model.offset is None or self.model.family else self.y + self.model.offset

    @property
    def response_name(self) -> str:
        return "y" if self.formula.response is None else self.formula.response.name

    def offset_of(self, frame: pd.DataFrame) -> np.ndarray:
        """For new rows."""
        return sum((variable.evaluate(frame)[:, 0] for variable in self.offsets), np.zeros(len(frame)))

    @property
    def written(self) -> list[RandomTerm]:
        """The random terms as the formula has them, though some may share a covariance."""
        members = (each for term in self.random for each in term.members or [term])
        return [each for each in members if self.predictor in (None, each.part.predictor)]

    def of(self, name: str) -> "Specification":
        """One predictor as if it were the model. It keeps the working columns of all, and so shares their fit."""
        if name not in self.codings:
            raise unknown_name("predictor", name, self.codings)
        model, predictors = self.model, self.model.predictors
        assert model.observations is not None
        sizes = [sum(each.size for each in coding.effects) for coding in self.codings.values()]
        is_own = np.repeat([each == name for each in self.codings], sizes)
        effects = tuple(rows.of_predictor(each, predictors, name) for each in model.fixed.effects)
        fixed = replace(model.fixed, effects=effects, order=model.fixed.order[is_own])
        observations = Observations(model.observations.family, model.observations.trials)
        random = tuple(
            rows.with_effect(each, rows.of_predictor(each.term.effect, predictors, name)) for each in self.random
        )
        return replace(
            self,
            model=replace(
                model, fixed=fixed, observations=observations, offset=model.offset if name == "mean" else None
            ),
            coding=self.codings[name],
            aliasing=Aliasing(fixed, self.aliasing.null[is_own], 0),
            random=random,
            offsets=self.offsets if name == "mean" else (),
            codings={},
            predictor=name,
        )

    def random_term(self, name: str | tuple[str, ...]) -> RandomTerm:
        """Terms that share a covariance are named together, as in ("animal", "dam"), or one by one."""
        if isinstance(name, tuple):
            members = {find_term(self.written, each) for each in name}
            name = next((each.name for each in self.random if set(each.members) == members), "+".join(name))
        return find_term([*self.written, *(each for each in self.random if each.members)], name)

    def index_of(self, random: RandomTerm) -> int:
        """Among the terms of the model."""
        return [each.term.name for each in self.random].index(random.term.name)


def specify(
    formula: str | Formula,
    data: Any,
    *,
    codes: bool = False,
    reused: bool = False,
    curve_start: Mapping[str, float] | None = None,
    **given: Any,
) -> Specification:
    """Reads a model, given any of its `OPTIONS`. It has no system yet.

    If the labels are `codes`, none of them stands for an unknown parent. If it is `reused` for other responses, it
    keeps the scores of an ordinal family that this one lacks.
    """
    options: dict[str, Any] = with_defaults(given) | {"codes": codes, "reused": reused, "curve_start": curve_start}
    parsed = formula if isinstance(formula, Formula) else parse_model(formula, options)
    options["factors"] = as_names(options["factors"])
    parsed = with_counts(parsed, family_of(options))
    if parsed.traits:
        return _of_traits(parsed, data, options)
    frame = model_columns(parsed, data, options)
    with blas_threads_for(len(frame) ** 2 if options["kinship"] is None else np.inf):
        return _specified(parsed, frame, options)


def model_columns(parsed: Formula, data: Any, options: dict[str, Any], more: Iterable[str] = ()) -> pd.DataFrame:
    """The columns that a model uses, and `more` of labels. Their roles tell how a file is to be read."""
    syntax = parse_residual(options["residual"])
    factors = options["factors"]
    weights = [options["weights"]] if isinstance(options["weights"], str) else []
    grouping = [name for part in parsed.random for name in (*part.grouping, *part.at[:1])]
    responses = [parsed.response, parsed.failures, *parsed.traits]
    responses = [] if may_be_labels(family_of(options)) and parsed.failures is None else responses
    numeric = [*(each.column for each in responses if each and each.column), *weights, *parsed.known_columns]
    # A column that is a number anywhere in the model is read as one, even if it also groups the plots.
    fixed = [each for term in parsed.all_fixed for each in term]
    slopes = [each.column for each in fixed if not each.categorical and each.column not in factors]
    slopes += [name for each in fixed if each.column is None for name in each.columns]
    labels = [name for name in (*factors, *grouping, *syntax.labels, *more) if name not in [*slopes, *numeric]]
    names = [*parsed.columns, *weights, *_placing(syntax, options), *factors, *more]
    added = options.get("added", ())
    for name in parsed.predictors.curve.columns if parsed.predictors.curve else ():
        if not _has_column(data, name):
            raise JaxblockError(
                f"{name!r} is neither a column nor a parameter of the curve. Correct it, or add it to ⟦nonlinear=⟧."
            )
    return as_frame(data, *([name for name in each if name not in added] for each in (names, labels, numeric)))


def _placing(syntax: ResidualSyntax, options: dict[str, Any]) -> list[str]:
    return [*syntax.labels, *syntax.axes, *placing_columns(options["covariance"])]


def columns_for(parsed: Formula, data: Any, options: dict[str, Any], more: Iterable[str]) -> pd.DataFrame:
    """As `model_columns`, for one response or several."""
    parsed = with_counts(parsed, family_of(options))
    return model_columns(parsed, data, _long_options(parsed, data, options)[1] if parsed.traits else options, more)


def _long_options(parsed: Formula, data: Any, given: dict[str, Any]) -> tuple[Traits, dict[str, Any]]:
    # "trait" in a formula means the responses, unless the table has a column of that name.
    taken = [name for name in (*parsed.columns, *given["factors"]) if name != "trait" or _has_column(data, name)]
    traits = Traits.of(parsed, [*taken, str(given["weights"])])
    covariance = given["covariance"]
    options = given | {"added": (traits.column, traits.record)}
    among_traits = covariance.get("residual") if isinstance(covariance, Mapping) else None
    if among_traits is not None:
        options["covariance"] = {name: value for name, value in covariance.items() if name != "residual"}
    return traits, options | {"residual": traits.residual(given["residual"], among_traits)}


def _of_traits(parsed: Formula, data: Any, given: dict[str, Any]) -> Specification:
    traits, options = _long_options(parsed, data, given)
    wide = model_columns(parsed, data, options)
    values = np.column_stack(
        [response_values(each, wide, wide[each.columns].notna().all(axis=1).to_numpy()) for each in parsed.traits]
    )
    for name, column in zip(traits.names, values.T, strict=True):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise JaxblockError(f"The trait {name!r} is empty or constant. Leave it out of cbind().")
    warn_of_binomial_counts(parsed.traits, values)
    if not isinstance(given["weights"], str | None):
        by_record = np.asarray(row_weights(given["weights"], wide, np.ones(len(wide), bool)))
        options["weights"] = np.repeat(by_record, len(traits.names))
    crossed = traits.crossed(parsed)
    terms = [*crossed.fixed, crossed.offsets, *(term for part in crossed.random for term in part.effects)]
    columns = [name for term in terms for each in term for name in each.columns]
    columns += [name for part in crossed.random for name in (*part.grouping, *part.at[:1])]
    crossed = replace(crossed, columns=(traits.value, *dict.fromkeys(columns)))
    found = _specified(crossed, traits.long(wide).assign(**{traits.value: values.ravel()}), options)
    return _without_unpaired(replace(found, traits=traits, wide=(wide, given)))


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
    syntax = parse_residual(options["residual"])
    factors = options["factors"]
    weights = options["weights"]
    hold = options["hold"]
    used = [*parsed.columns, *([weights] if isinstance(weights, str) else [])]
    placing = _placing(syntax, options)
    refuse_repeated_terms(parsed.random)
    _warn_of_absent_checks(parsed, frame)
    relatives = relatives_by_term(options["kinship"], options["pedigree"], parsed.random)
    individuals = individuals_by_column(relatives, parsed.random)
    parts = parsed.random if options["codes"] else with_unknown_parents(parsed.random, frame, individuals)
    parents = [name for name in individuals if is_parent(name, individuals)]
    present = syntax.complete(frame) & complete_rows(parsed, frame, parents)
    own_weights = row_weights(weights, frame, present)
    family = family_of(options)
    if own_weights is not None:
        present &= own_weights > 0
    read = None if family is None or not present.any() else observed(family, parsed, frame, present, own_weights)
    if read is not None:
        present &= read.trials > 0
        holds_a_gap = isinstance(hold, Mapping) and any(str(name).startswith("gap[") for name in hold)
        read = read if options["reused"] or holds_a_gap else with_scores_that_occur(read)
    if not present.any():
        empty = [name for name in used + placing if len(frame) and frame[name].isna().all()]
        cause = f"column {empty[0]!r} is missing in every row" if empty else "no row has all the columns of the model"
        raise JaxblockError(f"There are no plots to analyse: {cause}. Check the table and the column names.")
    y = response_values(parsed.response, frame, present) if read is None else np.where(present, read.y, np.nan)
    offsets = dict(read_variable(each, frame, present, ()) for each in parsed.offsets)
    for variable, values in offsets.items():
        if variable.levels is not None or values.shape[1] != 1:
            raise JaxblockError(f"{variable.expression.name} must be one column of numbers.")
    offset = sum(values[:, 0] for values in offsets.values()) if offsets else None
    y = y if offset is None or read is not None else y - offset
    coding = code_terms(with_groups(parsed, parts, relatives).fixed, frame, present, factors)
    random = random_terms(parts, frame, present, factors, relatives, of_single_terms(options["covariance"]))
    codings, predictors = _codings(parsed, coding, random, frame, present, factors), parsed.predictors
    if codings:
        coding = rows.joint_coding(codings)
        random = [
            rows.with_effect(each, rows.in_rows(each.term.effect, predictors, each.part.predictor)) for each in random
        ]
    random = joined(random, options["covariance"])
    random = [with_orthonormal_columns(each, hold if isinstance(hold, Mapping) else ()) for each in random]
    slopes = [each for part in parsed.random for term in part.effects for each in term]
    varying = [name for each in slopes for name in each.columns]
    warn_of_misreading(coding.values, present, [*factors, *varying, *syntax.axes])
    aliasings = {name: resolve(each.effects, present) for name, each in codings.items()}
    aliasing = rows.joint_aliasing(aliasings, predictors) if codings else resolve(coding.effects, present)
    observations = None if read is None else observations_of(parsed, frame, read, present, codings, options)
    residual = syntax.on(frame, present) if observations is None else Residual((FamilyResidual.of(observations),))
    warn_of_confounded_groups(coding, aliasing.fixed.order)
    structure = Covariance(tuple(each.term for each in random), residual)
    if read is not None and isinstance(hold, Mapping):
        hold = {read.family.parameter_name(name): value for name, value in hold.items()}
    held = held_values(structure, hold)
    model = MixedModel(aliasing.fixed, structure, present, own_weights, held, Unindexed(), offset=offset)
    found = Specification(parsed, frame, model, y, coding, aliasing, tuple(random), options, tuple(offsets))
    return found if read is None else _generalised(replace(found, codings=codings), read, observations)


def _codings(
    parsed: Formula, of_mean: Coding, random: list[RandomTerm], frame: pd.DataFrame, present: np.ndarray, factors: Any
) -> dict[str, Coding]:
    """By predictor; or none, if there is the mean's alone."""
    if any(each.relatives and each.relatives.groups and each.part.predictor != "mean" for each in random):
        raise JaxblockError("Only the mean's predictor takes genetic groups. Give the pedigree without them.")
    further = {name: code_terms(terms, frame, present, factors) for name, terms in parsed.further}
    return {name: further.get(name, of_mean) for name in parsed.predictors.names if further}


def _warn_of_absent_checks(parsed: Formula, frame: pd.DataFrame) -> None:
    """One trial of a series may lack a check, so this is no error."""
    for name, checks in {part.factor: part.checks for part in parsed.random if part.checks}.items():
        if absent := [each for each in checks if not rows_at(frame[name], [each], strict=False).any()]:
            warn(f"The checks {listing(absent)} are not among the levels of {name}.")


def _generalised(found: Specification, read: Observed, observations: Observations | None) -> Specification:
    model = replace(found.model, weights=read.frequencies, observations=observations)
    if isinstance(read.family, Ordinal):
        if found.codings:
            raise JaxblockError("An ordinal response has one linear predictor. Leave out ⟦nonlinear=⟧.")
        misfit_of_constant = model.least_squares().residuals(1.0 * model.present)
        if np.abs(misfit_of_constant).max() > 1e-8:
            raise JaxblockError(
                "The thresholds of an ordinal model hold an intercept. Take 0 or -1 out of the formula."
            )
    return replace(found, model=model, response_note=read.note)
