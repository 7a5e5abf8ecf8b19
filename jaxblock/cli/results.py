"""What a run found, and its delivery as a report, JSON, CSV or a workbook."""

import contextlib
import io
import json
import math
import os
import signal
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxblock import __version__
from jaxblock.analysis.reports.result import Result, joined_tables, table_text
from jaxblock.cli import console
from jaxblock.cli.arguments import UsageError, given
from jaxblock.cli.destinations import FURTHER_OUTPUTS, PICTURES, Destinations, is_page, main_tables
from jaxblock.cli.wording import explain
from jaxblock.errors import listing
from jaxblock.tables.sources import TableFile
from jaxblock.tables.writing import as_csv, plain_rows, write_tables, write_whole

FORMAT_VERSION = 1


class Findings(NamedTuple):
    results: list[Result]
    page: Callable[[], str] | None = None  # these two are made only if they are asked for
    pictures: Mapping[str, Callable[[], Any]] | None = None  # matplotlib's axes, by the flag that names the file


def source_of(file: TableFile) -> dict[str, str]:
    """For a summary, once every reading is done."""
    found = {"file": os.path.basename(file), "left_out": file.left_out, "version": __version__}
    return {name: text for name, text in found.items() if text}


@contextlib.contextmanager
def recording(result: Result, arguments: Namespace) -> Iterator[None]:
    """Keeps warnings and any error with the result, so that the next trait can go on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except Exception as error:
            if arguments.traceback or isinstance(error, UsageError):
                raise
            result.error = explain(error, arguments)
            result.summary = {}
            result.tables = {}
    relevant = (each.message for each in caught if isinstance(each.message, UserWarning | RuntimeWarning))
    result.warnings = list(dict.fromkeys(explain(each, arguments) for each in relevant))


def tell_messages(results: Sequence[Result]) -> None:
    """Each once, after the names of its traits unless it holds for all."""
    traits: dict[tuple[str, str], list[str | None]] = {}
    for result in results:
        for message in [*(("warning", each) for each in result.warnings), ("error", result.error or "")]:
            traits.setdefault(message, []).append(result.title)
    for (kind, text), names in traits.items():
        if text:
            holds_for_all = len(names) == len(results)
            console.tell(kind, text if holds_for_all else f"{listing(names)}: {text}")


def deliver(findings: Findings, files: Destinations, arguments: Namespace) -> None:
    """Files come first, so that a closed pipe cannot cost them."""
    results = findings.results
    for path, names in files.items():
        with console.on_interrupt(signal.default_int_handler):  # lets the writer remove its draft
            if findings.page and is_page(arguments):
                write_whole(path, findings.page().encode(), overwrite=arguments.overwrite)
            elif path.suffix.lower() in PICTURES:
                continue  # these come last, since they need an extra
            elif path.suffix.lower() == ".json":
                write_whole(path, _json(results, names, arguments).encode(), overwrite=arguments.overwrite)
            else:
                tables = joined_tables(results, names)
                if given(arguments, "sheet_per_trial") and any("means" in each.tables for each in results):
                    from jaxblock.analysis.each.trial_tables import sheets_by_trial  # which loads JAX

                    tables |= sheets_by_trial(joined_tables(results, ["means"])["means"], len(arguments.split), tables)
                write_tables(tables, path, overwrite=arguments.overwrite)
    for option, draw in (findings.pictures or {}).items():
        if (path := Path(os.path.expanduser(getattr(arguments, option) or ""))).suffix.lower() in PICTURES:
            draw().figure.savefig(drawn := io.BytesIO(), format=path.suffix[1:].lower(), dpi=200)
            with console.on_interrupt(signal.default_int_handler):
                write_whole(path, drawn.getvalue(), overwrite=arguments.overwrite)
    left_out = [f"Left out: {each.summary['left_out']}." for each in results[:1] if "left_out" in each.summary]
    if arguments.json:
        console.show(_json(results, arguments.table, arguments))
    elif arguments.csv:
        for line in left_out:
            console.tell("note", line)
        console.show(as_csv(*joined_tables(results, main_tables(arguments)).values()))
    else:
        reports = [_report(each, arguments.table, len(results) > 1) for each in results if not each.error]
        unsaid = [line for line in left_out if line not in reports[-1]]
        written = [*files, *given(arguments, *FURTHER_OUTPUTS).values()]
        console.show("\n\n".join([*reports, *unsaid, *[f"Written: {listing(written, 20)}"] * bool(written)]) + "\n")


def _report(result: Result, names: Sequence[str] | None, titled: bool) -> str:
    wanted = [(name, result.table(name)) for name in names or ()]
    tables = [table_text(name, table) for name, table in wanted if table is not None]
    return "\n\n".join([*[f"==== {result.title} ===="] * titled, *(tables if names else [result.report])])


def _json(results: Sequence[Result], names: Sequence[str] | None, arguments: Namespace) -> str:
    document = {"format_version": FORMAT_VERSION, "jaxblock_version": __version__, "command": arguments.command}
    entries = [
        {
            "trait": each.trait,
            **({"trial": {name: str(level) for name, level in each.trial.items()}} if each.trial else {}),
            "error": each.error,
            "warnings": each.warnings,
            "summary": {name: _finite(value) for name, value in each.summary.items()},
            "tables": {name: _records(table) for name, table in each.tables.items() if not names or name in names},
        }
        for each in results
    ]
    return json.dumps(document | {"results": entries}, indent=2, allow_nan=False) + "\n"


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    header, *rows = plain_rows(table)
    return [dict(zip(header, map(_finite, row), strict=True)) for row in rows]


def _finite(value: Any) -> Any:
    """JSON has no token for these. An infinite df is not a missing one, and most languages parse this spelling."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
