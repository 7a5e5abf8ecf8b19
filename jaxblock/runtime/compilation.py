"""Compiling a function once: briefly where that would outlast the work, and not at all if the cache has it."""

import collections
import contextlib
import functools
import gc
import threading
import types
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxblock import installation
from jaxblock.linalg.arrays import standard_numerics
from jaxblock.runtime import cache, forks, mappings, program_keys, stored_programs
from jaxblock.runtime.effort import Effort, compile_with, for_one_fit, gains_by_optimising
from jaxblock.runtime.garbage import collector_paused

Result = TypeVar("Result")

_COMPILING = threading.RLock()
_HAS_GROWN = threading.Event()  # a program was made since the mappings were last counted
_PROGRAMS: dict[Any, Any] = {}  # by signature
_CALLS: collections.Counter[Any] = collections.Counter()  # of the programs that may yet be optimised
USUAL_CALLS = 8  # in one search
CALLS_BEFORE_OPTIMISING = 16
MOST_PROGRAMS = 1024  # in memory


class Compiled(Generic[Result]):
    """`jax.jit` under `standard_numerics`, with programs that persist in the cache.

    A function that runs `once` or a few times gets an effort that suits its first argument: a density or an estimator,
    or something that holds one as `density`. Given NumPy's arrays, it returns NumPy's. Any other function gets the
    `effort` of its first argument, if that has one.
    """

    def __init__(self, function: Callable[..., Result], static: tuple[int, ...] = (), once: bool = False) -> None:
        @functools.wraps(function)
        def traced(*arguments: Any) -> Result:
            _HAS_GROWN.set()
            return standard_numerics(function)(*arguments)

        functools.update_wrapper(self, function)
        self._function, self._static, self._once = function, static, once
        self._jitted = jax.jit(traced, static_argnums=static)

    def __get__(self, owner: Any, kind: Any = None) -> Callable[..., Result]:
        return self if owner is None else types.MethodType(self, owner)

    def __call__(self, *arguments: Any) -> Result:
        _prepare()
        program = self._program(arguments)
        if program is None:
            return self._jitted(*arguments)
        arrays = self._arrays(arguments)
        is_on_host = self._once and not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays))
        return jax.tree.map(np.asarray, program(*arrays)) if is_on_host else program(*arrays)

    def varying(self, position: int, *arguments: Any) -> Callable[[Any], Result]:
        """As a function of one argument, for many calls. The others go to the device once. Static ones come last."""
        _prepare()
        program = self._program(arguments, USUAL_CALLS)
        arrays = list(jax.device_put(self._arrays(arguments)))
        return lambda value: program(*arrays[:position], value, *arrays[position + 1 :])

    def traced(self, *arguments: Any) -> Jaxpr:
        """The program before it is compiled. Shapes may stand for arrays."""
        return self._jitted.trace(*arguments).jaxpr.jaxpr

    def _arrays(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(each for index, each in enumerate(arguments) if index not in self._static)

    def _program(self, arguments: tuple[Any, ...], calls: int = 1) -> Any:
        """None if JAX must make it: the call is being traced, is under the user's mesh, or is not to be compiled."""
        leaves, structure = jax.tree.flatten((self._arrays(arguments), {}))
        devices = _devices_of(leaves)
        if not devices or getattr(jax.config, "jax_disable_jit", False):
            return None
        if len(devices) > 1 and not hasattr(arguments[0], "effort"):
            return None  # the user's arrays may be sharded in any way
        effort = for_one_fit(arguments[0]) if self._once else getattr(arguments[0], "effort", Effort.FULL)
        effort = effort if devices[0].platform == "cpu" else Effort.FULL
        settings = (jax.enable_x64.value, jax.threefry_partitionable.value, *devices)
        static = tuple(arguments[index] for index in self._static)
        signature: Any = (self._function, static, structure, tuple(map(jax.typeof, leaves)), settings)
        if effort == Effort.NONE and gains_by_optimising(arguments[0]):
            effort = Effort.SOME if _CALLS[signature] >= CALLS_BEFORE_OPTIMISING else effort
            _CALLS[signature] += calls
        signature = (*signature, effort)
        if (program := _PROGRAMS.get(signature)) is None:
            with _COMPILING, collector_paused():
                program = _PROGRAMS.get(signature) or self._made(arguments, signature, structure, effort, devices)
                _PROGRAMS[signature] = program
                _HAS_GROWN.set()
        return program

    def _made(
        self, arguments: tuple[Any, ...], signature: tuple[Any, ...], structure: Any, effort: Effort, devices: list[Any]
    ) -> Any:
        device = devices[0]
        folder = cache.current() if len(devices) == 1 else None
        key = folder and program_keys.key_of(signature, device)

        def compile_and_store() -> Any:
            with _COMPILING, stored_programs.noting_hits_of_jax() as hits:
                program = compile_with(self._jitted.lower(*arguments), effort)
            # A program that came from JAX's own cache would be saved without its kernels.
            is_from_jax = hits or getattr(jax.config, "jax_compilation_cache_dir", None)
            if folder and key and not is_from_jax and installation.is_unchanged():
                with contextlib.suppress(Exception):  # not every backend of JAX can save a program
                    folder.write(key, stored_programs.saved(program))
            return program

        if folder and key and (content := folder.read(key)):
            with contextlib.suppress(Exception):  # whatever is wrong with an entry, it is compiled again and replaced
                return stored_programs.Loaded(stored_programs.loaded(content, structure, device), compile_and_store)
        return compile_and_store()


def jitted(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Callable[..., Result]:
    """Plain `jax.jit`, for the pure functions: every transformation and setting of JAX acts on them as usual."""
    program = Compiled(function, static)._jitted

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        _prepare()
        return program(*arguments)

    return call


def compiled(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Compiled[Result]:
    return Compiled(function, static)


def compiled_for_one_fit(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Compiled[Result]:
    return Compiled(function, static, once=True)


def _prepare() -> None:
    forks.refuse_if_forked()
    if _HAS_GROWN.is_set() and not _is_tracing():
        _make_room()


def _make_room() -> None:
    """Drops compiled programs before there are too many to load another. They are compiled again when needed."""
    with _COMPILING:
        _HAS_GROWN.clear()
        while len(_PROGRAMS) > MOST_PROGRAMS:
            del _PROGRAMS[next(iter(_PROGRAMS))]
        if mappings.are_scarce():
            _PROGRAMS.clear()
            _CALLS.clear()
            jax.clear_caches()
            gc.collect()


def _devices_of(leaves: list[Any]) -> list[Any]:
    """None of them if the call is being traced, or is under a mesh."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or _is_tracing():
        return []
    committed = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    devices = {each for leaf in committed for each in leaf.devices()}
    default = jax.default_device.value
    devices = devices or {jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default}
    return sorted(devices, key=lambda each: each.id) if jax.sharding.get_abstract_mesh().empty else []


def _is_tracing() -> bool:
    """Under jit even an operation on constants is staged."""
    return isinstance(jax.device_put(0), jax.core.Tracer)
