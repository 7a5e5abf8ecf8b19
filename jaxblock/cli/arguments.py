"""The flags and their help."""

import argparse
from collections.abc import Iterable
from typing import Any, NoReturn

from jaxblock import __version__
from jaxblock.cli import console, values
from jaxblock.cli.generators import GENERATORS, NAMES, OPTIONS
from jaxblock.cli.wording import flag
from jaxblock.model.options import OPTIONS as MODEL_OPTIONS

METHODS = ("reml", "ml", "henderson1", "henderson3", "yates", "cunningham-henderson", "minque")
DEVICES, PRECISIONS = ("cpu", "gpu", "tpu"), ("float64", "float32")
TEXT_OPTIONS = tuple(name for name, option in MODEL_OPTIONS.items() if option.metavar)
_OF_LAYOUTS = ("weights", "residual")  # those of them that `layout` takes too
REQUESTS = (
    "anova",
    "means",
    "outliers",
    "pairs",
    "blups",
    "heritability",
    "genetic_parameters",
)  # tables of `fit` that a flag asks for
TABLES = {
    "fit": ("summary", "components", "coefficients", *REQUESTS),
    "recover": (
        *("summary", "means", "intra", "inter", "combined", "variances", "anova", "anova_blocks", "weights"),
        *("strata", "roots", "errors", "gain", "pairs", "lost_contrasts"),
    ),
    "layout": ("summary", "layout"),
}
READING = (
    *("labels", "numbers", "missing", "missing_in", "decimal", "similar_labels", "fill_down", "header", "names"),
    *("skip_rows", "keep_rows", "sheet", "sep", "encoding"),
)

_FIT = """\
  jaxblock fit trial.csv "yield ~ gen + rep + (1|rep:block)" --means gen --anova
  jaxblock fit trial.csv "yield ~ rep + (1|gen) + (1|rep:block)" --blups gen --heritability gen
  jaxblock fit trial.csv "~ gen + rep + (1|rep:block)" --response yield height --means gen -o means.xlsx
"""
_RECOVER = """\
  jaxblock recover trial.csv --response yield --treatment gen --block block --replicate rep
  jaxblock recover trial.csv --response yield height --treatment gen --block block --replicate rep --json
"""
_LAYOUT = """\
  jaxblock layout alpha --treatments 24 --block-size 4 --replicates 3 --seed 1 -o book.csv
"""
_CHECK = """\
  jaxblock check --device gpu
  jaxblock check --device cpu --cases blocks:batch ar1:fit
"""
ON_A_BOOK = {
    "optimise": "move the treatments of a field book to suit a model",
    "evaluate": "judge a field book, and with a formula give the mean variance of a difference",
}
_STATUS = "\nExit status: 0 done, 1 failed, 2 wrong arguments, 3 a trait failed or did not converge."


