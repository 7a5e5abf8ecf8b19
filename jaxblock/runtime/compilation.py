"""Compiling a function once: briefly where that would outlast the work, and not at all if the cache has it."""

import contextlib
import functools
import gc
import threading
import types
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxblock import installation
from jaxblock.runtime import cache, forks, mappings, program_keys, progress, stored_programs
from jaxblock.runtime.effort import Effort, compile_with
from jaxblock.runtime.garbage import collector_paused
from jaxblock.runtime.numerics import standard_numerics

Result = TypeVar("Result")
EffortOf = Callable[[Any], Effort]

_COMPILING = threading.RLock()
_HAS_GROWN = threading.Event()  # a program was made since the mappings were last counted
_PROGRAMS: OrderedDict[Any, Any] = OrderedDict()  # by signature; those that were used longest ago come first
MOST_PROGRAMS = 64  # in memory, where a small one takes about 4 MB


class Compiled(Generic[Result]):
    """`jax.jit` under `standard_numerics`, with programs that persist in the cache.

    `effort` gives the compiler's effort from the first argument. A function that runs `once` or a few times returns
    NumPy's arrays if it is given those.
    """

    def __init__(self, function: Callable[..., Result], static: tuple[int, ...], effort: EffortOf, once: bool) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._effort, self._once = function, static, effort, once
        self._jitted = _jit(function, static)

    def __get__(self, owner: Any, kind: Any = None) -> Callable[..., Result]:
        return self if owner is None else types.MethodType(self, owner)

    def __call__(self, *arguments: Any) -> Result:
        _prepare()
        program = self._program(arguments, self._effort(arguments[0]))
        if program is None:
            return self._jitted(*arguments)
        arrays = self._arrays(arguments)
        is_on_host = self._once and not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays))
        return jax.tree.map(np.asarray, program(*arrays)) if is_on_host else program(*arrays)

    def varying(self, position: int, effort: Effort, *arguments: Any) -> Callable[[Any], Result]:
        """As a function of one argument, for many calls. The others go to the device once. Static ones come last."""
        _prepare()
        program = self._program(arguments, effort)
        arrays = list(jax.device_put(self._arrays(arguments)))
        return lambda value: program(*arrays[:position], value, *arrays[position + 1 :])

    def traced(self, *arguments: Any) -> Jaxpr:
        """The program before it is compiled. Shapes may stand for arrays."""
        return self._jitted.trace(*arguments).jaxpr.jaxpr

    def _arrays(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(each for index, each in enumerate(arguments) if index not in self._static)

    def _program(self, arguments: tuple[Any, ...], effort: Effort) -> Any:
        """None if JAX must make it: the call is being traced, is under the user's mesh, or is not to be compiled."""
        leaves, structure = jax.tree.flatten((self._arrays(arguments), {}))
        devices = _devices_of(leaves)
        if not devices or getattr(jax.config, "jax_disable_jit", False):
            return None
        if len(devices) > 1 and self._once:
            return None  # the user's arrays may be sharded in any way
        effort = effort if devices[0].platform == "cpu" else Effort.FULL
        settings = (jax.enable_x64.value, jax.threefry_partitionable.value, *devices)
        static = tuple(arguments[index] for index in self._static)
        signature = (self._function, static, structure, tuple(map(jax.typeof, leaves)), settings, effort)
        if (program := _PROGRAMS.get(signature)) is None:
            with _COMPILING, collector_paused(), progress.compiling():
                program = _PROGRAMS.get(signature) or self._made(arguments, signature, structure, effort, devices)
                _PROGRAMS[signature] = program
                _HAS_GROWN.set()
        with contextlib.suppress(KeyError):  # another thread may have dropped it
            _PROGRAMS.move_to_end(signature)
        return program

    def _made(
        self, arguments: tuple[Any, ...], signature: tuple[Any, ...], structure: Any, effort: Effort, devices: list[Any]
    ) -> Any:
        device = devices[0]
        folder = cache.current() if len(devices) == 1 else None
        key = folder and program_keys.key_of(signature, device)

        def compile_and_store() -> Any:
            with _COMPILING, stored_programs.noting_hits_of_jax() as hits:
                # JAX keeps every program of a function while that function lives. So each program has its own.
                program = compile_with(_jit(self._function, self._static).lower(*arguments), effort)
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


def _jit(function: Callable[..., Result], static: tuple[int, ...]) -> Any:
    @functools.wraps(function)
    def traced(*arguments: Any) -> Result:
        _HAS_GROWN.set()
        return standard_numerics(function)(*arguments)

    return jax.jit(traced, static_argnums=static)


def jitted(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Callable[..., Result]:
    """Plain `jax.jit`, for the pure functions: every transformation and setting of JAX acts on them as usual."""
    program = _jit(function, static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        _prepare()
        return program(*arguments)

    return call


def compiled(
    function: Callable[..., Result], static: tuple[int, ...] = (), effort: EffortOf = lambda _: Effort.FULL
) -> Compiled[Result]:
    return Compiled(function, static, effort, once=False)


def compiled_for_one_fit(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Compiled[Result]:
    """For a function whose first argument has a `cost`."""
    return Compiled(function, static, lambda first: first.cost.effort(), once=True)


def compiled_briefly(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Compiled[Result]:
    """For a function of one fit that does little work."""
    return Compiled(function, static, lambda _: Effort.NONE, once=True)


def _prepare() -> None:
    forks.refuse_if_forked()
    if _HAS_GROWN.is_set() and not _is_tracing():
        _make_room()


def _make_room() -> None:
    """Drops compiled programs before there are too many to load another. They are compiled again when needed."""
    with _COMPILING:
        _HAS_GROWN.clear()
        _keep_programs(MOST_PROGRAMS)
        if not mappings.are_scarce():
            return
        _keep_programs(len(_PROGRAMS) // 2)
        if mappings.are_scarce(share=0.5):  # then it is JAX that holds most of them
            _PROGRAMS.clear()
            jax.clear_caches()
            gc.collect()


def _keep_programs(count: int) -> None:
    while len(_PROGRAMS) > count:
        _PROGRAMS.popitem(last=False)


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
