"""`jaxblock layout`."""

from argparse import Namespace
from typing import Any

import jaxblock as jb
from jaxblock.cli import console
from jaxblock.cli.arguments import UsageError, given, reading_options
from jaxblock.cli.generators import OPTIONS
from jaxblock.cli.results import Result, recording, table_text
from jaxblock.cli.values import is_count
from jaxblock.tables.grid import trimmed
from jaxblock.tables.inputs import as_frame
from jaxblock.tables.sources import TableFile

MOST_EVALUATED = 2000  # treatments; the work grows as their cube


def run(arguments: Namespace) -> list[Result]:
    result = Result(None)
    with recording(result, arguments):
        book = getattr(jb.layouts, arguments.generator)(**_options(arguments))
        seed, treatment = book.attrs["seed"], [name for name in ("whole_treatment", "treatment") if name in book]
        result.tables = {"layout": book}
        result.summary = {"design": arguments.generator, "seed": seed, "plots": len(book), "efficiency_factor": None}
        report = [f"Layout: {arguments.design}, with --seed {seed}"]
        if len(book[treatment].drop_duplicates()) <= MOST_EVALUATED:
            evaluation = jb.layouts.evaluate(book, treatment=treatment)
            result.summary["efficiency_factor"] = evaluation.efficiency_factor
            # A split plot is disconnected on purpose, which the evaluation would report as a fault.
            report += [str(evaluation)] * (len(treatment) == 1)
        result.report = "\n\n".join(report if arguments.output else [*report, table_text("Field book", book)])
        if arguments.seed is None and not arguments.json and (arguments.csv or arguments.table):
            console.tell("note", f"--seed {seed} gives this layout again.")
    return [result]


def _options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "treatments", "seed", *OPTIONS)
    for option, names in given(arguments, "treatments", "checks", "whole_treatments").items():
        # Trimmed as the reader trims, so that the field book reads back to the same labels.
        options[option] = int(names[0]) if len(names) == 1 and is_count(names[0]) else [trimmed(n) for n in names]
    if arguments.treatments_from:
        path, column = arguments.treatments_from
        options["treatments"] = as_frame(TableFile(path, reading_options(arguments)), [column], [column])[column]
    if lists := options.get("classifications"):
        if len(lists) == 1 == len(lists[0]):
            options["classifications"] = lists[0][0]
        elif arguments.generator != "lattice_square":
            options["classifications"] = [number for each in lists for number in each]
        elif any(len(each) != 2 for each in lists):
            raise UsageError("--classifications takes a count, or ROW,COLUMN for each replicate, as in 0,1 2,3.")
    return options
