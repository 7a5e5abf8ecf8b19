"""Standard output and standard error, on any console, and Ctrl-C."""

import contextlib
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from jaxblock.errors import JaxblockError

# A cell must not be able to move the cursor or recolour the terminal.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def show(content: str | bytes) -> None:
    """To standard output. Bytes go as they are, whatever the console's encoding."""
    stream = sys.stdout
    if stream is None:
        raise JaxblockError("Standard output is closed.")
    try:
        if isinstance(content, str):
            stream.write(_printable(content, stream))
        elif hasattr(stream, "buffer"):
            stream.buffer.write(content)
        else:
            stream.write(content.decode())
        stream.flush()
    except OSError as error:
        _abandon(stream)
        if isinstance(error, BrokenPipeError):
            raise
        raise JaxblockError(f"Cannot write to standard output: {error.strerror}.") from None


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    if (stream := sys.stderr) is not None:
        try:
            stream.write(_printable(f"jaxblock: {kind}: {' '.join(message.splitlines())}\n", stream))
            stream.flush()
        except OSError:
            _abandon(stream)


def _printable(text: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _abandon(stream: TextIO) -> None:
    """Python would try to flush the stream again on leaving, and complain."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def exit_at_once(*_: object) -> None:
    """A KeyboardInterrupt that lands in JAX's import or in one of its callbacks is printed and then ignored."""
    with contextlib.suppress(OSError):
        os.write(2, b"jaxblock: error: interrupted\n")
    os._exit(130)


@contextlib.contextmanager
def on_interrupt(handler: Callable[..., Any]) -> Iterator[None]:
    """Handles Ctrl-C thus, unless the caller ignores it or has a handler of its own."""
    before = signal.getsignal(signal.SIGINT)
    if (
        before not in (signal.default_int_handler, exit_at_once)
        or threading.current_thread() != threading.main_thread()
    ):
        yield
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
