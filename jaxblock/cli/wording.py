"""The library's messages, with flags in place of Python's options."""

import ast
import re
import shlex
from argparse import Namespace
from typing import Any

from jaxblock.errors import JaxblockError, JaxblockWarning, Option, for_command, marked

_RENAMED = {"kind": "heritability_kind"}


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def explain(problem: Exception, arguments: Namespace) -> str:
    """An error or a warning, for someone who typed these arguments."""
    if isinstance(problem, JaxblockError | JaxblockWarning):
        return worded(marked(problem), arguments)
    if isinstance(problem, Warning):
        return str(problem)
    if isinstance(problem, MemoryError):
        return "There is not enough memory. Close other programs, or ask for a smaller model or fewer tables."
    return f"Unexpected {type(problem).__name__}: {str(problem)[:500]} (--traceback shows where it arose)"


def worded(text: str, arguments: Namespace) -> str:
    """Text with the marks that `jaxblock.errors` describes."""
    return for_command(text, lambda option: _as_flag(option, arguments))


def _as_flag(option: Option, arguments: Namespace) -> str:
    name = _RENAMED.get(option.name, option.name)
    if getattr(arguments, "command", None) == "scan" and name == "leave_out":
        return "--leave-chromosome-out"
    written = option.value
    if name not in arguments:
        return f"{option.name}={written}"
    if written in ("", "True"):
        return flag(name)
    if written.startswith("range"):
        start, stop = map(int, re.findall(r"\d+", written))
        return f"{flag(name)} {start}-{stop - 1}"
    try:
        value = ast.literal_eval(written)  # reads literals, and runs nothing
    except (ValueError, SyntaxError):
        return flag(name)
    if isinstance(value, tuple):  # several values to choose from
        return f"{flag(name)} {written}"
    if name == "missing" and "missing_calls" in arguments and re.fullmatch(r"[-\d\[\]., ]+", option.value):
        return _typed("--missing-calls", value if isinstance(value, list) else [value])
    if name == "missing" and isinstance(value, dict):
        return " ".join(_typed("--missing-in", pair) for pair in value.items())
    if isinstance(value, dict):
        return _typed(flag(name), [f"{key}={each}" for key, each in value.items()])
    return _typed(flag(name), value if isinstance(value, list) else [value])


def _typed(name: str, values: Any) -> str:
    def word(value: Any) -> str:
        if isinstance(value, list):
            return ",".join(map(str, value))
        return "..." if value is ... else str(value)

    words = [word(each) for each in values]
    if len(words) == 1 and re.match(r"-(?!\d*\.?\d+$).", words[0]):
        return f"{name}={shlex.quote(words[0])}"  # or it would be taken for a flag
    return " ".join([name, *map(shlex.quote, words)])
