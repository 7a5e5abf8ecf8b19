"""Compiled programs as entries of the cache: what tells them apart, and how they are saved and loaded."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import os
import pickle
import platform
import re
import sys
import tempfile
import types
import zlib
from collections.abc import Iterator
from importlib import metadata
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
    versions = (jax.__version__, jax.lib.__version__, np.__version__, metadata.version("optax"), sys.version)
    return repr((source.hexdigest(), versions, _processor(), os.environ.get("XLA_FLAGS")))


def _processor() -> str:
    """Machine code suits one kind of processor. NumPy finds its features on every operating system."""
    features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    listed = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        listed = next((line for line in file if line.startswith(("flags", "Features"))), "")
    # NumPy knows only some features, so without the full list an entry also stays with its own machine.
    return f"{platform.machine()} {[name for name in features if features[name]]} {listed or platform.node()}"


def _described(value: Any) -> str:
    """The same text in every process. For a user's own function or object it holds an address instead."""
    if isinstance(value, types.FunctionType) and value.__module__.partition(".")[0] in ("jaxblock", "jax"):
        return repr(value) if "<" in value.__qualname__ else f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, functools.partial):
        return _described((value.func, value.args, tuple(value.keywords.items())))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jaxblock."):
        fields = tuple(getattr(value, each.name) for each in dataclasses.fields(value))
        return type(value).__name__ + _described(fields)
    if isinstance(value, tuple):
        return f"({', '.join(map(_described, value))})"
    is_known = type(value).__module__.partition(".")[0] in ("builtins", "numpy", "jax", "jaxlib", "jaxblock")
    return repr(value) if is_known else object.__repr__(value)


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
    """On each load XLA prints kilobytes about "machine features" that are only tuning hints, past `sys.stderr`.

    Whatever else is written meanwhile, as by another thread, is passed on.
    """
    try:
        kept, held = os.dup(2), tempfile.TemporaryFile()  # noqa: SIM115
    except OSError:
        yield
        return
    with held, open(kept, "wb") as original:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept, 2)
            held.seek(0)
            original.writelines(line for line in held if not re.search(rb"(cpu_aot_loader|pjrt_executable)\.cc", line))
