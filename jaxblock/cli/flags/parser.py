"""The commands."""

import argparse
from typing import Any, NoReturn

from jaxblock import __version__
from jaxblock.cli import console
from jaxblock.cli.arguments import DEVICES, PRECISIONS, UsageError
from jaxblock.cli.flags.analyses import FIT_EXAMPLES, RECOVER_EXAMPLES, add_fit, add_recover
from jaxblock.cli.flags.layouts import LAYOUT_EXAMPLES, add_layouts
from jaxblock.cli.flags.power import POWER_EXAMPLES, add_power
from jaxblock.cli.flags.scan import SCAN_EXAMPLES, add_scan
from jaxblock.cli.flags.shared import (
    add_command,
    add_list,
)

_CHECK = """\
  jaxblock check --device gpu
  jaxblock check --device cpu --cases blocks:batch ar1:fit
"""
_STATUS = "\nExit status: 0 done, 1 failed, 2 wrong arguments, 3 a trait failed or did not converge."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in a script would break when a flag is added.
        super().__init__(**settings, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")

    def _print_message(self, message: str, file: Any = None) -> None:
        console.show(message)


def build_parser() -> argparse.ArgumentParser:
    firsts = "".join(
        each.splitlines(keepends=True)[0] for each in (FIT_EXAMPLES, RECOVER_EXAMPLES, LAYOUT_EXAMPLES, POWER_EXAMPLES)
    )
    parser = _Parser(
        prog="jaxblock", description="REML analysis of block designs.", epilog=f"examples:\n{firsts}{_STATUS}"
    )
    parser.add_argument("--version", action="version", version=f"jaxblock {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", prog="jaxblock")
    add_fit(add_command(commands, "fit", "fit a mixed model to a field book", FIT_EXAMPLES, "FILE FORMULA"))
    about = "intra-block, inter-block and combined analyses of a block design"
    roles = "FILE --response COLUMN... --treatment COLUMN --block COLUMN"
    add_recover(add_command(commands, "recover", about, RECOVER_EXAMPLES, roles))
    layout = add_command(commands, "layout", "make a randomised field book", LAYOUT_EXAMPLES, "DESIGN")
    add_layouts(layout.add_subparsers(dest="design", required=True, metavar="DESIGN", prog="jaxblock layout"))
    about = "the power of a planned trial, or the size that it needs"
    add_power(add_command(commands, "power", about, POWER_EXAMPLES, "FILE FORMULA"))
    add_scan(
        add_command(
            commands, "scan", "test many markers on one trial", SCAN_EXAMPLES, "FILE FORMULA MARKERS --term COLUMN"
        )
    )
    add_check(add_command(commands, "check", "compare fits on a device with those on the CPU", _CHECK, "--device NAME"))
    return parser


def add_check(parser: Any) -> None:
    parser.add_argument("--device", choices=DEVICES, required=True, help="all local devices of this kind")
    parser.add_argument("--precision", choices=PRECISIONS, help="(default: each that the device has)")
    add_list(parser, "--cases", "MODEL[:JOB]", "only these, as the first column of the output names them")
    parser.add_argument("--rows", type=int, default=20_000, metavar="N", help="of the largest batch (default: 20000)")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose, for a bug report")
