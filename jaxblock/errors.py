"""The exception and the warning that users see, and the options that their messages name.

A message marks an option as ⟦name=value⟧, in Python's spelling. Where the library and the command need different words,
it gives both as ⟦library‖command⟧. So the command can name its flags without guessing at the text.
"""

import contextlib
import difflib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

_MARKED = re.compile(r"⟦(?:(?P<name>[a-z_]+)=(?P<value>[^⟦⟧]*)|(?P<library>[^⟦⟧‖]*)‖(?P<command>[^⟦⟧‖]*))⟧")
_NUMPY_SCALAR = re.compile(r"""np\.(?:u?int\d+|float\d+|str_)\(([^()']*|'[^']*')\)""")


class Option(NamedTuple):
    name: str
    value: str  # as it is written in Python; empty if the message gives none


def for_library(marked: str) -> str:
    return _MARKED.sub(lambda found: found[0][1:-1] if found["name"] else found["library"], marked)


def for_command(marked: str, as_flag: Callable[[Option], str]) -> str:
    def worded(found: re.Match[str]) -> str:
        return as_flag(Option(found["name"], found["value"])) if found["name"] else found["command"]

    return _MARKED.sub(worded, marked)


class _Message(Exception):
    def __init__(self, message: object = "", *more: object) -> None:
        # A value from an array prints as np.int64(0), which is nothing that the user wrote.
        self._marked = _NUMPY_SCALAR.sub(r"\1", str(message))
        super().__init__(for_library(self._marked), *more)

    @property
    def options(self) -> tuple[Option, ...]:
        """The options that the message names, each with a `name` and the `value` that it suggests."""
        return tuple(Option(each["name"], each["value"]) for each in _MARKED.finditer(self._marked) if each["name"])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._marked, *self.args[1:])


class JaxblockError(_Message, ValueError):
    """A table, design or request that cannot be analysed. The message gives the cause and the remedy."""


class TooLarge(JaxblockError):
    """The work would need more memory than it is allowed."""


class JaxblockWarning(_Message, UserWarning):
    """The analysis ran as asked, but it may not be the one that was meant."""


def marked(problem: JaxblockError | JaxblockWarning) -> str:
    """The message with its marks, to become part of another."""
    return problem._marked


def unknown_name(kind: str, name: object, known: Iterable[object]) -> JaxblockError:
    """The error for a name that is not among `known`, with the nearest one."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return JaxblockError(f"There is no {kind} {name!r}.{hint} Choose from: {listing(names, most=20) or 'nothing'}.")


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short when there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


_COLLECTED: ContextVar[list[JaxblockWarning] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    """Gives a `JaxblockWarning` to whoever is `collecting` in this thread, or else to the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(JaxblockWarning(message))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxblock."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(JaxblockWarning(message), stacklevel=level)


@contextlib.contextmanager
def collecting() -> Iterator[list[JaxblockWarning]]:
    """The library's warnings as values. Python's own filters belong to the whole process, and stay untouched."""
    collected: list[JaxblockWarning] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
