"""The key of a stored program: all that its machine code depends on, as the same text in every process."""

import contextlib
import dataclasses
import enum
import functools
import importlib
import os
import platform
import re
import sys
import types
from importlib import metadata
from typing import Any

import jax
import numpy as np

from jaxblock import installation

# Every other setting of JAX is in the key, so that a new one cannot be overlooked.
_WITHOUT_EFFECT = re.compile(r"cache|log_compiles|logging|traceback|dump|transfer_guard|default_device|platforms?($|_)")
_COMPILER_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice)
_OWN_FOLDERS = tuple(os.path.join(each, "") for each in (installation.FOLDER, os.path.dirname(jax.__file__)))


class _NotOurs(Exception):
    """Code or an object of the user's, which could change unseen."""


def key_of(signature: tuple[Any, ...], device: Any) -> str | None:
    """None for a program that must not be stored, since not all that is in it is known."""
    source = installation.source_digest()
    try:
        described = _described(signature)
        surroundings = _surroundings()
    except (_NotOurs, RecursionError, metadata.PackageNotFoundError):
        return None
    settings = sorted((name, str(each)) for name, each in jax.config.values.items() if not _WITHOUT_EFFECT.search(name))
    return source and repr(
        (source, surroundings, settings, device.client.platform_version, device.device_kind, described)
    )


@functools.cache
def _surroundings() -> str:
    versions = (jax.__version__, jax.lib.__version__, np.__version__, metadata.version("optax"), sys.version)
    return repr((versions, _processor(), [os.environ.get(name) for name in _COMPILER_VARIABLES]))


def _processor() -> str:
    """Machine code suits one kind of processor. NumPy finds its features on every operating system."""
    features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    listed = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        listed = next((line for line in file if line.startswith(("flags", "Features"))), "")
    # NumPy knows only some features, so without the full list an entry also stays with its own machine.
    return f"{platform.machine()} {[name for name in features if features[name]]} {listed or platform.node()}"


def _described(value: Any) -> str:
    """Only what is known is described. An object's own `repr` is never trusted to say all about it."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.number | np.bool_ | np.str_ | jax.Device):
        return repr(value)
    if isinstance(value, jax.core.ShapedArray | jax.sharding.Mesh):
        return repr(value)
    if kind in (tuple, list):
        return f"({', '.join(map(_described, value))})"
    if kind is dict:
        return _described(list(value.items()))
    if kind is jax.tree_util.PyTreeDef:
        return _described((value.node_data(), value.children()))
    if kind is functools.partial:
        return _described((value.func, value.args, value.keywords))
    if kind is types.FunctionType:
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, enum.Enum):
        return f"{_of_class(kind)}.{value.name}"
    if isinstance(value, tuple):
        return _of_class(kind) + _described(tuple(value))
    if dataclasses.is_dataclass(value):
        return _of_class(kind) + _described([getattr(value, each.name) for each in dataclasses.fields(value)])
    raise _NotOurs


def _of_function(function: types.FunctionType) -> str:
    """By its code, since a wrapper takes the name and the module of what it wraps."""
    code = function.__code__
    folder = next((each for each in _OWN_FOLDERS if os.path.abspath(code.co_filename).startswith(each)), None)
    if folder is None:
        raise _NotOurs
    place = os.path.abspath(code.co_filename).removeprefix(folder)
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return f"{place}:{code.co_firstlineno}:{code.co_qualname}{_described(enclosed)}"


def _of_class(kind: type) -> str:
    module = str(kind.__module__)
    is_found_by_name = getattr(sys.modules.get(module), kind.__qualname__, None) is kind
    is_ours = is_found_by_name and module.partition(".")[0] in ("builtins", "collections", "jaxblock")
    if not (is_ours or kind is type(None)):
        raise _NotOurs
    return f"{module}.{kind.__qualname__}"
