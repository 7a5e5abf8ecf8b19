"""Keeping compilation short where it would outlast the work."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxblock.linalg.arrays import standard_numerics

# Below this size of an evaluation, optimised machine code takes longer to make than it saves in one fit.
WORTH_OPTIMISING = 2e4
_FEWER_KERNELS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _quick_options(optimised: bool) -> dict[str, Any]:
    """XLA's options come and go between releases, so only those that this one knows."""
    level: dict[str, Any] = {"xla_backend_optimization_level": int(optimised)}
    for options in (level | _FEWER_KERNELS | _OLD_EMITTERS, level):
        try:
            jax.jit(lambda: 0).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


def compiled_for_one_fit(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` for a function that is called at the top level, within a `Placement.scope`.

    Its first argument is a density or an estimator, or holds one as `density`.
    """

    @functools.cache
    def jitted(on_cpu: bool, optimised: bool) -> Callable[..., Any]:
        options = _quick_options(optimised) if on_cpu else None
        return jax.jit(standard_numerics(function), static_argnums=static, compiler_options=options)

    def call(first: Any, *others: Any) -> Any:
        size = getattr(getattr(first, "density", first), "evaluation_size", 0)
        return jitted(jax.default_device.value.platform == "cpu", size > WORTH_OPTIMISING)(first, *others)

    return call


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
