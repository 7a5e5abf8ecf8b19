"""The settings of JAX under which all of our arithmetic runs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

T = TypeVar("T")


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """NumPy's rules of broadcasting and promotion, whatever the caller chose, and matrix products at full precision.

    Accelerators lower the precision of a product in float32 by default.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def standard_numerics(function: Callable[..., T]) -> Callable[..., T]:
    """Runs or traces a function under `standard_settings`.

    A custom derivative rule needs this too, since it is traced when the caller differentiates.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        with standard_settings():
            return function(*args, **kwargs)

    return wrapped
