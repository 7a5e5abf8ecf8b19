"""Tables as HTML. Every label is escaped, and a column has one number of decimals."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.notes import with_footnotes
from jaxblock.tables.writing import plain_rows

MOST_ROWS = 2000
_DECIMALS = {"p_value": 4, "df": 1, "den_df": 1, "standard errors away": 1, "CV, %": 1, "heritability": 2}
_DECIMALS |= {"beats checks": 2, "among the best": 2, "power": 3, "mc_error": 3, "false_positive": 3}


def decimals_for(values: Sequence[Any]) -> int:
    """Enough for three significant digits of a typical value, or four if its first is 1."""
    sizes = [abs(each) for each in values if isinstance(each, float) and math.isfinite(each) and each]
    if not sizes:
        return 0
    magnitude = math.floor(math.log10(np.median(sizes) / 2))
    return int(np.clip(2 - magnitude, 0, 12))


def column_cells(name: str, values: Sequence[Any]) -> list[str]:
    """The heading, and then the cells."""
    kind = ' class="n"' * (not any(isinstance(each, str) for each in values))
    decimals = 0 if name.startswith("% of") else _DECIMALS.get(name, decimals_for(values))

    def text(value: Any) -> str:
        if not isinstance(value, float):
            return "" if value is None else str(value)
        if name == "p_value" and value < 1e-4:
            return "<0.0001"
        return "" if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"

    return [f"<th{kind}>{escape(name)}</th>", *(f"<td{kind}>{escape(text(each))}</td>" for each in values)]


def of_columns(columns: Sequence[Sequence[str]], attributes: str = "") -> str:
    head, *rows = ("".join(row) for row in zip(*columns, strict=True))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="wide"><table{attributes}><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def as_html(table: pd.DataFrame) -> str:
    """Without the columns that are empty."""
    if table.empty:
        return "<p>None.</p>"
    table, footnotes = with_footnotes(table)
    by_name = [(str(name), values) for name, *values in zip(*plain_rows(table.head(MOST_ROWS)), strict=True)]
    filled = [(name, values) for name, values in by_name if any(each not in (None, "") for each in values)]
    columns = [column_cells(name, values) for name, values in filled]
    more = f"<p>{len(table) - MOST_ROWS:,} more rows are left out. A workbook, -o NAME.xlsx, holds all.</p>"
    notes = "".join(f"<small>{escape(each)}</small>" for each in footnotes)
    return of_columns(columns) + notes + more * (len(table) > MOST_ROWS)
