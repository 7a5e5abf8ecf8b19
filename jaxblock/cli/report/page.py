"""The HTML report: one page with no script and no link to anything outside it. Every label is escaped."""

import os
from argparse import Namespace
from collections.abc import Sequence
from html import escape
from typing import Any

from jaxblock import __version__
from jaxblock.cli.report import across_trials
from jaxblock.cli.report.tables import as_html, column_cells, of_columns

_GLOSSARY = (
    "CV: the error of one plot, as a percentage of the mean. Heritability: the share of the differences between means "
    "that is real. LSD: two means that differ by less may differ by chance. Outliers stay in the analysis."
)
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
.n { text-align: right }
td.n { white-space: nowrap }
.trouble { color: #a12d00 }
section { content-visibility: auto; contain-intrinsic-size: auto 1200px }
svg { max-width: 100% }
figure { display: inline-block; max-width: 100%; margin: 0 1em 1em 0; vertical-align: top; break-inside: avoid }
small { display: block; color: #555; min-height: 1.4em }
svg text { font-size: 11px; fill: #333 }
.frame { fill: none; stroke: #999 }
.outlier { fill: #fff; stroke: #000; stroke-width: 3 }
.guide { stroke: #666; stroke-dasharray: 4 3 }
.dots { stroke: #0072b2; stroke-width: 4; stroke-linecap: round; opacity: .7 }
@media print {
  body { font-size: 9.5pt; margin: 0 }
  section { content-visibility: visible; break-before: page }
  tr { break-inside: avoid }
  .wide { overflow: visible }
  th, td { padding: .1em .4em }
  svg { max-height: 22cm }
  .back { display: none }
}
"""


def _doubts(result: Any) -> list[str]:
    return [result.error] if result.error else [*result.page.doubts, *result.warnings]


def _urgency(result: Any) -> tuple[bool, int, int]:
    """Fits with errors come first, then those with the most doubts."""
    return not result.error, -len(_doubts(result)), -(result.page.outliers or 0)


def _name(result: Any) -> str:
    return " ".join(map(str, result.trial.values())) or str(result.trait)


def _summary(trait: str, numbered: list[tuple[int, Any]], titled: bool) -> str:
    """A table for one trait, whose means have one unit."""
    numbers, results = zip(*sorted(numbered, key=lambda pair: _urgency(pair[1])), strict=True)
    names = (
        escape(_name(each)) if each.error else f'<a href="#fit-{number}">{escape(_name(each))}</a>'
        for number, each in zip(numbers, results, strict=True)
    )
    means = [each.page.mean for each in results]
    columns = [
        [f"<th>{escape(' '.join(results[0].trial) or 'trait')}</th>", *(f"<td>{name}</td>" for name in names)],
        column_cells("plots", [each.summary.get("n_obs") for each in results]),
        column_cells("mean", means),
        column_cells("CV, %", [each.summary.get("cv") for each in results]),
        column_cells("heritability", [each.page.heritability for each in results]),
        column_cells("LSD, 5%", [each.page.lsd for each in results]),
        column_cells("outliers", [each.page.outliers for each in results]),
        [
            "<th>doubts</th>",
            *(f'<td class="trouble">{"<br>".join(map(escape, _doubts(each)))}</td>' for each in results),
        ],
    ]
    return f"<h3>{escape(trait)}</h3>" * titled + of_columns(columns, ' class="summary"')


def _across_trials(trait: str, results: list[Any], arguments: Namespace) -> str:
    stages = {_name(each) + " (in doubt)" * bool(_doubts(each)): each.page.first_stage for each in results}
    return across_trials.section(trait, {name: each for name, each in stages.items() if each}, arguments)


def _model(results: Sequence[Any], arguments: Namespace) -> str:
    options = next(each.page.model for each in results if not each.error) | {"formula": arguments.formula}
    left_out = f" Left out: {results[0].summary['left_out']}." if "left_out" in results[0].summary else ""
    listed = "; ".join(f"{name} <code>{escape(text)}</code>" for name, text in options.items())
    return f"Model: {listed}. By jaxblock {__version__}.{escape(left_out)}"


def _section(number: int, result: Any) -> str:
    parts = [f'<h2>{escape(result.title)}</h2><a class="back" href="#top">To the summary</a>']
    parts += [f'<p class="trouble">{escape(message)}</p>' for message in _doubts(result)]
    parts.append(f"<p>{'<br>'.join(map(escape, result.page.details.splitlines()))}</p>")
    for title, content in result.page.parts:
        parts.append(f"<h3>{escape(title)}</h3>{content if isinstance(content, str) else as_html(content)}")
    return f'<section id="fit-{number}">{"".join(parts)}</section>'


def written(results: Sequence[Any], arguments: Namespace) -> str:
    """`results` are those of `jaxblock fit`."""
    title = escape(f"Analysis of {os.path.basename(arguments.file)}")
    failed = sum(bool(each.error) for each in results)
    doubted = sum(bool(_doubts(each)) for each in results)
    counts = f"Analyses: {len(results):,}. Not fitted: {failed:,}. In doubt: {doubted - failed:,}."
    traits: dict[str, list[tuple[int, Any]]] = {}
    for number, each in enumerate(results):
        traits.setdefault(each.trait, []).append((number, each))
    summaries = "".join(_summary(trait, own, bool(arguments.split)) for trait, own in traits.items())
    by_trait = {trait: [each for _, each in own] for trait, own in traits.items()}
    series = "".join(_across_trials(trait, own, arguments) for trait, own in by_trait.items())
    sections = "\n".join(_section(number, each) for number, each in enumerate(results) if not each.error)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title><style>{_STYLE}</style></head>
<body><h1 id="top">{title}</h1>
<p>{counts}</p>
{summaries}
<p><small>{_GLOSSARY}<br>{_model(results, arguments)}</small></p>
{series}
{sections}
</body></html>
"""
