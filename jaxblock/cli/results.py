"""What a run found, and its delivery as a report, JSON, CSV or a workbook."""

import contextlib
import json
import math
import signal
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxblock import __version__
from jaxblock.analysis.notes import label_names
from jaxblock.cli import console
from jaxblock.cli.arguments import UsageError, given
from jaxblock.cli.destinations import Destinations, is_page, main_tables
from jaxblock.cli.report import page
from jaxblock.cli.report.contents import Contents
from jaxblock.cli.wording import explain
from jaxblock.errors import listing
from jaxblock.tables.writing import as_csv, plain_rows, write_tables, write_whole

FORMAT_VERSION = 1


@dataclass
class Result:
    """Of one trait, or of a layout, which has none. Tables hold their labels as columns."""

    trait: str | None
    trial: dict[str, Any] = field(default_factory=dict)  # its level of each column of --split
    report: str = ""
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    page: Contents = field(default_factory=Contents)

    @property
    def title(self) -> str:
        return ", ".join([*(f"{name} {level}" for name, level in self.trial.items()), str(self.trait)])

    def table(self, name: str) -> pd.DataFrame | None:
        if name != "summary":
            return self.tables.get(name)
        row = self.summary | {"warnings": " ".join(self.warnings) or None, "error": self.error}
        return pd.DataFrame([row], dtype=object)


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


def deliver(results: Sequence[Result], files: Destinations, arguments: Namespace) -> None:
    """Files come first, so that a closed pipe cannot cost them."""
    for path, names in files.items():
        with console.on_interrupt(signal.default_int_handler):  # lets the writer remove its draft
            if is_page(arguments):
                write_whole(path, page.written(results, arguments).encode(), overwrite=arguments.overwrite)
            elif path.suffix.lower() == ".json":
                write_whole(path, _json(results, names, arguments).encode(), overwrite=arguments.overwrite)
            else:
                tables = _joined(results, names)
                if given(arguments, "sheet_per_trial") and any("means" in each.tables for each in results):
                    from jaxblock.analysis.each.trial_tables import sheets_by_trial  # which loads JAX

                    tables |= sheets_by_trial(_joined(results, ["means"])["means"], len(arguments.split), tables)
                write_tables(tables, path, overwrite=arguments.overwrite)
    left_out = [f"Left out: {each.summary['left_out']}." for each in results[:1] if "left_out" in each.summary]
    if arguments.json:
        console.show(_json(results, arguments.table, arguments))
    elif arguments.csv:
        for line in left_out:
            console.tell("note", line)
        console.show(as_csv(*_joined(results, main_tables(arguments)).values()))
    else:
        reports = [_report(each, arguments.table, len(results) > 1) for each in results if not each.error]
        console.show("\n\n".join([*reports, *left_out, *[f"Written: {listing(files, 20)}"] * bool(files)]) + "\n")


def stacked(parts: Mapping[Any, pd.DataFrame], key: str) -> pd.DataFrame:
    """One under another, with a first column that tells them apart."""
    columns: list[Any] = []
    for part in parts.values():
        # A column that earlier parts lack goes before the next one that they have, so labels stay on the left.
        at = len(columns)
        for name in reversed(part.columns):
            if name not in columns:
                columns.insert(at, name)
            at = columns.index(name)
    table = pd.concat([part.astype(object) for part in parts.values()], ignore_index=True)[columns]
    while key in columns:
        key += "_"
    owners = [name for name, part in parts.items() for _ in range(len(part))]
    table.insert(0, key, owners)
    return table


def table_text(title: str, table: pd.DataFrame) -> str:
    """Every row, with numbers aligned on the right, and without the columns that are empty."""
    columns = []
    for name, *cells in zip(*plain_rows(table), strict=True):
        if any(cell not in (None, "") for cell in cells):
            texts = [str(name), *map(_cell_text, cells)]
            align = str.ljust if any(isinstance(c, str) for c in cells) else str.rjust
            width = max(map(len, texts))
            columns.append([align(text, width) for text in texts])
    return "\n".join([title, *(f"  {'  '.join(row)}".rstrip() for row in zip(*columns, strict=True))])


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e5 <= abs(cell) < 1e9 else f"{cell:#.5g}".rstrip(".")
    return "" if cell is None else " ".join(str(cell).splitlines())


def _report(result: Result, names: Sequence[str] | None, titled: bool) -> str:
    wanted = [(name, result.table(name)) for name in names or ()]
    tables = [table_text(name, table) for name, table in wanted if table is not None]
    return "\n\n".join([*[f"==== {result.title} ===="] * titled, *(tables if names else [result.report])])


def _joined(results: Sequence[Result], names: Sequence[str] | None) -> dict[str, pd.DataFrame]:
    """Each table, with all traits in it."""
    joined = {}
    for name in names or ["summary", *dict.fromkeys(name for each in results for name in each.tables)]:
        of_each = [each.table(name) for each in results]
        parts = {at: table for at, table in enumerate(of_each) if table is not None}
        if results[0].trait is None:
            joined[name] = parts[0]
            continue
        table = stacked(parts, "trait")
        owners = [results[at] for at in table.iloc[:, 0]]
        table[table.columns[0]] = [each.trait for each in owners]
        for column in reversed(results[0].trial):
            table.insert(0, label_names([column], list(table.columns))[0], [each.trial[column] for each in owners])
        joined[name] = table
    return joined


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
