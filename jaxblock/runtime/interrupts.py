"""Ctrl-C, so that it stops the call and costs nothing else."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

SECONDS_TO_RETURN = 0.05  # from the callback in which an interrupt was lost


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """For an import. JAX cannot be imported a second time, so half an import would spoil every later call."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if received:
        raise KeyboardInterrupt


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Python drops an exception that arises in a callback of its collector, and JAX has one. So it is sent again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual_hook = sys.unraisablehook
    timers: list[threading.Timer] = []

    def hook(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            usual_hook(dropped)
            return
        timers.append(threading.Timer(SECONDS_TO_RETURN, _thread.interrupt_main))
        timers[-1].start()

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        for timer in timers:
            timer.cancel()
    if timers:
        raise KeyboardInterrupt
