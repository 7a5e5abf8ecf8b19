"""`jaxblock fit` and `jaxblock recover`: one call of the library for each trait."""

import dataclasses
import functools
import itertools
import os
import warnings
from argparse import Namespace
from typing import Any

import jaxblock as jb
from jaxblock.analysis.each.choice import choose
from jaxblock.analysis.each.entry import Entry
from jaxblock.analysis.each.fit_each import fitted_quietly
from jaxblock.analysis.reports import page
from jaxblock.analysis.reports.handing_over import result_of
from jaxblock.analysis.reports.maps import field_positions
from jaxblock.analysis.reports.options import ReportOptions
from jaxblock.analysis.reports.parts import contents_of
from jaxblock.analysis.reports.result import Result
from jaxblock.analysis.reports.tabulation import summary_of, tabulate
from jaxblock.analysis.summary import as_marked_text
from jaxblock.cli.arguments import UsageError, given, mappings, reading_options
from jaxblock.cli.destinations import is_page
from jaxblock.cli.results import Findings, recording, source_of
from jaxblock.cli.structures import structure_options
from jaxblock.cli.wording import worded
from jaxblock.errors import JaxblockError, collecting
from jaxblock.tables.sources import TableFile


def run(arguments: Namespace) -> Findings:
    if arguments.cache is not None:
        try:
            jb.enable_cache(os.path.expanduser(arguments.cache))
        except OSError as error:
            raise JaxblockError(
                f"Cannot keep a cache in {arguments.cache!r}: {error.strerror}. Name a folder."
            ) from None
    file = TableFile(arguments.file, reading_options(arguments))
    findings = _fit_each(file, arguments) if arguments.command == "fit" else Findings(_recover_each(file, arguments))
    for result in findings.results:
        result.summary |= source_of(file) if file.left_out or not result.error else {}
    return findings


def _recover_each(file: TableFile, arguments: Namespace) -> list[Result]:
    options = given(arguments, "treatment", "block", "replicate", "method", "covariates", "negative", "ddf", "level")
    results = [Result(trait) for trait in dict.fromkeys(arguments.response)]
    for result in results:
        with recording(result, arguments):
            _recover(result, file, options, arguments)
    return results


def _fit_each(file: TableFile, arguments: Namespace) -> Findings:
    options = _report_options(arguments)
    entries = _entries(file, arguments)
    positions = field_positions(file, arguments.field, arguments.residual) if options.is_page else None
    of_relatives = given(arguments, "groups", "genomic", "blend", "tau", "omega", "no_tune")
    typed = {name: " ".join(each) if isinstance(each, list) else str(each) for name, each in of_relatives.items()}
    results = [result_of(entry, options) for entry in entries]
    for entry, result in zip(entries, results, strict=True):
        with recording(result, arguments):
            for warning in entry.warnings:
                warnings.warn(warning, stacklevel=1)
            if entry.fit is None:
                raise entry.error or AssertionError
            tabulate(result, entry.fit, entry.places, options)
            result.summary |= typed
            if options.is_page:
                own = None if positions is None else positions.iloc[entry.rows]
                places = entry.places | ({} if own is None else {name: each.to_numpy() for name, each in own.items()})
                result.page = contents_of(entry.fit, result, own, places, options)
                result.page.model |= typed
            if arguments.save:
                entry.fit.save(arguments.save, overwrite=arguments.overwrite)
    return Findings(results, lambda: page.written(results, options))


def _entries(file: TableFile, arguments: Namespace) -> list[Entry]:
    """Each trait of each trial, with the best of the models that are offered."""
    formulas = [arguments.formula, *(arguments.or_formula or ())]
    for left, tilde, _ in (each.partition("~") for each in formulas):
        if arguments.response and tilde and left.strip():
            raise UsageError('The formula has a response, and so has --response. Begin the formula with "~".')
    options = given(arguments, "method", "negative", "max_iterations", "device", "precision", "quadrature")
    options |= mappings(arguments, "start") | structure_options(arguments)
    candidates = {}
    for formula, residual in itertools.product(formulas, [arguments.residual, *(arguments.or_residual or ())]):
        own = options if residual is None else options | {"residual": residual}
        name = formula if residual is None else f"{formula}, with {residual}"
        candidates[name] = fitted_quietly(formula, file, arguments.response, arguments.split or [], None, own)
    if len(candidates) == 1:
        return candidates[name]._entries
    with collecting():  # each entry keeps its own
        return choose(candidates, **given(arguments, "criterion"))._entries


def _report_options(arguments: Namespace) -> ReportOptions:
    found = given(arguments, *(each.name for each in dataclasses.fields(ReportOptions)))
    found |= mappings(arguments, "at")
    if arguments.control is not None:
        found["controls"] = [arguments.control]
    if arguments.predict is not None:
        found["predict"] = TableFile(arguments.predict, given(arguments, "decimal"))
    return ReportOptions(**found, is_page=is_page(arguments), word=functools.partial(worded, arguments=arguments))


def _recover(result: Result, file: TableFile, options: dict[str, Any], arguments: Namespace) -> None:
    found = jb.recover(file, str(result.trait), **options)
    result.report = worded(as_marked_text(found._sections()), arguments)
    result.tables = found.tables()
    result.summary = summary_of(found.fit) | {
        "design": str(found.design),
        "efficiency_factor": found.efficiency_factor,
    }
    wanted = arguments.table or ()
    # These two grow as the square of the number of treatments.
    if "pairs" in wanted:
        result.tables["pairs"] = found.pairs()
    if "lost_contrasts" in wanted:
        weights = found.lost_contrasts.rename_axis(columns="treatment").stack()
        result.tables["lost_contrasts"] = weights.reset_index(name="weight")
    for name in wanted:
        if result.table(name) is None:
            reason = "equal blocks" if name == "strata" else '⟦method="shah"⟧'
            raise JaxblockError(f"There is no table {name!r}, which needs {reason}. Leave it out of ⟦table=⟧.")
