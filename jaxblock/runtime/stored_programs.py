"""Compiled programs as entries of the cache: what tells them apart, and how they are saved and loaded."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import sys
import types
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np


@functools.cache
def _installation() -> str:
    """All that a program depends on, but for its arguments and its device."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    features = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:  # machine code suits one kind of processor
        features += next((line for line in file if line.startswith(("flags", "Features"))), platform.node())
    versions = (jax.__version__, jax.lib.__version__, np.__version__, sys.version)
    return repr((source.hexdigest(), versions, features, os.environ.get("XLA_FLAGS")))


def _described(value: Any) -> str:
    """The same text in every process. For a user's own function or object it holds an address instead."""
    if isinstance(value, types.FunctionType) and value.__module__.partition(".")[0] in ("jaxblock", "jax"):
        return repr(value) if "<" in value.__qualname__ else f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, functools.partial):
        return _described((value.func, value.args, tuple(value.keywords.items())))
    if dataclasses.is_dataclass(value):
        return type(value).__name__ + _described(tuple(getattr(value, each.name) for each in dataclasses.fields(value)))
    return f"({', '.join(map(_described, value))})" if isinstance(value, tuple) else repr(value)


def key_of(signature: tuple[Any, ...], device: Any) -> str | None:
    """None for a program that holds a user's own code, which could change unseen."""
    described = _described(signature)
    if " at 0x" in described:
        return None
    return f"{_installation()} {device.client.platform_version} {device.device_kind} {described}"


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
    """On each load XLA prints kilobytes about "machine features" that are only tuning hints, past `sys.stderr`."""
    try:
        kept = os.dup(2)
    except OSError:
        yield
        return
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
