"""The `jaxblock` command. Nothing heavy is imported until the arguments are known to be sound."""

import contextlib
import gc
import importlib
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from jaxblock.cli import console
from jaxblock.cli.arguments import UsageError
from jaxblock.cli.combinations import check_together
from jaxblock.cli.destinations import destinations
from jaxblock.cli.flags.parser import build_parser
from jaxblock.cli.wording import explain

__all__ = ["main"]

FAILED, MISUSED, INCOMPLETE, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141
_MODULES = {"fit": "analyses", "recover": "analyses", "layout": "layouts", "power": "power", "scan": "scan"}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command, by default with the arguments of the process, and returns its exit status."""
    arguments = Namespace(traceback=False)
    try:
        with console.on_interrupt(console.exit_at_once) if argv is None else contextlib.nullcontext():
            arguments = build_parser().parse_args(argv)
            return _run(arguments)
    except SystemExit:  # --help and --version
        return 0
    except UsageError as error:
        console.tell("error", str(error))
        return MISUSED
    except KeyboardInterrupt:
        console.tell("error", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        console.tell("error", "the output was cut short, because its reader closed the pipe")
        return PIPE_CLOSED
    except Exception as error:
        if arguments.traceback:
            raise
        console.tell("error", explain(error, arguments))
        return FAILED


def command() -> NoReturn:
    """`main` as a process of its own."""
    # Imports and tracing make millions of objects that live to the end. Looking among them for garbage, then freeing
    # them one by one, would take a fifth of a short run.
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def _run(arguments: Namespace) -> int:
    if arguments.command == "check":
        from jaxblock.cli.checking import command as checking

        return 0 if checking.run(arguments) else FAILED
    check_together(arguments)
    files = destinations(arguments)

    from jaxblock.cli import results

    findings = importlib.import_module(f"jaxblock.cli.{_MODULES[arguments.command]}").run(arguments)
    found = findings.results
    results.tell_messages(found)
    if all(each.error for each in found):
        return FAILED
    results.deliver(findings, files, arguments)
    is_complete = all(not each.error and each.summary.get("converged", True) for each in found)
    return 0 if is_complete else INCOMPLETE
