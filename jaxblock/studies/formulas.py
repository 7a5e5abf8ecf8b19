"""Studies of any model that `fit` takes: the model that is simulated, and those that are fitted to it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fixed.means import adjusted_means
from jaxblock.core.covariance.user import Structure, UserDefined
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.user import Family, UserFamily
from jaxblock.core.likelihood.simulation import refuse_frequencies
from jaxblock.core.linalg.effects import Effect
from jaxblock.core.moments import methods
from jaxblock.errors import JaxblockError, marked, unknown_name, warn
from jaxblock.model import planning
from jaxblock.model.given_parameters import from_named
from jaxblock.model.options import OPTIONS, with_defaults
from jaxblock.model.predictors.expected import given_means
from jaxblock.model.predictors.formulas import family_of, parse_model
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.model.relatives.pedigree import read_pedigree
from jaxblock.model.specification import Specification, specify
from jaxblock.model.term_options import read_relatives
from jaxblock.runtime.fingerprints import digest, fingerprint
from jaxblock.studies.estimators import AnalysisModel, StudyMethod, assumed
from jaxblock.studies.plan import Layout
from jaxblock.studies.projection import Treatments
from jaxblock.studies.storage import canonical
from jaxblock.tables.frames import as_numbers, group_levels, is_name_of_labels, is_numeric, row_name
from jaxblock.tables.inputs import as_frame, as_names

# A checkpoint's digest holds these options even at their defaults. It holds any other only if it was given.
_ALWAYS_IN_DIGEST = ("factors", "weights", "residual", "kinship", "pedigree", "covariance")
METHODS = ("reml", "ml", "known", *(name for name in methods.METHODS if name != "shah"))
TRUE = "the true model"


@dataclass(frozen=True, eq=False)
class ModelLayout(Layout):
    """A field book with a formula."""

    table: Any
    columns: tuple[str, ...]  # of the treatments
    truth: Specification
    mean: np.ndarray  # of each row of the effects, beside those of its treatment

    @property
    def treated(self) -> int:
        return self.truth.model.predictors.names.index(_treated(self.truth, self.columns))

    @property
    def curve_start(self) -> dict[str, float]:
        predictors = self.truth.model.predictors
        return dict(zip(predictors.names, predictors.of_plots(self.mean).mean(0), strict=True))

    @property
    def variance_names(self) -> tuple[str, ...]:
        return tuple(self.truth.model.covariance.reported_names)

    @property
    def draw_shapes(self) -> dict[str, tuple[int, ...]]:
        terms = self.truth.model.covariance.terms
        shapes: dict[str, tuple[int, ...]] = {term.name: (term.effect.levels, term.effect.width) for term in terms}
        return shapes if self.truth.model.family else shapes | {"residual": self.treatment.shape}

    def params(self, variances: dict[str, float]) -> np.ndarray:
        return from_named(self.truth.model.covariance, variances)

    @property
    def random_treatments(self) -> tuple[int, ...]:
        return _treatment_terms(self.truth, self.columns)


def _treated(specification: Specification, columns: tuple[str, ...]) -> str:
    """The predictor that the treatments act on: the mean's, or the first parameter of a curve that has them."""
    for name in specification.model.predictors.of_mean if specification.model.predictors.curve else ():
        own = specification.of(name)
        if set(columns) <= {each.name for each in own.coding.values} or columns in [
            each.grouping for each in own.written
        ]:
            return name
    return specification.model.predictors.names[0]


def _treatment_terms(specification: Specification, columns: tuple[str, ...]) -> tuple[int, ...]:
    treated = _treated(specification, columns)
    plain = (
        each.part.predictor == treated
        and each.grouping == columns
        and each.coding is None
        and not (each.part.at or each.part.overlaid)
        for each in specification.random
    )
    return tuple(np.flatnonzero(list(plain)).tolist())


