"""The HTML report: one page with no script and no link to anything outside it. Every label is escaped."""

import os
from argparse import Namespace
from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd

from jaxblock import __version__
from jaxblock.tables.writing import plain_rows

MOST_ROWS = 2000  # of one table
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 72em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h2 { border-top: 2px solid #1a1a1a; padding-top: .6em; margin-top: 2em }
h3 { font-size: 1em; margin: 1.4em 0 .4em; break-after: avoid }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: break-word }
th, td { padding: .15em .7em; text-align: left; vertical-align: top; border-bottom: 1px solid #e2e2e2 }
th { border-bottom-color: #1a1a1a }
.n { text-align: right; white-space: nowrap }
.trouble { color: #a12d00 }
section { content-visibility: auto; contain-intrinsic-size: auto 1200px }
figure { display: inline-block; width: 17em; margin: 0 1em 1em 0; vertical-align: bottom; break-inside: avoid }
small { display: block; color: #555; min-height: 1.4em }
svg text { font-size: 11px; fill: #333 }
.frame { fill: none; stroke: #999 }
.guide { stroke: #666; stroke-dasharray: 4 3 }
.dots { stroke: #0072b2; stroke-width: 4; stroke-linecap: round; opacity: .7 }
@media print {
  body { font-size: 9.5pt; margin: 0 }
  section { content-visibility: visible; break-before: page }
  tr { break-inside: avoid }
  figure { width: 13em }
  .back { display: none }
}
"""


def _cell(value: Any, tag: str = "td", numeric: bool = False) -> str:
    if isinstance(value, float):
        value = "" if value != value else f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:#.5g}".rstrip(".")
    kind = ' class="n"' * numeric
    return f"<{tag}{kind}>{escape('' if value is None else str(value))}</{tag}>"


def _table(table: pd.DataFrame) -> str:
    header, *rows = plain_rows(table.head(MOST_ROWS))
    used = [at for at in range(len(header)) if any(row[at] not in (None, "") for row in rows)]
    numeric = {at: not any(isinstance(row[at], str) for row in rows) for at in used}
    head = "".join(_cell(header[at], "th", numeric[at]) for at in used)
    body = "".join(f"<tr>{''.join(_cell(row[at], 'td', numeric[at]) for at in used)}</tr>" for row in rows)
    more = f"<p>{len(table) - MOST_ROWS:,} more rows are left out. A workbook, -o NAME.xlsx, holds all.</p>" * (
        len(table) > MOST_ROWS
    )
    return (
        f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>{more}'
        if rows
        else "<p>None.</p>"
    )


def _messages(result: Any) -> list[str]:
    return [*filter(None, [result.error]), *result.warnings]


def _summary(results: Sequence[Any]) -> str:
    """Fits with errors come first, then those with warnings."""
    rows = []
    for number, each in sorted(enumerate(results), key=lambda pair: (not pair[1].error, not pair[1].warnings)):
        name = escape(each.title) if each.error else f'<a href="#fit-{number}">{escape(each.title)}</a>'
        status = each.summary.get("status", "not fitted").replace("_", " ")
        figures = "".join(_cell(each.summary.get(key), numeric=True) for key in ("n_obs", "cv"))
        messages = f'<td class="trouble">{"<br>".join(map(escape, _messages(each)))}</td>'
        rows.append(f"<tr><td>{name}</td>{_cell(status)}{figures}{messages}</tr>")
    head = '<th>fit</th><th>status</th><th class="n">plots</th><th class="n">CV, %</th><th>warnings</th>'
    table = f'<table id="summary"><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table>'
    return f'<div class="wide">{table}</div>'


def _section(number: int, result: Any) -> str:
    parts = [f'<h2>{escape(result.title)}</h2><a class="back" href="#top">To the summary</a>']
    parts += [f'<p class="trouble">{escape(message)}</p>' for message in _messages(result)]
    parts.append(f"<p>{'<br>'.join(map(escape, result.report.partition(2 * chr(10))[0].splitlines()))}</p>")
    for title, content in result.page:
        parts.append(f"<h3>{escape(title)}</h3>{content if isinstance(content, str) else _table(content)}")
    return f'<section id="fit-{number}">{"".join(parts)}</section>'


def written(results: Sequence[Any], arguments: Namespace) -> str:
    """`results` are those of `jaxblock fit`."""
    title = escape(f"Analysis of {os.path.basename(arguments.file)}")
    failed, warned = sum(bool(each.error) for each in results), sum(bool(each.warnings) for each in results)
    counts = f"Fits: {len(results):,}. Not fitted: {failed:,}. With warnings: {warned:,}."
    sections = "\n".join(_section(number, each) for number, each in enumerate(results) if not each.error)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title><style>{_STYLE}</style></head>
<body><h1 id="top">{title}</h1>
<p><code>{escape(arguments.formula)}</code>, by jaxblock {__version__}. {counts}</p>
{_summary(results)}
{sections}
</body></html>
"""
