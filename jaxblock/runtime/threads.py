"""Holding BLAS to one thread while a small model is worked on.

NumPy and SciPy each bring a BLAS, whose idle threads spin for a while after every call. On small matrices they gain
nothing, and they take the cores from each other and from XLA, which doubles the time of a fit.
"""

import contextlib
import functools
import threading
from typing import Any

from threadpoolctl import ThreadpoolController

MOST_ELEMENTS = 2e6  # of the matrices of a small model


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # JAX calls this LAPACK, and a library must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit belongs to the process. So the first thread to enter sets it, and the last to leave undoes it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def blas_threads_for(elements: float) -> contextlib.AbstractContextManager[None]:
    """For work on matrices of at most this many elements. Large ones keep the threads that the user has set."""
    return _ONE_THREAD if elements <= MOST_ELEMENTS else contextlib.nullcontext()
