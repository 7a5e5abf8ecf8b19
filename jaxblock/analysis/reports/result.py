"""What was found for one trait of one trial, and the tables of many such."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxblock.analysis.notes import label_names, with_footnotes
from jaxblock.analysis.reports.contents import Contents
from jaxblock.tables.writing import plain_rows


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
    table, footnotes = with_footnotes(table)
    columns = []
    for name, *cells in zip(*plain_rows(table), strict=True):
        if any(cell not in (None, "") for cell in cells):
            texts = [str(name), *map(_cell_text, cells)]
            align = str.ljust if any(isinstance(c, str) for c in cells) else str.rjust
            width = max(map(len, texts))
            columns.append([align(text, width) for text in texts])
    lines = [*("  ".join(row) for row in zip(*columns, strict=True)), *footnotes]
    return "\n".join([title, *(f"  {line}".rstrip() for line in lines)])


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e5 <= abs(cell) < 1e9 else f"{cell:#.5g}".rstrip(".")
    return "" if cell is None else " ".join(str(cell).splitlines())


def joined_tables(results: Sequence[Result], names: Sequence[str] | None) -> dict[str, pd.DataFrame]:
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
