"""`jaxblock scan`."""

import dataclasses
import os
from argparse import Namespace
from typing import Any

import jaxblock as jb
from jaxblock.analysis.reports.result import Result
from jaxblock.analysis.reports.tabulation import summary_of
from jaxblock.analysis.summary import as_marked_text
from jaxblock.cli.arguments import given, reading_options
from jaxblock.cli.results import Findings, recording, source_of
from jaxblock.cli.structures import structure_options
from jaxblock.cli.wording import worded
from jaxblock.model.relatives.markers import kinship_of
from jaxblock.model.term_options import read_relatives
from jaxblock.tables.markers.dosages import MarkerDosages
from jaxblock.tables.sources import TableFile


def run(arguments: Namespace) -> Findings:
    result, threshold = Result(None), None
    with recording(result, arguments):
        file = TableFile(arguments.file, reading_options(arguments))
        # A large text file is read once, for the kinship and the scan.
        coding = (arguments.ploidy or 2, arguments.missing_calls or (), arguments.centred)
        markers: Any = MarkerDosages.of(arguments.markers, None, *coding)
        fit = jb.fit(arguments.formula, file, **_model(markers, arguments))
        settings = given(arguments, "positions", "min_frequency", "refits", "device", "precision")
        settings["leave_out"] = "chromosome" if arguments.leave_chromosome_out else None
        found = jb.scan(fit, markers, arguments.term, **settings)
        report = [worded(as_marked_text(each._sections()), arguments) for each in (fit, found)]
        if arguments.threshold is not None:
            threshold = found.threshold(arguments.threshold, **given(arguments, "replicates", "seed"))
            count = int((found.table["p_value"] < threshold).sum())
            report.append(
                f"Threshold for a chance of {arguments.threshold:g}: p = {threshold:.3g}. Below it: {count:,}"
            )
        figures = {"markers": os.path.basename(arguments.markers), "inflation": found.inflation, "threshold": threshold}
        result.summary = summary_of(fit) | figures | source_of(file)
        result.tables, result.report = {"scan": found.table.reset_index()}, "\n\n".join(report)
    pictures = {
        "manhattan": lambda: jb.plots.manhattan(found, threshold),
        "quantiles": lambda: jb.plots.quantiles(found),
    }
    return Findings([result], pictures=pictures)


def _model(markers: MarkerDosages, arguments: Namespace) -> dict[str, Any]:
    options = structure_options(arguments) | given(arguments, "method", "quadrature", "device")
    options["factors"] = [*options.get("factors", ()), arguments.term]
    if arguments.no_kinship or arguments.term in {**options.get("kinship", {}), **options.get("pedigree", {})}:
        return options
    (relatives,) = read_relatives("kinship", {arguments.term: kinship_of(markers)}).values()
    named = dataclasses.replace(relatives, source=f"from {os.path.basename(arguments.markers)}")
    return options | {"kinship": options.get("kinship", {}) | {arguments.term: named}}
