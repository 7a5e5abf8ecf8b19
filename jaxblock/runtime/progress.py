"""A long run: it shows a progress bar, and Ctrl-C stops it."""

import sys
from typing import Any

from jaxblock.runtime import interrupts


class Progress:
    """`show` is None for a bar in a terminal once two seconds have passed, True for one at once, or False for none."""

    def __init__(self, total: int | None, unit: str, show: bool | None, done: int = 0) -> None:
        self._bar: Any = None
        if show or (show is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            self._bar = tqdm(
                total=total, initial=done, unit=unit, unit_scale=bool(total), delay=0 if show else 2, leave=bool(total)
            )

    def advance(self, count: int, note: str = "") -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)

    def __enter__(self) -> "Progress":
        self._interruptible = interrupts.never_lost()
        self._interruptible.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._interruptible.__exit__(*error)
