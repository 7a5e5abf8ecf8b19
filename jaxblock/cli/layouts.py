"""`jaxblock layout`."""

from argparse import Namespace
from typing import Any

import pandas as pd

import jaxblock as jb
from jaxblock.analysis.reports.result import Result, table_text
from jaxblock.cli import console
from jaxblock.cli.arguments import UsageError, given, mappings, reading_options
from jaxblock.cli.generators import OPTIONS
from jaxblock.cli.results import Findings, recording
from jaxblock.cli.structures import structure_options
from jaxblock.cli.values import is_count
from jaxblock.model.formulas.parsing import parse
from jaxblock.model.specification import model_columns
from jaxblock.tables.grid import trimmed
from jaxblock.tables.inputs import as_frame
from jaxblock.tables.reading import read_table
from jaxblock.tables.sources import TableFile

MOST_EVALUATED = 2000  # treatments; the work grows as their cube


def _on_a_book(result: Result, arguments: Namespace) -> None:
    """`optimise` and `evaluate`. Columns that the model does not use are written back as they were typed."""
    file = TableFile(arguments.file, reading_options(arguments))
    model = _model(arguments)
    treatment = arguments.treatment or ["treatment"]
    names = list(read_table(file, **{name: value for name, value in file.options.items() if name != "labels"}).columns)
    typed = read_table(file, **{**file.options, "labels": names, "numbers": []})
    book = typed.copy()
    report = []
    if arguments.formula:
        roles = {"residual": None, "weights": None, "covariance": None} | model
        roles["factors"] = [*model.get("factors", ()), treatment[0]]
        columns = model_columns(parse("~" + arguments.formula.partition("~")[2]), file, roles)
        book[list(columns)] = columns
    if arguments.generator == "optimise":
        if arguments.held:
            book[arguments.held] = as_frame(file, [arguments.held], [], [arguments.held])[arguments.held]
        search = given(arguments, "within", "held", "steps", "seed")
        book = jb.layouts.optimise(book, arguments.formula, treatment=treatment, **search, **model)
        typed[treatment] = book[treatment]
        report.append(
            f"Optimised with --seed {book.attrs['seed']}, from a mean variance of {book.attrs['start_criterion']:.7g}"
        )
    evaluation = jb.layouts.evaluate(book, arguments.formula, treatment=treatment, **model)
    result.tables = {"layout": typed}
    result.summary = {"design": arguments.generator, "seed": book.attrs.get("seed"), "plots": len(book)}
    result.summary |= {"efficiency_factor": evaluation.efficiency_factor, "criterion": evaluation.criterion}
    shown = arguments.generator == "optimise" and not arguments.output
    result.report = "\n\n".join([*report, str(evaluation), *([table_text("Field book", typed)] if shown else [])])


def _model(arguments: Namespace) -> dict[str, Any]:
    return mappings(arguments, "parameters") | structure_options(arguments)


def run(arguments: Namespace) -> Findings:
    result = Result(None)
    with recording(result, arguments):
        if arguments.generator in ("optimise", "evaluate"):
            _on_a_book(result, arguments)
        else:
            _generate(result, arguments)
    return Findings([result])


def _generate(result: Result, arguments: Namespace) -> None:
    book = getattr(jb.layouts, arguments.generator)(**_options(arguments))
    seed = book.attrs["seed"]
    treatment = [name for name in ("whole_treatment", "split_treatment", "treatment") if name in book]
    result.tables = {"layout": book}
    result.summary = {"design": arguments.generator, "seed": seed, "plots": len(book), "efficiency_factor": None}
    report = [f"Layout: {arguments.design}, with --seed {seed}"]
    # The rows and columns of a partially replicated trial are too many to be fixed, so it has no efficiency factor.
    if len(book[treatment].drop_duplicates()) <= MOST_EVALUATED and arguments.generator != "partially_replicated":
        evaluation = jb.layouts.evaluate(book, treatment=treatment)
        result.summary["efficiency_factor"] = evaluation.efficiency_factor
        # A split plot is disconnected on purpose, which the evaluation would report as a fault.
        if len(treatment) == 1:
            report.append(str(evaluation))
    if confounded := book.attrs.get("confounded"):
        report.append(f"Confounded with blocks, wholly or in part: {', '.join(confounded)}")
    if given(arguments, "field_cols", "field_sites", "flag_checks"):
        book = result.tables["layout"] = _in_fields(book, arguments)
        result.summary["plots"] = len(book)
    result.report = "\n\n".join(report if arguments.output else [*report, table_text("Field book", book)])
    if arguments.seed is None and not arguments.json and (arguments.csv or arguments.table):
        console.tell("note", f"--seed {seed} gives this layout again.")


def _in_fields(first: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    sites = arguments.field_sites or []
    generator = getattr(jb.layouts, arguments.generator)
    if len(set(sites)) < len(sites):
        raise UsageError("--field-sites names a site twice.")
    options = _options(arguments)
    others = [generator(**options | {"seed": first.attrs["seed"] + step}) for step in range(1, len(sites))]
    books = dict(zip(sites, [first, *others], strict=True)) if sites else first
    return jb.layouts.serpentine(books, arguments.field_cols, arguments.flag_checks or ())


def _count_or_labels(names: list[str]) -> int | list[str]:
    # Trimmed as the reader trims, so that the field book reads back to the same labels.
    return int(names[0]) if len(names) == 1 and is_count(names[0]) else [trimmed(name) for name in names]


def _options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "treatments", "seed", "formula", *OPTIONS)
    if arguments.generator == "partially_replicated":
        if given(arguments, "weights", "covariance"):
            raise UsageError("--weights and --covariance need a field book. Make one, and then use layout optimise.")
        options |= _model(arguments)
    named = given(arguments, "treatments", "checks", "whole_treatments", "split_treatments", "repeated", "sites")
    options |= {option: _count_or_labels(names) for option, names in named.items()}
    if arguments.generator == "factorial":
        options["factors"] = {name: _count_or_labels(levels) for name, *levels in arguments.factor}
        if len(options["factors"]) < len(arguments.factor):
            raise UsageError("--factor names a factor twice. Keep one.")
    elif arguments.treatments_from:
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
