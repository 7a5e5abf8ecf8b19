"""The workbook and the page of a `Fit` or a `Fits`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxblock.analysis.each.entry import Entry
from jaxblock.analysis.estimands import estimands
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.reports import page
from jaxblock.analysis.reports.maps import field_positions
from jaxblock.analysis.reports.options import ReportOptions
from jaxblock.analysis.reports.parts import contents_of
from jaxblock.analysis.reports.result import Result, joined_tables
from jaxblock.analysis.reports.tabulation import checks_among, tabulate
from jaxblock.errors import JaxblockError, collecting, listing, marked, warn
from jaxblock.tables.inputs import as_names
from jaxblock.tables.writing import write_tables, write_whole

MOST_PAIRS = 100_000  # rows, in all trials


@dataclass(frozen=True)
class Handover:
    """The usual tables of one factor."""

    entries: Sequence[Entry]
    options: ReportOptions

    @classmethod
    def of(
        cls, entries: Sequence[Entry], by: Sequence[str], term: str, checks: Any, fraction: float, lower_is_better: bool
    ) -> "Handover":
        checks = checks if checks is None else list(checks) if pd.api.types.is_list_like(checks) else [checks]
        tables: dict[str, Any] = dict.fromkeys(("means", "select", "pairs"), (term,))
        return cls(
            entries,
            ReportOptions(**tables, checks=checks, fraction=fraction, lower_is_better=lower_is_better, split=by),
        )

    @classmethod
    def of_fit(cls, fit: Fit, *settings: Any) -> "Handover":
        return cls.of([Entry((), fit.formula.partition("~")[0].strip().strip("`"), fit=fit)], (), *settings)

    def sheets(self) -> dict[str, pd.DataFrame]:
        return joined_tables(_results(self.entries, replace(self.options, anova=True)), None)

    def write_workbook(self, path: Any, overwrite: bool) -> None:
        target = with_ending(path, [".xlsx"])
        write_tables(self.sheets(), target, overwrite=overwrite)

    def write_page(self, path: Any, details: bool, overwrite: bool) -> None:
        target = with_ending(path, [".html", ".htm"])
        options = replace(self.options, is_page=True, details=details)
        write_whole(target, page.written(_results(self.entries, options), options).encode(), overwrite=overwrite)


def _results(entries: Sequence[Entry], options: ReportOptions) -> list[Result]:
    """A fit that cannot give the tables has the reason in their place. If none can, that is raised."""
    results, errors = [], []
    options = _within_limits(entries, options)
    for entry in entries:
        results.append(result := result_of(entry, options))
        with collecting() as collected:
            try:
                if entry.fit is None:
                    raise JaxblockError(str(entry.error))
                _fill(result, entry, entry.fit, options)
            except JaxblockError as error:
                result.error, result.summary, result.tables = str(error), {}, {}
                errors.append(error)
        result.warnings = list(dict.fromkeys(map(str, [*entry.warnings, *collected])))
        for message in dict.fromkeys(map(marked, collected)):
            warn(message)
    if len(errors) == len(entries):
        raise errors[0]
    return results


def result_of(entry: Entry, options: ReportOptions) -> Result:
    """Without its tables."""
    return Result(entry.trait, dict(zip(options.split or (), entry.trial, strict=True)), summary=dict(entry.choice))


def _within_limits(entries: Sequence[Entry], options: ReportOptions) -> ReportOptions:
    (term,) = as_names(options.means)
    fits = [each.fit for each in entries if each.fit is not None]
    try:
        count = len(estimands(fits[0]._analysis, term, None, None).labels) if fits and not options.checks else 0
    except JaxblockError:  # which that fit's own tables will say
        count = 0
    if len(fits) * count * (count - 1) / 2 <= MOST_PAIRS:
        return options
    warn(f"The pairs of {count:,} levels are too many, and are left out. With ⟦checks=⟧ each is compared with those.")
    return replace(options, pairs=None)


def _fill(result: Result, entry: Entry, fit: Fit, options: ReportOptions) -> None:
    (term,) = as_names(options.means)
    with collecting():  # the selection names any check that is lacking
        controls = checks_among(fit, term, options)
    options = replace(options, controls=controls, outliers=fit._is_linear and not options.is_page)
    tabulate(result, fit, entry.places, options)
    if options.is_page:
        specification = fit._analysis.specification
        table = (specification.frame if specification.wide is None else specification.wide[0]).assign(**entry.places)
        positions = field_positions(table, None, specification.options["residual"])
        result.page = contents_of(fit, result, positions, entry.places, options)


def with_ending(path: Any, endings: Sequence[str]) -> Path:
    """Another ending is likelier to be the name of the data."""
    target = Path(os.path.expanduser(path))
    if target.suffix.lower() not in endings:
        raise JaxblockError(f"End the name {str(target)!r} with {listing(endings)}.")
    return target
