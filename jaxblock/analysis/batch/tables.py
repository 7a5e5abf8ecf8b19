"""The means, tests and predictions of a batch, with their labels. Every row is analysed by the batch's program."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxblock.analysis.batch.labelled_design import Headings, specification_of
from jaxblock.analysis.batch.row_requests import RowRequests
from jaxblock.analysis.batch.wanted import COEFFICIENTS, RequestedTerms
from jaxblock.analysis.fixed.hypotheses import notes_on_origins
from jaxblock.analysis.fixed.linear import f_tail
from jaxblock.analysis.fixed.scales import inverse_for, transformed_errors
from jaxblock.analysis.fixed.several_predictors import needs_several
from jaxblock.analysis.random.effects import individuals_of
from jaxblock.batches.batch import Part, placement_for, run_parts
from jaxblock.batches.responses import HostResponses, Responses
from jaxblock.batches.results import BatchMeans, BatchResult, Blups, Tests
from jaxblock.core.covariance.relationships.unrelated import Unrelated
from jaxblock.core.inference.inference import Individuals
from jaxblock.core.inference.tables import LinearFunctions, Requests
from jaxblock.errors import JaxblockError, warn
from jaxblock.model import planning
from jaxblock.model.design import Design, model_of
from jaxblock.model.labels import Codes
from jaxblock.status import Status
from jaxblock.tables.frames import positions_among


def with_tables(parts: list[Part], wanted: RequestedTerms, scale: str, options: dict[str, Any]) -> BatchResult:
    inverse = inverse_for(specification_of(parts[0][0], 0), scale)
    if scale == "response" and (
        needs_several(specification_of(parts[0][0], 0), scale) or any("[" in each for each in wanted.means)
    ):
        raise JaxblockError(
            'A batch gives the means of each predictor, such as "gen" and "zero[gen]". Leave out ⟦scale=⟧.'
        )
    if _predicts_relatives(parts[0][0], wanted):
        parts = _unstacked(*parts[0])
    placement = placement_for(parts, options["device"], options["precision"])
    sources = [RowRequests(design, responses, wanted, placement) for design, responses in parts]
    of_sources = [source.headings(strict=source is sources[0]) for source in sources]
    headings = _joined([each for own in of_sources for each in own])
    notes = notes_on_origins(specification_of(parts[0][0], 0), headings.tests, "marginal")
    for term, note in zip(headings.tests, notes, strict=True):
        if note:
            warn(f"{term} is {note}.")
    predicted = [[_predicted(design, term) for term in wanted.blups] for design, _ in parts]
    for source, own in zip(sources, predicted, strict=True):
        individuals = tuple(each.individuals for each in own)
        source.prepare(headings, Requests(LinearFunctions((), (), ()), individuals, wanted.ddf))
    batch, found = run_parts(parts, **options, requests=sources)
    assert found is not None
    for position, source in enumerate(sources):
        source.fill_infinite_means([estimates[position:] for estimates, _, _ in found.means])
    for arrays in (*found.means, *found.tests, *found.blups):
        for array in arrays:
            np.asarray(array)[batch.status >= Status.EXACT_FIT] = np.nan
    means, anova, blups = {}, {}, {}
    for (term, levels), arrays in zip(headings.means.items(), found.means, strict=True):
        estimates, errors, df = arrays
        if inverse is not None and term != COEFFICIENTS:
            estimates, errors = inverse.value(estimates), transformed_errors(inverse, estimates, errors)
        means[term] = BatchMeans(levels, estimates, errors, df)
    for term, (statistic, df, order) in zip(headings.tests, found.tests, strict=True):
        anova[term] = Tests(order.astype(float), df, statistic, f_tail(order, df, statistic))
    for position, (term, arrays) in enumerate(zip(wanted.blups, found.blups, strict=True)):
        blups[term] = _labelled_blups(parts, [own[position] for own in predicted], arrays)
    if (tests := means.pop(COEFFICIENTS, None)) is not None and batch.coefficient_names and batch.coef is not None:
        # The program takes any origin of the response for a part of every mean, and so not of these.
        tests = tests._replace(estimate=np.where(np.isnan(tests.estimate), np.nan, batch.coef))
    return replace(
        batch, means=means, anova=anova, blups=blups, _coefficient_tests=tests if batch.coefficient_names else None
    )


def _union(indexes: list[pd.Index]) -> pd.Index:
    first, *others = indexes
    return first.append(others).unique() if others else first


def _joined(headings: list[Headings]) -> Headings:
    """The terms are those of the first design, and the levels those that any has."""
    means = {term: _union([each.means[term] for each in headings]) for term in headings[0].means}
    tests = {term: max(each.tests.get(term, 0) for each in headings) for term in headings[0].tests}
    return Headings(means, tests)


def _predicts_relatives(design: Design, wanted: RequestedTerms) -> bool:
    """Whether this is a stack with a term that has individuals without plots. A stack holds none of those."""
    if model_of(design).present.ndim == 1 or not wanted.blups or isinstance(design._labelled, Codes):
        return False
    specifications = (specification_of(design, index) for index in range(len(model_of(design).present)))
    terms = (each.random_term(name) for each in specifications for name in wanted.blups)
    return any(each.all_levels is not each.levels or each.term.between is not None for each in terms)


def _unstacked(stack: Design, responses: Responses) -> list[Part]:
    parts: list[Part] = []
    for index, y in enumerate(np.asarray(responses.values)):
        specification = specification_of(stack, index)
        design = Design._of(planning.prepared(specification.model), stack.coefficient_names, [specification])
        plots = len(model_of(design).present)
        weights = None if responses.weights is None else responses.weights[index, None, :plots]
        parts.append((design, HostResponses(y[None, :plots], weights)))
    return parts


class _Predicted(NamedTuple):
    """One random term of one design, or of a batch of them."""

    individuals: Individuals
    levels: pd.Index
    places: np.ndarray  # (designs or 1, individuals): where each stands among the levels, or -1


def _predicted(design: Design, name: str) -> _Predicted:
    first = specification_of(design, 0)
    random = first.random_term(name)
    is_coded = isinstance(design._labelled, Codes)
    if model_of(design).present.ndim == 1 and not is_coded:
        return _Predicted(individuals_of(first, random), random.all_levels, np.arange(len(random.all_levels))[None])
    index = first.index_of(random)
    term = model_of(design).covariance.terms[index]
    codes = np.arange(term.effect.levels)
    relationship = term.relationship if term.has_sparse_inverse else None
    if term.between is None:
        relationship = Unrelated(len(codes))
    individuals = Individuals(index, relationship, codes, codes[:0], random.span)
    if is_coded:
        observed = np.atleast_2d(term.effect.codes)
        is_known = np.full((len(observed), len(codes)), term.between is not None)
        is_known[np.nonzero(observed >= 0)[0], observed[observed >= 0]] = True
        levels = pd.Index(codes[is_known.any(0)], name=random.all_levels.name)
        return _Predicted(individuals, levels, np.where(is_known, levels.get_indexer(codes), -1))
    own = [specification_of(design, each).random_term(name).levels for each in range(len(model_of(design).present))]
    levels = _union(own)
    places = np.full((len(own), len(codes)), -1)
    for row, labels in zip(places, own, strict=True):
        row[: len(labels)] = positions_among(levels, labels)
    return _Predicted(individuals, levels, places)


def _labelled_blups(parts: list[Part], predicted: list[_Predicted], arrays: tuple[np.ndarray, ...]) -> Blups:
    levels = _union([each.levels for each in predicted])
    if len(predicted) > 1 or not (predicted[0].places == np.arange(arrays[0].shape[1])).all():
        count, _, width = arrays[0].shape
        tables = tuple(np.full((count, len(levels), width), np.nan, each.dtype) for each in arrays)
        first = 0
        for (_, responses), own in zip(parts, predicted, strict=True):
            places = np.broadcast_to(own.places, (responses.shape[0], own.places.shape[1]))
            rows, individuals = np.nonzero(places >= 0)
            targets = positions_among(levels, own.levels)[places[rows, individuals]]
            for table, array in zip(tables, arrays, strict=True):
                table[first + rows, targets] = array[first + rows, individuals]
            first += responses.shape[0]
        arrays = tables
    return Blups(levels, *(array if array.shape[2] > 1 else array[..., 0] for array in arrays))
