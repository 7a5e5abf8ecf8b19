"""Saving a compiled program as an entry of the cache, and loading one."""

import contextlib
import functools
import importlib
import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxblock.runtime.chunk_sizes import is_out_of_memory

_LOG_LEVELS = {"DEBUG": 0, "INFO": 0, "WARNING": 1, "ERROR": 2, "CRITICAL": 3}  # JAX's names, and XLA's numbers


@contextlib.contextmanager
def noting_hits_of_jax() -> Iterator[list[str]]:
    """Of JAX's own persistent cache, which stays in use after its setting is unset."""
    hits: list[str] = []

    def note(event: str, **_: Any) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(note)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(note)


class Loaded:
    """A program from the cache. One that fails its first run gives way to the one that `compile_again` makes."""

    def __init__(self, program: Any, compile_again: Callable[[], Any]) -> None:
        self._program = program
        self._compile_again: Callable[[], Any] | None = compile_again

    def __call__(self, *arrays: Any) -> Any:
        compile_again = self._compile_again
        if compile_again is None:
            return self._program(*arrays)
        try:
            result = jax.block_until_ready(self._program(*arrays))
        except jax.errors.JaxRuntimeError as error:
            if is_out_of_memory(error):
                raise
            self._program = compile_again()
            result = self._program(*arrays)
        self._compile_again = None  # which holds the arguments of the first call
        return result


def saved(compiled: Any) -> bytes:
    from jax.experimental import serialize_executable

    executable, _, results = serialize_executable.serialize(compiled)
    return zlib.compress(pickle.dumps((executable, results)), 1)


def loaded(content: bytes, arguments: Any, device: Any) -> Any:
    from jax.experimental import serialize_executable

    executable, results = pickle.loads(zlib.decompress(content))
    if device.platform == "cpu" and b"lapack_" in executable:
        _link_lapack()
    with _without_xla_log():
        return serialize_executable.deserialize_and_load(executable, arguments, results, device.client, [device])


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A program that was loaded instead would call nothing."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


@contextlib.contextmanager
def _without_xla_log() -> Iterator[None]:
    """On each load jaxlib 0.9 logs kilobytes about "machine features" that are only tuning hints. Later ones do not."""
    if not jax.lib.__version__.startswith("0.9."):
        yield
        return
    set_log_level = importlib.import_module("jaxlib.utils").absl_set_min_log_level
    set_log_level(_LOG_LEVELS["CRITICAL"])
    try:
        yield
    finally:
        set_log_level(_usual_log_level())


def _usual_log_level() -> int:
    """XLA cannot be asked for its level, so this is found as it and JAX find it."""
    named = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "")
    return _LOG_LEVELS.get(jax.config.values["jax_logging_level"], int(named) if named.isdecimal() else 0)