def true_model_options(formula: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    options = with_defaults(given)
    is_generalised = family_of(options) is not None
    kept = [name for name in options if options[name] is not OPTIONS[name].default and name not in ("family", "link")]
    kept += [*_ALWAYS_IN_DIGEST, *(("family", "link") if is_generalised else ())]
    return {"formula": formula} | {name: options[name] for name in options if name in kept}


def _specified(
    table: Any, columns: tuple[str, ...], model: Mapping[str, Any], start: Mapping[str, float] | None
) -> Specification:
    options = {name: model.get(name) for name in OPTIONS}
    parsed = parse_model(model["formula"], options)
    if parsed.traits and options["family"]:
        raise JaxblockError(
            'A study draws its own successes. Begin the formula with "~", and name the trials in ⟦weights=⟧.'
        )
    if parsed.traits:
        raise JaxblockError(
            'A study has one response. Give the traits a row each, as in "~ trait + (0 + trait | gen)".'
        )
    factors = [options["factors"]] if isinstance(options["factors"], str) else options["factors"] or []
    own: dict[str, Any] = options | {"factors": [*factors, *columns]}
    found = specify("~" + parsed.text.partition("~")[2], table, curve_start=start, **own)
    if not found.model.present.all():
        row = row_name(found.frame, int(found.model.present.argmin()))
        raise JaxblockError(f"{row} lacks a value that the model needs. Fill it in, or remove the plot.")
    refuse_frequencies(found.model)
    return found


def model_layout(name: Any, table: Any, treatment: Any, model: Mapping[str, Any], mean: Any) -> ModelLayout:
    columns = (treatment,) if isinstance(treatment, str) else tuple(treatment)
    try:
        predictors = parse_model(model["formula"], model).predictors
        by_predictor = given_means(mean, predictors, table, len(as_frame(table, columns, columns)))
        if lacking := [
            name for name in predictors.names if name not in (*(mean if isinstance(mean, Mapping) else ()), "mean")
        ]:
            raise JaxblockError(f"Give the true value of each predictor, as in ⟦mean={{{lacking[0]!r}: -1}}⟧.")
        truth = _specified(table, columns, model, dict(zip(predictors.names, by_predictor.mean(0), strict=True)))
        codes, levels = group_levels(truth.frame, columns, None)
        if codes.min() < 0 or len(levels) < 2:
            raise JaxblockError("Every plot needs a treatment, and there must be two or more.")
        _warn_of_doses(truth, columns, model)
    except JaxblockError as error:
        raise JaxblockError(f"Layout {name!r}: {marked(error)}") from None
    return ModelLayout(name, levels, codes, 0 * codes, {}, table, columns, truth, predictors.with_pairs(by_predictor))


def _warn_of_doses(truth: Specification, columns: tuple[str, ...], model: Mapping[str, Any]) -> None:
    """`fit` would take a numeric column as a slope, and a study compares the levels of its treatments."""
    plain = {each.column for term in truth.formula.all_fixed for each in term if not each.categorical}
    for name in (each for each in columns if each in plain and each not in as_names(model.get("factors"))):
        if not is_numeric(truth.frame[name]):
            continue
        doses = np.unique(as_numbers(truth.frame[name]))
        if len(doses) > 2 and not (is_name_of_labels(name) and (np.diff(doses) == 1).all()):
            warn(
                f"{name!r} is numeric, and as the treatment it is fitted as a factor, not as one slope. "
                f"{_way_to_a_slope(doses)} If levels are meant, pass ⟦factors=[{name!r}]⟧."
            )


def _way_to_a_slope(doses: np.ndarray) -> str:
    weights = (doses - doses.mean()) / ((doses - doses.mean()) ** 2).sum()
    shown = ", ".join(f"{each:.12g}" for each in weights) if len(weights) <= 8 else "each dose less their mean"
    return f'For the power of a slope, pass contrasts={{"slope": [{shown}]}} and read table("t_power", "slope").'


def _kept_by_a_formula(truth: Mapping[str, Any]) -> dict[str, Any]:
    """What describes the data, and not the model."""
    return {
        name: truth[name] for name in (("factors", "family", "link", "weights") if "family" in truth else ["factors"])
    }


def read_estimators(
    given: Any, truth: Mapping[str, Any]
) -> tuple[dict[str, StudyMethod], dict[str, Mapping[str, Any]]]:
    """Each estimator by name, and the options of each model that they fit."""
    named = given if isinstance(given, Mapping) else {name: name for name in given}
    found, models = {}, {TRUE: truth}
    for name, choice in named.items():
        if isinstance(choice, Mapping):
            options = dict(choice)
        else:
            options = {"formula" if "~" in str(choice) else "method": choice}
        method = options.pop("method", "reml")
        for option in options.keys() - {"formula", *OPTIONS}:
            raise unknown_name("option of an estimator called", option, ("formula", "method", *OPTIONS))
        if method not in METHODS or not isinstance(name, str):
            raise JaxblockError(
                f'{unknown_name("estimator", method, METHODS)} Or name a model, as in {{"plain": "~ treatment"}}.'
            )
        if options and method == "known":
            raise JaxblockError(f"The estimator {name!r} has the true parameters, so it must fit the true model.")
        if options:  # a new formula is a new model; other options change the true one
            models[name] = (_kept_by_a_formula(truth) if "formula" in options else dict(truth)) | options
        found[name] = StudyMethod(name, method, name if options else TRUE)
    return found, models


def assumed_models(
    layout: ModelLayout, chosen: list[StudyMethod], models: Mapping[str, Any], missing: float
) -> dict[str, AnalysisModel]:
    found: dict[str, AnalysisModel] = {}
    for each in chosen:
        try:
            if each.model not in found:
                own = (
                    layout.truth
                    if each.model == TRUE
                    else _specified(layout.table, layout.columns, models[each.model], layout.curve_start)
                )
                found[each.model] = _assumed(layout, own, missing)
            _check_family(found[each.model].model.family, layout.truth.model.family, each.method)
            if each.method in methods.METHODS:
                if any(
                    term.has_sparse_inverse or term.effect.also is not None
                    for term in found[each.model].model.covariance.terms
                ):
                    raise JaxblockError('It has no place for a pedigree or overlay(). Use "reml".')
                methods.check(each.method, found[each.model].model)
        except JaxblockError as error:
            raise JaxblockError(
                f"The estimator {each.name!r} cannot analyse layout {layout.name!r}. {marked(error)}"
            ) from None
    return found


def _check_family(assumed: BaseFamily | None, true: BaseFamily | None, method: str) -> None:
    kinds = [each and (each.link_name, each.has_trials, each.is_discrete) for each in (assumed, true)]
    if kinds[0] != kinds[1]:
        raise JaxblockError("Its family must take the same responses as the true one, and have the same link.")
    if true is not None and method in methods.METHODS:
        raise JaxblockError('It equates sums of squares, which needs a Gaussian model. Use "ml" or "reml".')


def _assumed(layout: ModelLayout, specification: Specification, missing: float) -> AnalysisModel:
    model = planning.prepared(specification.model)
    terms, treated = _treatment_terms(specification, layout.columns), _treated(specification, layout.columns)
    own = specification.of(treated) if specification.codings else specification
    count = len(layout.treatments)
    if terms and not layout.random_treatments:
        raise JaxblockError("It predicts random treatments, so the true model must have random treatments too.")
    if terms:
        related = tuple(_relationships(specification, index) for index in terms)
        treatments = Treatments(None, terms, related)
    else:
        probe = Effect(layout.treatment, None, count).times(np.random.default_rng(0).normal(size=count))
        if np.abs(own.model.least_squares().residuals(probe)).max() > 1e-8:
            are_doses = layout.treatments.dtype.kind in "iuf"
            raise JaxblockError(
                f"Its formula must give every treatment an effect of its own: add {' * '.join(layout.columns)}."
                + (f" {_way_to_a_slope(layout.treatments.to_numpy(float))}" if are_doses else "")
            )
        # As differences, since a mean itself need not be estimable.
        treatments = Treatments(adjusted_means(own, layout.columns, None, None).functions.rows.toarray(), (), ())
    if missing:  # room for all but one replicate in a thousand million
        lost = missing * len(layout.treatment)
        most_lost = min(int(lost + 6 * lost**0.5 + 6), len(layout.treatment))
        model = replace(model, plan=model.plan.with_holes(most_lost))
    return assumed(model, treatments, layout, missing > 0)


def _relationships(specification: Specification, index: int) -> np.ndarray:
    term = specification.model.covariance.terms[index].with_dense_kinship()
    if term.between is not None and term.kinship is None:
        raise JaxblockError("The covariance among random treatments must be known: a kinship or a pedigree.")
    return np.eye(term.effect.levels) if term.kinship is None else np.asarray(term.kinship)


def _defining(relatives: Relatives) -> list[np.ndarray]:
    return [*relatives.structure.inverse[:3], *([] if relatives.groups is None else [relatives.groups.shares])]


def described(layout: ModelLayout, models: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """A digest of each model and of the columns that it reads, to tell whether a checkpoint is of the same study."""

    def text(value: Any) -> Any:
        if isinstance(value, Structure):
            starts = np.array([each.start for each in value.parameters.values()])
            matrix = UserDefined.of(value).matrix
            return [repr(value.parameters), fingerprint("A structure", matrix, starts, matrix(starts).shape).outer]
        if isinstance(value, Family):
            return [
                repr(value.parameters),
                value.columns,
                value.link,
                [each.outer for each in UserFamily.of(value).fingerprints],
            ]
        if isinstance(value, Relatives) and value.structure.known is None:
            rounded = [np.round(each, 9) for each in _defining(value)]
            digests = [digest(each.tobytes().hex()) for each in rounded]
            return digests + text(value.labels)
        if isinstance(value, Relatives):
            value = pd.DataFrame(value.structure.relationships, value.labels, value.labels)
        if isinstance(value, pd.DataFrame):
            return digest(value.to_csv(lineterminator="\n"))
        if isinstance(value, Mapping):
            return {str(key): text(each) for key, each in value.items()}
        if pd.api.types.is_list_like(value):
            return [text(each) for each in value]
        return str(value)

    found = {}
    for name, model in models.items():
        pedigrees = {term: read_pedigree(table) for term, table in (model.get("pedigree") or {}).items()}
        parents = {
            term: [list(each.labels), each.structure.parents.tolist()]
            if each.kind == "pedigree" and not each.groups
            else each
            for term, each in pedigrees.items()
        }
        files = {
            term: each for term, each in (model.get("kinship") or {}).items() if isinstance(each, str | os.PathLike)
        }
        if files:  # by their contents
            model = {**model, "kinship": {**model["kinship"], **read_relatives("kinship", files)}}
        frame = _specified(layout.table, layout.columns, model, layout.curve_start).frame
        found[name] = digest(canonical(text([{**model, "pedigree": parents}, frame, layout.mean])))
    return found
