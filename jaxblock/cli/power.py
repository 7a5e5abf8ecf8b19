"""`jaxblock power`."""

from argparse import ArgumentTypeError, Namespace
from typing import Any

import jaxblock as jb
from jaxblock.analysis.reports import page, pictures
from jaxblock.analysis.reports.result import Result
from jaxblock.analysis.reports.tables import as_html
from jaxblock.analysis.summary import as_marked_text
from jaxblock.cli import values
from jaxblock.cli.arguments import UsageError, given, mappings, reading_options
from jaxblock.cli.results import Findings, recording, source_of
from jaxblock.cli.structures import structure_options
from jaxblock.cli.wording import worded
from jaxblock.tables.sources import TableFile

_SETTINGS = ("mean", "test", "along", "target", "sizes", "alpha", "statistic", "replicates", "seed", "ddf")
_ESTIMATION = ("method", "quadrature", "device", "precision")


def run(arguments: Namespace) -> Findings:
    result = Result(None)
    with recording(result, arguments):
        file = TableFile(arguments.file, reading_options(arguments))
        found = _calculated(file, arguments)
        assumed = _assumptions(arguments) | source_of(file)
        answer = {"sentence": found.sentence, "size": found.size, "multiple": found.multiple}
        result.summary = answer | assumed
        result.tables = {"power": found.table}
        result.report = worded(as_marked_text(found._sections()), arguments)
    if result.error:
        return Findings([result])
    return Findings(
        [result], lambda: _page(found, result, assumed, arguments), {"output": lambda: jb.plots.power(found)}
    )


def _calculated(file: TableFile, arguments: Namespace) -> "jb.Power":
    settings: dict[str, Any] = given(arguments, *_SETTINGS) | mappings(arguments, "variances", "coefficients")
    settings["missing"] = arguments.lost or 0.0
    if arguments.contrast:
        settings["test"] = {" ".join(each): (each[0], _weights(each[1:])) for each in arguments.contrast}
    model = structure_options(arguments) | given(arguments, *_ESTIMATION)
    if not arguments.formula.partition("~")[0].strip():
        return jb.power(arguments.formula, file, **settings, **model)
    pilot = jb.fit(arguments.formula, file, **model)
    if isinstance(arguments.mean, str):  # a pilot keeps only the columns of its model
        column = jb.read_table(file, **{**file.options, "columns": arguments.mean, "numbers": arguments.mean})
        settings["mean"] = column[arguments.mean].to_numpy()[pilot._analysis.model.present]
    return jb.power(pilot, **settings, **given(arguments, "device", "precision"))


def _weights(typed: list[str]) -> dict[str, float]:
    try:
        weights = dict(map(values.named_number, typed))
    except ArgumentTypeError as error:
        raise UsageError(f"--contrast: {error}.") from None
    if not weights or len(weights) < len(typed):
        raise UsageError("--contrast takes a factor and one weight for each level, as in gen Ada=1 Bor=-1.")
    return weights


def _assumptions(arguments: Namespace) -> dict[str, str]:
    """As they were typed."""
    names = (
        "formula",
        "variances",
        "mean",
        "coefficients",
        "lost",
        "seed",
        *structure_options(arguments),
        *_ESTIMATION,
    )

    def text(value: Any) -> str:
        if isinstance(value, tuple):
            return "=".join(map(text, value))
        return " ".join(map(text, value)) if isinstance(value, list) else str(value)

    return {name: text(value) for name, value in given(arguments, *names).items()}


def _page(found: "jb.Power", result: Result, assumed: dict[str, str], arguments: Namespace) -> str:
    column = found._axis[0]
    curves = (
        pictures.power_curve(f"Power for {name}", found._axis_name, rows[column].to_numpy(), rows, found.target)
        for name, rows in found.table.groupby("test", sort=False)
    )
    cautions = [*(worded(each, arguments) for each in found._cautions()), *result.warnings]
    body = [page.paragraph(found.sentence), *(page.paragraph(each, is_trouble=True) for each in cautions), *curves]
    return page.framed("Power", "".join([*body, as_html(found.table), f"<p><small>{page.stated(assumed)}</small></p>"]))