class UsageError(Exception):
    """Arguments that make no sense, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in a script would break when a flag is added.
        super().__init__(**settings, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")

    def _print_message(self, message: str, file: Any = None) -> None:
        console.show(message)


def build_parser() -> argparse.ArgumentParser:
    firsts = "".join(each.splitlines(keepends=True)[0] for each in (_FIT, _RECOVER, _LAYOUT))
    parser = _Parser(
        prog="jaxblock", description="REML analysis of block designs.", epilog=f"examples:\n{firsts}{_STATUS}"
    )
    parser.add_argument("--version", action="version", version=f"jaxblock {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", prog="jaxblock")
    _add_fit(_command(commands, "fit", "fit a mixed model to a field book", _FIT, "FILE FORMULA"))
    about = "intra-block, inter-block and combined analyses of a block design"
    roles = "FILE --response COLUMN... --treatment COLUMN --block COLUMN"
    _add_recover(_command(commands, "recover", about, _RECOVER, roles))
    layout = _command(commands, "layout", "make a randomised field book", _LAYOUT, "DESIGN")
    _add_layouts(layout.add_subparsers(dest="design", required=True, metavar="DESIGN", prog="jaxblock layout"))
    _add_check(_command(commands, "check", "compare fits on a device with those on the CPU", _CHECK, "--device NAME"))
    return parser


def _command(commands: Any, name: str, about: str, examples: str, usage: str, **settings: Any) -> Any:
    text = {"help": about, "description": f"{about[0].upper()}{about[1:]}.", "epilog": f"examples:\n{examples}"}
    return commands.add_parser(name, usage=f"%(prog)s {usage} [options]", **text, **settings)


def _many(group: Any, name: str, metavar: str, about: str, **settings: Any) -> None:
    group.add_argument(*name.split(), nargs="+", action="extend", metavar=metavar, help=about, **settings)


def _add_fit(parser: Any) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV or other text, also compressed; xlsx, xls, ods or Parquet"
    )
    parser.add_argument("formula", metavar="FORMULA", help="as in lme4. It can evaluate Python, so it must be your own")
    model = parser.add_argument_group("model")
    _many(model, "--response --traits", "COLUMN", 'traits to fit in turn, to a formula that begins with "~"')
    _many(model, "--split", "COLUMN", "fit each trial in turn: the columns that tell the trials apart")
    _many(model, "--factors", "COLUMN", MODEL_OPTIONS["factors"].flag_help)
    _add_estimation(model, METHODS, "kenward-roger, or satterthwaite after ml")
    _add_text_options(model, [name for name in TEXT_OPTIONS if name not in _OF_LAYOUTS])
    model.add_argument("--quadrature", type=int, metavar="N", help="points, in place of Laplace's approximation")
    _add_structures(model)
    _many(model, "--hold", "NAME=VALUE", MODEL_OPTIONS["hold"].flag_help, type=values.named_number)
    _many(model, "--start", "NAME=VALUE", "starting values", type=values.named_number)
    model.add_argument("--max-iterations", type=int, metavar="N", help="the most steps in one run")
    model.add_argument("--device", choices=DEVICES, help="(default: that of JAX)")
    model.add_argument("--precision", choices=PRECISIONS, help="(default: float64)")

    tables = parser.add_argument_group("results")
    tables.add_argument("--anova", action="store_true", help="Type III tests of the fixed terms")
    tables.add_argument("--test", choices=("wald", "lrt"), help="for --anova. lrt refits by ml (default: wald)")
    _many(tables, "--means", "TERM", "adjusted or predicted means, such as gen or gen:nitro")
    tables.add_argument("--mean-weights", action="store_true", help="give each mean its weight for a second stage")
    tables.add_argument("--outliers", action="store_true", help="the plots that lie far from what the others predict")
    tables.add_argument("--sheet-per-trial", action="store_true", help="add each trial's means to a workbook")
    tables.add_argument("--letters", action="store_true", help="give a letter to means that do not differ")
    _many(tables, "--pairs", "TERM", "differences between adjusted means")
    tables.add_argument("--scale", choices=("link", "response"), help="of means and pairs (default: link)")
    tables.add_argument("--control", metavar="LEVEL", help="compare each level with this one only")
    tables.add_argument(
        "--adjust",
        choices=("tukey", "dunnett", "holm", "bonferroni", "none"),
        help="for pairs and letters (default: tukey, or dunnett with a control)",
    )
    _many(tables, "--by", "FACTOR", "means and pairs within each level of these")
    _many(tables, "--at", "NAME=VALUE", "values of covariates for means and pairs", type=values.named_number)
    _many(tables, "--blups", "TERM", "predicted effects of random terms")
    _many(tables, "--heritability", "TERM", "of the means of a factor; a fixed one is refitted as random")
    _many(tables, "--genetic-parameters", "TERM", "heritability of a record, and correlations of traits, with errors")
    tables.add_argument(
        "--heritability-kind", choices=("cullis", "piepho", "standard", "oakey"), help="(default: cullis)"
    )
    about = "for the maps of a .html report; by default those of the model, or row and col"
    tables.add_argument("--field", nargs=2, metavar=("ROW", "COLUMN"), help=about)
    _many(tables, "--checks", "LEVEL", "a .html report gives each mean as a percentage of theirs")
    tables.add_argument("--details", action="store_true", help="add variances, tests and methods to a .html report")
    _add_output(parser, "fit")
    _add_reading(parser)


def _add_text_options(model: Any, names: Iterable[str]) -> None:
    for name in names:
        model.add_argument(flag(name), metavar=MODEL_OPTIONS[name].metavar, help=MODEL_OPTIONS[name].flag_help)


def _add_structures(model: Any) -> None:
    _add_text_options(model, _OF_LAYOUTS)
    model.add_argument(
        "--kinship",
        nargs=2,
        action="append",
        metavar=("TERM", "FILE"),
        help=MODEL_OPTIONS["kinship"].flag_help,
    )
    about = MODEL_OPTIONS["pedigree"].flag_help
    model.add_argument("--pedigree", nargs=2, action="append", metavar=("TERM", "FILE"), help=about)
    _many(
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
    _many(
        model,
        "--covariance",
        "TERM=KIND",
        MODEL_OPTIONS["covariance"].flag_help,
        type=values.named_text,
    )


def _add_recover(parser: Any) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="CSV, TSV or other text, also compressed; xlsx, xls, ods or Parquet"
    )
    model = parser.add_argument_group("model")
    _many(model, "--response --traits", "COLUMN", "traits to analyse in turn", required=True)
    model.add_argument("--treatment", metavar="COLUMN", required=True, help="fixed")
    _many(model, "--block", "COLUMN", "random: one column, or two for rows and columns", required=True)
    model.add_argument("--replicate", metavar="COLUMN", help="fixed. Labels of blocks may begin again in each")
    _many(model, "--covariates", "COLUMN", "numeric columns, each with one slope")
    _add_estimation(model, (*METHODS, "shah"), "satterthwaite")
    _add_output(parser, "recover")
    _add_reading(parser)


def _add_check(parser: Any) -> None:
    parser.add_argument("--device", choices=DEVICES, required=True, help="all local devices of this kind")
    parser.add_argument("--precision", choices=PRECISIONS, help="(default: each that the device has)")
    _many(parser, "--cases", "MODEL[:JOB]", "only these, as the first column of the output names them")
    parser.add_argument("--rows", type=int, default=20_000, metavar="N", help="of the largest batch (default: 20000)")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose, for a bug report")


def _add_estimation(group: Any, methods: tuple[str, ...], ddf: str) -> None:
    group.add_argument(
        "--method", choices=methods, metavar="NAME", help=f"{', '.join(methods)} (default: reml, or ml with a family)"
    )
    group.add_argument("--negative", action="store_true", help="let variances go below zero")
    group.add_argument(
        "--ddf",
        choices=("kenward-roger", "satterthwaite", "asymptotic", "pbkrtest"),
        help=f"degrees of freedom (default: {ddf})",
    )
    group.add_argument("--level", type=float, metavar="P", help="of confidence limits (default: 0.95)")
    group.add_argument("--cache", metavar="FOLDER", help="keep compiled programs here, not in your own cache folder")


def _add_layouts(designs: Any) -> None:
    for name, generator in GENERATORS.items():
        typed = name.replace("_", "-")
        example = f"  jaxblock layout {typed} {generator.example} --seed 1 -o book.csv\n"
        usage = " ".join(["--treatments N", *(f"{flag(each)} N" for each in generator.required)])
        parser = _command(designs, typed, generator.about, example, usage, aliases=[name] * (name != typed))
        parser.set_defaults(generator=name)
        treatments = parser.add_mutually_exclusive_group(required=True)
        treatments.add_argument("--treatments", **NAMES, help="a count, or their names")
        treatments.add_argument("--treatments-from", nargs=2, metavar=("FILE", "COLUMN"), help="names from a table")
        for option in (*generator.required, *generator.optional):
            parser.add_argument(flag(option), required=option in generator.required, **OPTIONS[option])
        parser.add_argument("--seed", type=int, metavar="N", help="by default a new one is drawn and reported")
        about = "lay the plots in serpentine order, in a field of this width"
        parser.add_argument("--field-cols", type=int, metavar="N", help=about)
        _many(parser, "--field-sites", "SITE", "draw a book for each of these, with the seeds that follow")
        _many(parser, "--flag-checks", "NAME", "add a column that flags these treatments")
        if name == "partially_replicated":
            _add_layout_model(parser).add_argument("--formula", help="of one site, in place of the default model")
        _add_output(parser, "layout")
        _add_reading(parser)
    for name, about in ON_A_BOOK.items():
        example = f'  jaxblock layout {name} book.csv "~ treatment + (1|block)" --parameters block=1 residual=1\n'
        parser = _command(designs, name, about, example, "FILE FORMULA" if name == "optimise" else "FILE [FORMULA]")
        parser.set_defaults(generator=name)
        parser.add_argument("file", metavar="FILE", help="a field book")
        parser.add_argument("formula", metavar="FORMULA", nargs=None if name == "optimise" else "?", help="the model")
        model = _add_layout_model(parser)
        _many(
            model, "--treatment", "COLUMN", "the treatments, and any columns that move with them (default: treatment)"
        )
        _many(model, "--factors", "COLUMN", MODEL_OPTIONS["factors"].flag_help)
        if name == "optimise":
            _many(parser, "--within", "COLUMN", "a swap stays within the levels of these")
            parser.add_argument(
                "--held", metavar="COLUMN", help="1 for a plot that stays as it is, and 0 for the others"
            )
            parser.add_argument("--steps", **OPTIONS["steps"])
            parser.add_argument("--seed", type=int, metavar="N", help="by default a new one is drawn and reported")
        _add_output(parser, "layout")
        _add_reading(parser)


def _add_layout_model(parser: Any) -> Any:
    model = parser.add_argument_group("model")
    _many(model, "--parameters", "NAME=VALUE", "as a fit names them: residual=1", type=values.named_number)
    _add_structures(model)
    return model


def _add_output(parser: Any, command: str) -> None:
    group = parser.add_argument_group("output")
    tables = TABLES[command]
    printed = group.add_mutually_exclusive_group()
    printed.add_argument("--json", action="store_true", help="print JSON in place of the report")
    printed.add_argument("--csv", action="store_true", help="print one table as CSV in place of the report")
    group.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="also write to .xlsx, .csv, .tsv or .json" + ", or a .html report" * (command == "fit"),
    )
    _many(group, "--table", "NAME", f"give only these: {', '.join(tables)}", choices=tables)
    group.add_argument("--overwrite", action="store_true", help="replace an earlier output, but never an input")
    group.add_argument("--traceback", action="store_true", help="show where an error arose, for a bug report")


def _add_reading(parser: Any) -> None:
    group = parser.add_argument_group("reading the file (rows, columns and sheets count from 1)")
    _many(group, "--labels", "COLUMN", "keep as text, as typed")
    _many(group, "--numbers", "COLUMN", "must be numeric")
    _many(group, "--missing", "MARK", "more markers of a missing value, in any column")
    group.add_argument("--missing-in", nargs=2, action="append", metavar=("COLUMN", "MARK"), help="or in one column")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark: "." or ","')
    group.add_argument(
        "--similar-labels",
        choices=("refuse", "merge", "keep"),
        help="labels that differ only in case, spacing or typography",
    )
    _many(group, "--fill-down", "COLUMN", "an empty cell repeats the one above")
    group.add_argument("--header", type=int, metavar="ROW", help="the row of column names")
    _many(group, "--names", "N=NAME", "rename columns by number: 5=height", type=values.column_name)
    _many(group, "--skip-rows", "ROW", "rows to leave out: 2 74-80", type=values.rows)
    _many(group, "--keep-rows", "ROW", "rows that are data, though they look like totals or notes", type=values.rows)
    group.add_argument("--sheet", type=values.sheet, help="the name or number of a sheet")
    group.add_argument("--sep", type=values.separator, help='the separator: one character, "tab" or "space"')
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251")


def given(arguments: argparse.Namespace, *options: str) -> dict[str, Any]:
    """Those of the options that were typed, so that the defaults are the library's own."""
    found = {option: getattr(arguments, option, None) for option in options}
    return {option: value for option, value in found.items() if value is not None and value is not False}


def mappings(arguments: argparse.Namespace, *options: str) -> dict[str, dict[Any, Any]]:
    """As `given`, for options that pair names with values."""
    found = given(arguments, *options)
    for option, pairs in found.items():
        if len(dict(pairs)) < len(pairs):
            raise UsageError(f"{flag(option)} gives one name two values. Keep one.")
    return {option: dict(pairs) for option, pairs in found.items()}


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """For `read_table`."""
    options = given(arguments, *READING) | mappings(arguments, "names")
    for option in given(arguments, "skip_rows", "keep_rows"):
        runs = options[option]
        options[option] = runs[0] if len(runs) == 1 else set().union(*runs)
    options["missing"] = {None: options.get("missing", [])}  # None stands for every column
    for column, marker in options.pop("missing_in", []):
        options["missing"].setdefault(column, []).append(marker)
    return options
