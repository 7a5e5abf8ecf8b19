"""Keeping compilation short where it would outlast the work."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxblock.likelihood.arrays import precise

# For one fit, optimised machine code takes seconds to make and saves milliseconds.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _quick_options() -> dict[str, Any]:
    """XLA's options come and go between releases, so only those that this one knows."""
    for options in (_UNOPTIMISED | _OLD_EMITTERS, _UNOPTIMISED):
        try:
            jax.jit(lambda: 0).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def compiled_for_one_fit(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` for a function that is called at the top level, within a `Placement.scope`."""

    @functools.cache
    def jitted(on_cpu: bool) -> Callable[..., Any]:
        return jax.jit(precise(function), static_argnums=static, compiler_options=_quick_options() if on_cpu else None)

    return lambda *arguments: jitted(jax.default_device.value.platform == "cpu")(*arguments)


def enable_cache(folder: str | os.PathLike[str]) -> None:
    """Keeps compiled programs in `folder`, so that later processes need not compile them again.

    This turns on JAX's persistent cache for the whole process. The folder holds machine code that will be run, so no
    one else may be able to write to it. It can be deleted at any time.
    """
    from jax.experimental.compilation_cache import compilation_cache

    os.makedirs(folder, mode=0o700, exist_ok=True)
    compilation_cache.reset_cache()
    compilation_cache.set_cache_dir(os.fspath(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
