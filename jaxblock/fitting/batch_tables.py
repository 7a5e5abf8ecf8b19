"""The means, tests and predictions of a batch, with their labels.

The rows that share a design are analysed on the device. A row whose missing plots change what a mean or a hypothesis
is, as when a level has no plot left, is analysed as a `Fit` is, at the batch's estimates. So is each of many designs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.batches.batch import parts_of, run_batch
from jaxblock.batches.results import BatchResult, Blups, Means, Tests
from jaxblock.errors import JaxblockError, collecting, unknown_name
from jaxblock.estimation.estimate import settled_again
from jaxblock.inference.small_sample import method_of_df
from jaxblock.inference.tables import Requests
from jaxblock.model import planning
from jaxblock.model.design import Design
from jaxblock.model.specification import Specification
from jaxblock.results.analysis import Analysis
from jaxblock.results.hypotheses import hypotheses
from jaxblock.results.linear import f_tail, f_test
from jaxblock.results.means import adjusted_means
from jaxblock.results.random_effects import RandomEffects, individuals_of
from jaxblock.results.setting import Setting
from jaxblock.runtime.placement import place
from jaxblock.runtime.threads import blas_threads_for
from jaxblock.status import Status
from jaxblock.tables.frames import positions_among


@dataclass(frozen=True)
class Wanted:
    means: list[str]
    anova: bool | list[str]
    blups: list[str]
    ddf: str

    @classmethod
    def of(cls, means: Any, anova: Any, blups: Any, ddf: str | None, method: str) -> "Wanted":
        def terms(name: str, given: Any) -> list[str]:
            listed = [given] if isinstance(given, str) else given or []
            if not isinstance(listed, Sequence) or not all(isinstance(each, str) for each in listed):
                raise JaxblockError(f'{name} is {given!r}. Name a term or a list of them, as in ⟦{name}="gen"⟧.')
            return list(listed)

        return cls(
            terms("means", means),
            anova is True or terms("anova", anova),
            terms("blups", blups),
            method_of_df(ddf, method),
        )

    def tests(self, specification: Specification, least_squares: Any, strict: bool = False) -> dict[Any, np.ndarray]:
        found = hypotheses(specification, least_squares, "marginal") if self.anova else {}
        if isinstance(self.anova, bool):
            return found
        names = {key: key[-1] if specification.traits else key for key in found}
        for name in self.anova:
            if strict and name not in names.values():
                raise unknown_name("fixed term", name, dict.fromkeys(names.values()))
        return {key: rows for key, rows in found.items() if names[key] in self.anova}


def _specification(design: Design, index: int) -> Specification:
    with collecting():  # the design gave its warnings when it was made
        found = design._labelled and design._labelled[index]
    if not found:
        raise JaxblockError("This design has lost its labels in a JAX transformation. Give the one that you made.")
    return found


def _mean_levels(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def with_tables(designs: Any, Y: Any, wanted: Wanted, options: dict[str, Any]) -> BatchResult:
    parts = parts_of(designs, Y, stacked=False)
    if len(parts) == 1 and parts[0][0].present.ndim == 1:
        ((design, responses),) = parts
        specification = _specification(design, 0)
        batch, apart = _on_device(design, specification, responses, wanted, options)
        rows = [(int(row), specification, responses[row]) for row in apart]
    else:
        each = [(design, index, y) for design, responses in parts for index, y in enumerate(responses)]
        rows = [(row, _specification(design, index), y) for row, (design, index, y) in enumerate(each)]
        tables = _empty([specification for _, specification, _ in rows], wanted)
        batch = replace(run_batch(designs, Y, **options)[0], **tables)
    for row, specification, y in rows:
        for arrays in (each for table in (batch.means, batch.anova, batch.blups) for each in table.values()):
            for array in arrays[-4:] if isinstance(arrays, Tests) else arrays[1:]:
                array[row] = np.nan
        if batch.status[row] < Status.EXACT_FIT:
            with blas_threads_for(len(y) ** 2):
                _fill(batch, row, _analysis(batch, row, specification, y, options), wanted)
    return batch


def _on_device(
    design: Design, specification: Specification, responses: np.ndarray, wanted: Wanted, options: dict[str, Any]
) -> tuple[BatchResult, np.ndarray]:
    """The result, and the rows that must be analysed one by one."""
    own = design
    if design.fixed is not specification.model.fixed:  # a design from codes has other working columns
        own = Design._of(planning.prepared(specification.model), None)
    least_squares, dtype = own.least_squares(), place(options["device"], options["precision"]).dtype
    means = {term: adjusted_means(specification, term, None, None) for term in wanted.means}
    tests = wanted.tests(specification, least_squares, strict=True)
    random = {term: specification.random_term(term) for term in wanted.blups}
    requests = Requests(
        tuple(each.functions.rows.toarray() for each in means.values()),
        tuple(rows for rows in tests.values() if len(rows)),
        tuple(individuals_of(specification, part) for part in random.values()),
        wanted.ddf,
    )
    own_options: dict[str, Any] = options | {"coefficients": options["coefficients"] and own is design}
    batch, found = run_batch(own, responses, **own_options, requests=requests)
    if options["coefficients"] and own is not design:
        batch = run_batch(design, responses, **options)[0]
    batch = replace(batch, coefficient_names=design.coefficient_names)

    tables: dict[str, Any] = {"means": {}, "anova": {}, "blups": {}}
    for (term, each), (estimate, error, df) in zip(means.items(), found.means, strict=True):
        estimate += each.functions.offset
        if dtype != np.float64 and least_squares.spans_constant:  # float32 fits each response less its mean
            estimate += np.nan_to_num(np.ma.masked_invalid(responses).mean(1).filled(0))[:, None]
        for array in (estimate, error, df):
            array[:, ~each.functions.estimable] = np.nan
            array[batch.status >= Status.EXACT_FIT] = np.nan
        tables["means"][term] = Means(_mean_levels(each.labels), estimate, error, df)
    results = iter(found.tests)
    for term, rows in tests.items():
        statistic, df = next(results) if len(rows) else np.full((2, len(batch)), np.nan)
        orders = np.where(batch.status < Status.EXACT_FIT, len(rows), np.nan)
        tables["anova"][term] = Tests(orders, df + 0 * orders, statistic, f_tail(len(rows), df, statistic))
    for (term, part), arrays in zip(random.items(), found.blups, strict=True):
        tables["blups"][term] = Blups(
            part.all_levels, *(array if array.shape[2] > 1 else array[..., 0] for array in arrays)
        )

    apart = found.rank < least_squares.active.sum()
    if means and (specification.offsets or any(each.levels is None for each in specification.coding.values)):
        apart |= np.isnan(responses[:, own.present]).any(1)  # a covariate is held at its mean over the row's own plots
    if options["negative"]:  # on the edge of the positive definite covariances
        apart |= batch.status == Status.BOUNDARY
    return replace(batch, **tables), np.flatnonzero(apart)


def _empty(specifications: list[Specification], wanted: Wanted) -> dict[str, Any]:
    """For many designs, whose levels are those that any of them has."""

    def union(indexes: list[pd.Index]) -> pd.Index:
        return indexes[0].append(indexes[1:]).unique()

    count, first = len(specifications), specifications[0]
    tested = wanted.tests(first, first.model.least_squares(), strict=True)
    tables: dict[str, Any] = {
        "means": {},
        "anova": {term: Tests(*np.empty((4, count))) for term in tested},
        "blups": {},
    }
    for term in wanted.means:
        levels = union([_mean_levels(adjusted_means(each, term, None, None).labels) for each in specifications])
        tables["means"][term] = Means(levels, *np.empty((3, count, len(levels))))
    for term in wanted.blups:
        levels, width = (
            union([each.random_term(term).all_levels for each in specifications]),
            len(first.random_term(term).columns),
        )
        tables["blups"][term] = Blups(levels, *np.empty((2, count, len(levels), *[width] * (width > 1))))
    return tables


def _analysis(
    batch: BatchResult, row: int, specification: Specification, y: np.ndarray, options: dict[str, Any]
) -> Analysis | None:
    placement, restricted, negative = (
        place(options["device"], options["precision"]),
        options["method"] == "reml",
        options["negative"],
    )
    with collecting():
        own = specification.with_response(np.asarray(y, float)[: len(specification.frame)])
    if tuple(own.model.covariance.parameters) != batch.parameter_names:
        return None  # a column of a term has lost all its plots
    model = planning.prepared(own.model, reused=False, whole=not restricted, negative=negative)
    setting = Setting.of(own, model, placement, restricted, negative=negative)
    params = setting.model.covariance.from_user(batch.params[row].astype(float))
    estimate = settled_again(setting.model, setting.problem, params, batch.loglik[row], batch.status[row])
    return Analysis(setting, options["method"], estimate, float(batch.loglik[row]), np.zeros((0, 0)))


def _fill(batch: BatchResult, row: int, analysis: Analysis | None, wanted: Wanted) -> None:
    if analysis is None:
        return
    specification = analysis.specification
    for term, means in batch.means.items():
        found = adjusted_means(specification, term, None, None)
        places, table = (
            positions_among(means.levels, _mean_levels(found.labels)),
            found.functions.table(analysis, wanted.ddf),
        )
        for name in ("estimate", "std_error", "df"):
            getattr(means, name)[row, places[places >= 0]] = table[name].to_numpy()[places >= 0]
    for term, rows in wanted.tests(specification, analysis.system.least_squares).items():
        for name, value in f_test(analysis, rows, wanted.ddf).items() if term in batch.anova else ():
            getattr(batch.anova[term], name)[row] = value
    for term, blups in batch.blups.items():
        effects = RandomEffects(analysis, specification.random_term(term))
        places, table = positions_among(blups.levels, effects.levels), effects.table()
        for name in ("estimate", "std_error"):
            getattr(blups, name)[row, places] = table[name].to_numpy().reshape(len(places), *blups.estimate.shape[2:])
