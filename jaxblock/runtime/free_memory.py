"""Giving freed memory back to the system."""

import ctypes
import sys


def release_free_memory() -> None:
    """For a loop that keeps a small result from each of many calls with large arrays.

    XLA asks for aligned blocks. The GNU C library may not use a freed one again if small objects lie on both sides of
    it, and the process then grows by a block for each call.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
