"""The library's messages name Python's options. On the command line they must name flags."""

import ast
import re
import shlex
from argparse import Namespace
from typing import Any

from jaxblock.errors import JaxblockError, JaxblockWarning

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_VALUE = rf"{_QUOTED}|[\[{{](?:{_QUOTED}|\[[^\]]*\]|[^\]}}])*[\]}}]|range\(\d+, \d+\)|True|\d+"
# Quoted text is matched first, so that a cell which looks like an option is left as it is.
_OPTION = re.compile(rf"(?<!\w){_QUOTED}|(?<= )(?P<name>[a-z_]+)=(?P<value>{_VALUE})?(?=[\s.,;:)]|$)")
_RENAMED = {"kind": "heritability_kind"}
_PHRASES = {
    r"For many responses use fit_batch": "Name several with --response",
    r"or many with fit_batch": "or name several with --response",
    r'Name it before the "~"': 'Name it before the "~", or with --response',
    r"Use blups\((.+?)\), or": r"Use --blups \1, or",
    r"Use pairs\(control=\.\.\.\)": "Give --control",
    r"\bjb\.(fit|recover)\b": r"jaxblock \1",
    r", or load it with pandas and pass the data frame": "",
    r"are in \.coef\. For adjusted means use \.means\(\)": "are in --table coefficients. For means use --means",
    r"are in \.means\.": "are in --table means.",
    r"\(see \.(lost_contrasts|pairs)(?:\(\))?\)": r"(see --table \1)",
}


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def explain(problem: Exception, arguments: Namespace) -> str:
    """An error or a warning, for someone who typed these arguments."""
    if isinstance(problem, JaxblockError | JaxblockWarning):
        return _OPTION.sub(lambda found: _as_flag(found, arguments), rephrased(str(problem)))
    if isinstance(problem, Warning):
        return str(problem)
    if isinstance(problem, MemoryError):
        return "There is not enough memory. Close other programs, or ask for a smaller model or fewer tables."
    return f"Unexpected {type(problem).__name__}: {str(problem)[:500]} (--traceback shows where it arose)"


def rephrased(text: str) -> str:
    for pattern, replacement in _PHRASES.items():
        text = re.sub(pattern, replacement, text)
    return text


def _as_flag(found: re.Match[str], arguments: Namespace) -> str:
    name, written = _RENAMED.get(found["name"], found["name"]), found["value"]
    if name is None or name not in arguments:
        return found[0]
    if written in (None, "True"):
        return flag(name)
    if written.startswith("range"):
        start, stop = map(int, re.findall(r"\d+", written))
        return f"{flag(name)} {start}-{stop - 1}"
    try:
        value = ast.literal_eval(written)  # reads literals, and runs nothing
    except (ValueError, SyntaxError):
        return flag(name)
    if name == "missing" and isinstance(value, dict):
        return " ".join(_typed("--missing-in", pair) for pair in value.items())
    if isinstance(value, dict):
        return _typed(flag(name), [f"{key}={each}" for key, each in value.items()])
    return _typed(flag(name), value if isinstance(value, list) else [value])


def _typed(name: str, values: Any) -> str:
    words = [
        ",".join(map(str, each)) if isinstance(each, list) else "..." if each is ... else str(each) for each in values
    ]
    if len(words) == 1 and re.match(r"-(?!\d*\.?\d+$).", words[0]):
        return f"{name}={shlex.quote(words[0])}"  # or it would be taken for a flag
    return " ".join([name, *map(shlex.quote, words)])
