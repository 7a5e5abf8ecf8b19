"""The HTML report: one page with no script and no link to anything outside it. Every label is escaped."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from jaxblock import __version__
from jaxblock.analysis.reports import across_trials
from jaxblock.analysis.reports.options import ReportOptions
from jaxblock.analysis.reports.tables import as_html, column_cells, of_columns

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


def _across_trials(trait: str, results: list[Any], options: ReportOptions) -> str:
    stages = {_name(each) + " (in doubt)" * bool(_doubts(each)): each.page.first_stage for each in results}
    return across_trials.section(trait, {name: each for name, each in stages.items() if each}, options)


def stated(options: Mapping[str, Any]) -> str:
    """A model with its options, the file, what was left out, and the version."""
    model = {name: text for name, text in options.items() if name not in ("left_out", "version")}
    listed = "; ".join(f"{name} <code>{escape(str(text))}</code>" for name, text in model.items())
    left_out = f" Left out: {options['left_out']}." if options.get("left_out") else ""
    return f"Model: {listed}. By jaxblock {__version__}.{escape(left_out)}"


def paragraph(text: str, is_trouble: bool = False) -> str:
    kind = ' class="trouble"' * is_trouble
    return f"<p{kind}>{escape(text)}</p>"


def _shared_model(results: Sequence[Any]) -> dict[str, Any]:
    """What all fits have in common. Each section states the rest."""
    first, *others = (each for each in results if not each.error)
    shared = {
        name: text
        for name, text in first.page.model.items()
        if all(each.page.model.get(name) == text for each in others)
    }
    return shared | {name: first.summary[name] for name in ("file", "left_out") if name in first.summary}


def _section(number: int, result: Any, shared: Mapping[str, Any]) -> str:
    parts = [f'<h2>{escape(result.title)}</h2><a class="back" href="#top">To the summary</a>']
    parts += [paragraph(message, is_trouble=True) for message in _doubts(result)]
    if own := [f"{name} {text}" for name, text in result.page.model.items() if name not in shared]:
        parts.append(f"<small>{escape('; '.join(own))}</small>")
    parts.append(f"<p>{'<br>'.join(map(escape, result.page.details.splitlines()))}</p>")
    for title, content in result.page.parts:
        parts.append(f"<h3>{escape(title)}</h3>{content if isinstance(content, str) else as_html(content)}")
    return f'<section id="fit-{number}">{"".join(parts)}</section>'


def written(results: Sequence[Any], options: ReportOptions) -> str:
    shared = _shared_model(results)
    failed = sum(bool(each.error) for each in results)
    doubted = sum(bool(_doubts(each)) for each in results)
    counts = f"Analyses: {len(results):,}. Not fitted: {failed:,}. In doubt: {doubted - failed:,}."
    traits: dict[str, list[tuple[int, Any]]] = {}
    for number, each in enumerate(results):
        traits.setdefault(each.trait, []).append((number, each))
    summaries = "".join(_summary(trait, own, bool(options.split)) for trait, own in traits.items())
    by_trait = {trait: [each for _, each in own] for trait, own in traits.items()}
    series = "".join(_across_trials(trait, own, options) for trait, own in by_trait.items())
    sections = "\n".join(_section(number, each, shared) for number, each in enumerate(results) if not each.error)
    body = f"<p>{counts}</p>\n{summaries}\n<p><small>{_GLOSSARY}<br>{stated(shared)}</small></p>\n{series}\n{sections}"
    return framed(f"Analysis of {shared.get('file') or ', '.join(traits)}", body)


def framed(title: str, body: str) -> str:
    title = escape(title)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title><style>{_STYLE}</style></head>
<body><h1 id="top">{title}</h1>
{body}
</body></html>
"""
