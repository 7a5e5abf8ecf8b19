"""Flags that several commands have."""

from collections.abc import Iterable
from typing import Any

from jaxblock.cli import values
from jaxblock.cli.arguments import DEVICES, PRECISIONS, TABLES, TEXT_OPTIONS
from jaxblock.cli.destinations import endings_of
from jaxblock.cli.wording import flag
from jaxblock.model.options import OPTIONS as MODEL_OPTIONS

OF_LAYOUTS = ("weights", "residual")  # the options in text that `layout` takes too


def add_command(commands: Any, name: str, about: str, examples: str, usage: str, **settings: Any) -> Any:
    text = {"help": about, "description": f"{about[0].upper()}{about[1:]}.", "epilog": f"examples:\n{examples}"}
    return commands.add_parser(name, usage=f"%(prog)s {usage} [options]", **text, **settings)


def add_list(group: Any, name: str, metavar: str, about: str, **settings: Any) -> None:
    group.add_argument(*name.split(), nargs="+", action="extend", metavar=metavar, help=about, **settings)


def add_file(parser: Any) -> None:
    about = "CSV, TSV or other text, also compressed; xlsx, xls, ods or Parquet"
    parser.add_argument("file", metavar="FILE", help=about)


def add_model(model: Any) -> None:
    add_list(model, "--factors", "COLUMN", MODEL_OPTIONS["factors"].flag_help)
    add_text_options(model, [name for name in TEXT_OPTIONS if name not in OF_LAYOUTS])
    add_list(model, "--nonlinear", "NAME=TERMS", MODEL_OPTIONS["nonlinear"].flag_help, type=values.named_formula)
    model.add_argument("--quadrature", type=int, metavar="N", help="points, in place of Laplace's approximation")
    add_structures(model)
    add_list(model, "--hold", "NAME=VALUE", MODEL_OPTIONS["hold"].flag_help, type=values.named_number)


def add_device(model: Any) -> None:
    model.add_argument("--device", choices=DEVICES, help="(default: that of JAX)")
    model.add_argument("--precision", choices=PRECISIONS, help="(default: float64)")


def add_ddf(group: Any, default: str) -> None:
    choices = ("kenward-roger", "satterthwaite", "asymptotic", "pbkrtest")
    group.add_argument("--ddf", choices=choices, help=f"degrees of freedom (default: {default})")


def add_text_options(model: Any, names: Iterable[str]) -> None:
    for name in names:
        model.add_argument(flag(name), metavar=MODEL_OPTIONS[name].metavar, help=MODEL_OPTIONS[name].flag_help)


def add_structures(model: Any) -> None:
    add_text_options(model, OF_LAYOUTS)
    model.add_argument(
        "--kinship",
        nargs=2,
        action="append",
        metavar=("TERM", "FILE"),
        help=MODEL_OPTIONS["kinship"].flag_help,
    )
    about = MODEL_OPTIONS["pedigree"].flag_help
    model.add_argument("--pedigree", nargs=2, action="append", metavar=("TERM", "FILE"), help=about)
    add_list(
        model, "--groups", "LABEL", 'genetic groups of the pedigree: their labels, "negative", or a count of first rows'
    )
    model.add_argument("--genomic", metavar="FILE", help="a kinship of some members of the pedigree, for single step")
    for name, default in (("blend", 0.05), ("tau", 1), ("omega", 1)):
        model.add_argument(f"--{name}", type=float, metavar="X", help=f"of single step (default: {default})")
    model.add_argument("--no-tune", action="store_true", help="do not scale the genomic kinship to the pedigree")
    about = "the sparse inverse of a kinship: row, column and value"
    model.add_argument("--inverse", nargs=2, action="append", metavar=("TERM", "FILE"), help=about)
    about = "the labels of a numbered inverse, one on each line"
    model.add_argument("--labels-of", nargs=2, action="append", metavar=("TERM", "FILE"), help=about)
    add_list(
        model,
        "--covariance",
        "TERM=KIND",
        MODEL_OPTIONS["covariance"].flag_help,
        type=values.named_text,
    )


def add_output(parser: Any, command: str) -> None:
    group = parser.add_argument_group("output")
    tables = TABLES[command]
    printed = group.add_mutually_exclusive_group()
    printed.add_argument("--json", action="store_true", help="print JSON in place of the report")
    printed.add_argument("--csv", action="store_true", help="print one table as CSV in place of the report")
    group.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help=f"also write to {endings_of(command)}",
    )
    add_list(group, "--table", "NAME", f"give only these: {', '.join(tables)}", choices=tables)
    group.add_argument("--overwrite", action="store_true", help="replace an earlier output, but never an input")
    group.add_argument("--traceback", action="store_true", help="show where an error arose, for a bug report")


def add_reading(parser: Any) -> None:
    group = parser.add_argument_group("reading the file (rows, columns and sheets count from 1)")
    add_list(group, "--labels", "COLUMN", "keep as text, as typed")
    add_list(group, "--numbers", "COLUMN", "must be numeric")
    add_list(group, "--missing", "MARK", "more markers of a missing value, in any column")
    group.add_argument("--missing-in", nargs=2, action="append", metavar=("COLUMN", "MARK"), help="or in one column")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark: "." or ","')
    group.add_argument(
        "--similar-labels",
        choices=("refuse", "merge", "keep"),
        help="labels that differ only in case, spacing or typography",
    )
    add_list(group, "--fill-down", "COLUMN", "an empty cell repeats the one above")
    group.add_argument("--header", type=int, metavar="ROW", help="the row of column names")
    add_list(group, "--names", "N=NAME", "rename columns by number: 5=height", type=values.column_name)
    add_list(group, "--skip-rows", "ROW", "rows to leave out: 2 74-80", type=values.rows)
    add_list(group, "--keep-rows", "ROW", "rows that are data, though they look like totals or notes", type=values.rows)
    group.add_argument("--sheet", type=values.sheet, help="the name or number of a sheet")
    group.add_argument("--stack", metavar="COLUMN", help="read every sheet of plots, with its name in this new column")
    add_list(group, "--sheets", "SHEET", "the only ones to stack", type=values.sheet)
    about = "a plot by its own columns, such as site=North plot=12; it may be repeated"
    group.add_argument(
        "--leave-out", nargs="+", action="append", type=values.named_text, metavar="COLUMN=VALUE", help=about
    )
    group.add_argument("--sep", type=values.separator, help='the separator: one character, "tab" or "space"')
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251")
