"""A long run: it shows a progress bar, and Ctrl-C stops it."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from jaxblock.runtime import interrupts

QUIET_SECONDS = 2.0
_BARS: dict[int, Any] = {}  # by the thread whose run they show


class Progress:
    """`show` is None for a bar in a terminal once two seconds have passed, True for one at once, or False for none."""

    def __init__(self, total: int | None, unit: str, show: bool | None, done: int = 0) -> None:
        self._bar: Any = None
        if show or (show is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            delay = 0 if show else QUIET_SECONDS
            self._bar = tqdm(
                total=total, initial=done, unit=unit, unit_scale=bool(total), delay=delay, leave=bool(total)
            )

    def advance(self, count: int, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)

    def __enter__(self) -> "Progress":
        self._interruptible = interrupts.never_lost()
        self._interruptible.__enter__()
        if self._bar is not None:
            _BARS.setdefault(threading.get_ident(), self._bar)
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            if _BARS.get(threading.get_ident()) is self._bar:
                del _BARS[threading.get_ident()]
            self._bar.close()
        self._interruptible.__exit__(*error)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """If this takes more than two seconds, the bar of this thread says why it stands still."""
    bar = _BARS.get(threading.get_ident())
    if bar is None:
        yield
        return

    def say_so() -> None:
        bar.delay = 0  # tqdm ends its line only if it knows that the bar was shown
        bar.set_postfix_str("compiling")

    timer = threading.Timer(QUIET_SECONDS, say_so)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if bar.postfix == "compiling":
            bar.set_postfix_str("")
