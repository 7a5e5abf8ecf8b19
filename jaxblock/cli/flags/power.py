"""The flags of `power`."""

from typing import Any

from jaxblock.cli import values
from jaxblock.cli.flags.shared import add_ddf, add_device, add_file, add_list, add_model, add_output, add_reading

POWER_EXAMPLES = """\
  jaxblock power pilot.csv "yield ~ gen + nitro + (1|block)" --coefficients nitro=0.02 --along block --target 0.8
  jaxblock power book.csv "~ gen + (1|block)" --variances block=1 residual=1 --mean expected -o power.html
"""


def add_power(parser: Any) -> None:
    add_file(parser)
    about = 'with a response, the file is a pilot trial; beginning with "~", it is a plan'
    parser.add_argument("formula", metavar="FORMULA", help=about)

    truth = parser.add_argument_group("what is taken to be true")
    add_list(truth, "--variances", "NAME=VALUE", "as a fit names them: residual=1", type=values.named_number)
    truth.add_argument(
        "--mean", type=values.number_or_text, metavar="COLUMN", help="each plot's expected response, or one number"
    )
    add_list(
        truth, "--coefficients", "NAME=VALUE", "added to --mean, or in place of a pilot's", type=values.named_number
    )
    truth.add_argument("--lost", type=float, metavar="P", help="the chance that a plot is lost")

    question = parser.add_argument_group("question")
    tested = question.add_mutually_exclusive_group()
    add_list(tested, "--test", "TERM", "fixed terms (default: all)")
    about = "a contrast to test, such as gen Ada=1 Bor=-1; it may be repeated"
    tested.add_argument("--contrast", nargs="+", action="append", metavar=("FACTOR", "LEVEL=WEIGHT"), help=about)
    question.add_argument("--along", metavar="COLUMN", help="whose levels are added or taken away")
    about = "find the smallest size with this power; without --along, the smallest effect"
    question.add_argument("--target", type=float, metavar="P", help=about)
    add_list(question, "--sizes", "N", "numbers of levels to simulate, in place of a search", type=int)
    question.add_argument("--alpha", type=float, metavar="P", help="the level of the tests (default: 0.05)")
    question.add_argument("--statistic", choices=("wald", "lrt", "bootstrap"), help="(default: wald)")
    question.add_argument("--replicates", type=int, metavar="N", help="trials at each size (default: 2000)")
    question.add_argument("--seed", type=int, metavar="N", help="(default: 0)")

    model = parser.add_argument_group("model")
    model.add_argument("--method", choices=("reml", "ml"), help="(default: reml, or ml with a family)")
    add_ddf(model, "kenward-roger, or satterthwaite after ml")
    add_model(model)
    add_device(model)
    add_output(parser, "power")
    add_reading(parser)
