"""The flags of `fit` and `recover`."""

from typing import Any

from jaxblock.cli import values
from jaxblock.cli.arguments import METHODS
from jaxblock.cli.flags.shared import (
    add_ddf,
    add_device,
    add_file,
    add_list,
    add_model,
    add_output,
    add_reading,
)

FIT_EXAMPLES = """\
  jaxblock fit trial.csv "yield ~ gen + rep + (1|rep:block)" --means gen --anova
  jaxblock fit trial.csv "yield ~ rep + (1|gen) + (1|rep:block)" --blups gen --heritability gen
  jaxblock fit trial.csv "~ gen + rep + (1|rep:block)" --response yield height --means gen -o means.xlsx
"""
RECOVER_EXAMPLES = """\
  jaxblock recover trial.csv --response yield --treatment gen --block block --replicate rep
  jaxblock recover trial.csv --response yield height --treatment gen --block block --replicate rep --json
"""


def add_fit(parser: Any) -> None:
    add_file(parser)
    parser.add_argument("formula", metavar="FORMULA", help="as in lme4. It can evaluate Python, so it must be your own")
    model = parser.add_argument_group("model")
    add_list(model, "--response --traits", "COLUMN", 'traits to fit in turn, to a formula that begins with "~"')
    add_list(model, "--split", "COLUMN", "fit each trial in turn: the columns that tell the trials apart")
    _estimation(model, METHODS, "kenward-roger, or satterthwaite after ml")
    add_model(model)
    add_list(model, "--or-formula", "FORMULA", "other models; each trial takes the one with the least criterion")
    add_list(model, "--or-residual", "TEXT", "the same for other residuals")
    model.add_argument("--criterion", choices=("aic", "bic"), help="of that choice (default: aic)")
    add_list(model, "--start", "NAME=VALUE", "starting values", type=values.named_number)
    model.add_argument("--max-iterations", type=int, metavar="N", help="the most steps in one run")
    add_device(model)
    _add_tests(parser.add_argument_group("tests"))
    _add_tables(parser.add_argument_group("results"))
    _add_selection(parser.add_argument_group("selection"))
    _add_predictions(parser.add_argument_group("predictions"))
    add_output(parser, "fit")
    parser.add_argument("--save", metavar="FILE", help="keep the fit, for jb.load")
    add_reading(parser)


def _add_tests(tests: Any) -> None:
    tests.add_argument("--anova", action="store_true", help="Type III tests of the fixed terms")
    about = "for --anova. lrt and bootstrap refit by ml (default: wald)"
    tests.add_argument("--test", choices=("wald", "lrt", "bootstrap", "randomisation"), help=about)
    add_list(tests, "--within", "COLUMN", "for randomisation, those within whose levels the trial was randomised")
    tests.add_argument("--replicates", type=int, metavar="N", help="draws or permutations (default: 2000)")
    tests.add_argument("--seed", type=int, metavar="N", help="of those, and of --select (default: 0)")
    add_list(tests, "--simple-effects", "FACTOR", "test the other terms within each level of these")
    add_list(tests, "--trends", "FACTOR", "linear, quadratic and higher trends over its doses")


def _add_selection(selection: Any) -> None:
    add_list(selection, "--select", "TERM", "rank the entries, compare them with --checks, and select the best")
    add_list(
        selection, "--checks", "LEVEL", "to compare with. A .html report gives each mean as a percentage of theirs"
    )
    selection.add_argument("--fraction", type=float, metavar="P", help="the share to select (default: 0.1)")
    selection.add_argument("--lower-is-better", action="store_true", help="as for a score of disease")


def _add_predictions(predictions: Any) -> None:
    predictions.add_argument("--predict", metavar="FILE", help="a table of new rows")
    about = "of the expected response, or of one new plot (default: confidence)"
    predictions.add_argument("--interval", choices=("confidence", "prediction"), help=about)
    predictions.add_argument("--fixed-only", action="store_true", help="leave out the random terms")


def _add_tables(tables: Any) -> None:
    add_list(tables, "--means", "TERM", "adjusted or predicted means, such as gen or gen:nitro")
    tables.add_argument("--mean-weights", action="store_true", help="give each mean its weight for a second stage")
    tables.add_argument("--outliers", action="store_true", help="the plots that lie far from what the others predict")
    tables.add_argument("--sheet-per-trial", action="store_true", help="add each trial's means to a workbook")
    tables.add_argument("--letters", action="store_true", help="give a letter to means that do not differ")
    add_list(tables, "--pairs", "TERM", "differences between adjusted means")
    tables.add_argument("--scale", choices=("link", "response"), help="of means and pairs (default: link)")
    control = tables.add_mutually_exclusive_group()
    control.add_argument("--control", metavar="LEVEL", help="compare each level with this one only")
    add_list(control, "--controls", "LEVEL", "or with each of these")
    tables.add_argument("--side", choices=("two-sided", "greater", "less"), help="of pairs (default: two-sided)")
    add_list(tables, "--sed", "TERM", "the error of a difference, for each kind of comparison")
    add_list(tables, "--slopes", "TERM", "the slope in --of at each level")
    tables.add_argument(
        "--of", metavar="NAME", help="the covariate of --slopes and --pairs; or a predictor, for --means and --pairs"
    )
    tables.add_argument(
        "--adjust",
        choices=("tukey", "dunnett", "holm", "bonferroni", "fdr", "none"),
        help="for pairs and letters (default: tukey, or dunnett with a control)",
    )
    add_list(tables, "--by", "FACTOR", "means and pairs within each level of these")
    add_list(
        tables,
        "--at",
        "NAME=VALUE",
        "values of covariates, or the only levels of a factor: dose=0,5,10",
        type=values.named_values,
    )
    add_list(tables, "--blups", "TERM", "predicted effects of random terms")
    add_list(tables, "--heritability", "TERM", "of the means of a factor; a fixed one is refitted as random")
    add_list(
        tables, "--genetic-parameters", "TERM", "heritability of a record, and correlations of traits, with errors"
    )
    tables.add_argument(
        "--heritability-kind", choices=("cullis", "piepho", "standard", "oakey"), help="(default: cullis)"
    )
    about = "for the maps of a .html report; by default those of the model, or row and col"
    tables.add_argument("--field", nargs=2, metavar=("ROW", "COLUMN"), help=about)
    tables.add_argument("--details", action="store_true", help="add variances, tests and methods to a .html report")


def add_recover(parser: Any) -> None:
    add_file(parser)
    model = parser.add_argument_group("model")
    add_list(model, "--response --traits", "COLUMN", "traits to analyse in turn", required=True)
    model.add_argument("--treatment", metavar="COLUMN", required=True, help="fixed")
    add_list(model, "--block", "COLUMN", "random: one column, or two for rows and columns", required=True)
    model.add_argument("--replicate", metavar="COLUMN", help="fixed. Labels of blocks may begin again in each")
    add_list(model, "--covariates", "COLUMN", "numeric columns, each with one slope")
    _estimation(model, (*METHODS, "shah"), "satterthwaite")
    add_output(parser, "recover")
    add_reading(parser)


def _estimation(group: Any, methods: tuple[str, ...], ddf: str) -> None:
    group.add_argument(
        "--method", choices=methods, metavar="NAME", help=f"{', '.join(methods)} (default: reml, or ml with a family)"
    )
    group.add_argument("--negative", action="store_true", help="let variances go below zero")
    add_ddf(group, ddf)
    group.add_argument("--level", type=float, metavar="P", help="of confidence limits (default: 0.95)")
    group.add_argument("--cache", metavar="FOLDER", help="keep compiled programs here, not in your own cache folder")
