"""The flags of `layout`."""

from typing import Any

from jaxblock.cli import values
from jaxblock.cli.arguments import ON_A_BOOK
from jaxblock.cli.flags.shared import add_command, add_list, add_output, add_reading, add_structures
from jaxblock.cli.generators import GENERATORS, NAMES, OPTIONS
from jaxblock.cli.wording import flag
from jaxblock.model.options import OPTIONS as MODEL_OPTIONS

LAYOUT_EXAMPLES = """\
  jaxblock layout alpha --treatments 24 --block-size 4 --replicates 3 --seed 1 -o book.csv
"""


def add_layouts(designs: Any) -> None:
    for name, generator in GENERATORS.items():
        typed = name.replace("_", "-")
        example = f"  jaxblock layout {typed} {generator.example} --seed 1 -o book.csv\n"
        usage = " ".join(
            [
                "--factor NAME N ..." if name == "factorial" else "--treatments N",
                *(f"{flag(each)} N" for each in generator.required),
            ]
        )
        parser = add_command(designs, typed, generator.about, example, usage, aliases=[name] * (name != typed))
        parser.set_defaults(generator=name)
        _add_treatments(parser, name)
        for option in (*generator.required, *generator.optional):
            parser.add_argument(flag(option), required=option in generator.required, **OPTIONS[option])
        parser.add_argument("--seed", type=int, metavar="N", help="by default a new one is drawn and reported")
        about = "lay the plots in serpentine order, in a field of this width"
        parser.add_argument("--field-cols", type=int, metavar="N", help=about)
        add_list(parser, "--field-sites", "SITE", "draw a book for each of these, with the seeds that follow")
        add_list(parser, "--flag-checks", "NAME", "add a column that flags these treatments")
        if name == "partially_replicated":
            _add_layout_model(parser).add_argument("--formula", help="of one site, in place of the default model")
        add_output(parser, "layout")
        add_reading(parser)
    for name, about in ON_A_BOOK.items():
        example = f'  jaxblock layout {name} book.csv "~ treatment + (1|block)" --parameters block=1 residual=1\n'
        parser = add_command(designs, name, about, example, "FILE FORMULA" if name == "optimise" else "FILE [FORMULA]")
        parser.set_defaults(generator=name)
        parser.add_argument("file", metavar="FILE", help="a field book")
        parser.add_argument("formula", metavar="FORMULA", nargs=None if name == "optimise" else "?", help="the model")
        model = _add_layout_model(parser)
        add_list(
            model, "--treatment", "COLUMN", "the treatments, and any columns that move with them (default: treatment)"
        )
        add_list(model, "--factors", "COLUMN", MODEL_OPTIONS["factors"].flag_help)
        if name == "optimise":
            add_list(parser, "--within", "COLUMN", "a swap stays within the levels of these")
            parser.add_argument(
                "--held", metavar="COLUMN", help="1 for a plot that stays as it is, and 0 for the others"
            )
            parser.add_argument("--steps", **OPTIONS["steps"])
            parser.add_argument("--seed", type=int, metavar="N", help="by default a new one is drawn and reported")
        add_output(parser, "layout")
        add_reading(parser)


def _add_treatments(parser: Any, generator: str) -> None:
    if generator == "factorial":
        about = "a factor, with the count or the names of its levels; repeat it for each"
        parser.add_argument(
            "--factor", nargs="+", action="append", metavar=("NAME", "LEVEL"), required=True, help=about
        )
        return
    treatments = parser.add_mutually_exclusive_group(required=True)
    treatments.add_argument("--treatments", **NAMES, help="a count, or their names")
    treatments.add_argument("--treatments-from", nargs=2, metavar=("FILE", "COLUMN"), help="names from a table")


def _add_layout_model(parser: Any) -> Any:
    model = parser.add_argument_group("model")
    add_list(model, "--parameters", "NAME=VALUE", "as a fit names them: residual=1", type=values.named_number)
    add_structures(model)
    return model
