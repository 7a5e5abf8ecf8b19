"""Compiling a function once: briefly where that would outlast the work, and not at all if the cache has it."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxblock.linalg.arrays import standard_numerics
from jaxblock.runtime import cache, mappings, stored_programs

# Up to these sizes of an evaluation, optimised machine code takes longer to make than it saves in one fit.
LIMITS_OF_EFFORT = (2e4, 2e7)
FULL_EFFORT = len(LIMITS_OF_EFFORT)
_FEWER_KERNELS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_COMPILING = threading.RLock()
_HAS_GROWN = threading.Event()  # a program was made since the mappings were last counted
_PROGRAMS: dict[Any, Any] = {}  # by signature
MOST_PROGRAMS = 1024  # in memory


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go between releases. It names one that it does not know, and only that one is dropped."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} | _FEWER_KERNELS | _OLD_EMITTERS
    while options:
        try:
            jax.jit(lambda: 0).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return options


def _quick_options(effort: int) -> dict[str, Any]:
    return {
        name: effort if name == "xla_backend_optimization_level" else value for name, value in _known_options().items()
    }


def compiled(function: Callable[..., Any], static: tuple[int, ...] = (), once: bool = False) -> Callable[..., Any]:
    """`jax.jit` under `standard_numerics`, with programs that persist in the cache.

    A function that runs `once` or a few times gets an effort that suits its first argument: a density or an estimator,
    or something that holds one as `density`.
    """

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        _HAS_GROWN.set()
        return standard_numerics(function)(*arguments)

    jitted = jax.jit(traced, static_argnums=static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if _HAS_GROWN.is_set() and not _is_tracing():
            _make_room()
        if not (once or cache.current()):
            return jitted(*arguments)
        arrays = tuple(each for index, each in enumerate(arguments) if index not in static)
        leaves, structure = jax.tree.flatten((arrays, {}))
        device = _device_of(leaves)
        if device is None:
            return jitted(*arguments)
        density = getattr(arguments[0], "density", arguments[0])
        size = getattr(density, "evaluation_work", getattr(density, "evaluation_size", 0))
        effort = sum(size > limit for limit in LIMITS_OF_EFFORT) if once and device.platform == "cpu" else FULL_EFFORT
        settings = (jax.enable_x64.value, jax.threefry_partitionable.value, effort, device)
        signature = (
            function,
            tuple(arguments[index] for index in static),
            structure,
            tuple(map(jax.typeof, leaves)),
            settings,
        )
        if (program := _PROGRAMS.get(signature)) is None:
            with _COMPILING:
                program = _PROGRAMS.get(signature) or _program(jitted, arguments, signature, structure, effort, device)
                _PROGRAMS[signature] = program
                _HAS_GROWN.set()
        return program(*arrays)

    return call


compiled_for_one_fit = functools.partial(compiled, once=True)


def _make_room() -> None:
    """Drops compiled programs before there are too many to load another. They are compiled again when needed."""
    with _COMPILING:
        _HAS_GROWN.clear()
        while len(_PROGRAMS) > MOST_PROGRAMS:
            del _PROGRAMS[next(iter(_PROGRAMS))]
        if mappings.are_scarce():
            _PROGRAMS.clear()
            jax.clear_caches()
            gc.collect()


def _device_of(leaves: list[Any]) -> Any:
    """None if the call is being traced, or spans several devices."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or _is_tracing():
        return None
    devices = {each for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed for each in leaf.devices()}
    default = jax.default_device.value
    devices = devices or {jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default}
    return devices.pop() if len(devices) == 1 else None


def _is_tracing() -> bool:
    """Under jit even an operation on constants is staged."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def _program(jitted: Any, arguments: Any, signature: tuple[Any, ...], structure: Any, effort: int, device: Any) -> Any:
    folder = cache.current()
    key = folder and stored_programs.key_of(signature, device)
    if folder and key and (content := folder.read(key)):
        with contextlib.suppress(Exception):  # whatever is wrong with an entry, it is compiled again and replaced
            return stored_programs.loaded(content, structure, device)
    program = jitted.lower(*arguments).compile(None if effort == FULL_EFFORT else _quick_options(effort))
    if folder and key:
        with contextlib.suppress(Exception):  # not every backend of JAX can save a program
            folder.write(key, stored_programs.saved(program))
    return program
