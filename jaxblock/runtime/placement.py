"""Where and in which precision a computation runs."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.runtime.forks import refuse_if_forked
from jaxblock.runtime.numerics import standard_settings

Devices: TypeAlias = str | jax.Device | Sequence[jax.Device]  # a name is that of a platform

UNSTATED_MEMORY = 4e9  # bytes, for a device that does not report its own
_EXTRAS = {"gpu": "cuda13", "cuda": "cuda13", "tpu": "tpu"}  # of the package
_SINGLE_PRECISION = ("tpu", "metal")


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]
    dtype: np.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        """A device belongs to its process, so another process finds its own of the same kind."""
        return _found_again, (self.devices[0].platform, [each.id for each in self.devices], self.dtype.name)

    @contextlib.contextmanager
    def scope(self, device: Any = None) -> Iterator[None]:
        """JAX's settings belong to a thread, so every worker enters this itself."""
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.default_device(device or self.devices[0]),
            standard_settings(),
            jax.debug_nans(False),  # NaN marks a missing plot here
            jax.debug_infs(False),
            jax.disable_jit(False),
            _without_mesh(),
            jax.transfer_guard("allow"),  # arrays come from the host
            jax.default_prng_impl("threefry2x32"),  # so that a seed means the same everywhere
            jax.threefry_partitionable(True),
        ):
            yield

    @property
    def platform(self) -> str:
        return self.devices[0].platform.lower()

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def has_float64(self) -> bool:
        return self.platform not in _SINGLE_PRECISION

    @property
    def has_tiles(self) -> bool:
        """Whether a small matrix is stored in a much larger tile."""
        return self.platform == "tpu"

    @property
    def memory(self) -> float:
        """The bytes that JAX may use on the smallest of the accelerators."""
        return min((each.memory_stats() or {}).get("bytes_limit", UNSTATED_MEMORY) for each in self.devices)

    def threads_for(self, devices: int) -> int:
        """That call a program of so many devices. It keeps one core busy for each; an accelerator is fed by two."""
        if hasattr(os, "sched_getaffinity"):  # Linux knows which cores the process may use
            cores = len(os.sched_getaffinity(0))
        else:
            cores = os.cpu_count() or 1
        return max(cores // devices, 1) if self.on_cpu else 2


def _without_mesh() -> contextlib.AbstractContextManager[Any]:
    """The user's mesh is for the user's own arrays. Ours lie on one device each."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(Mesh(np.empty((), dtype=object), ()))


def _found_again(platform: str, numbers: list[int], precision: str) -> Placement:
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        devices = jax.local_devices(backend="cpu")
    return Placement(tuple([each for each in devices if each.id in numbers] or devices), np.dtype(precision))


def place(device: Any = None, precision: Any = "float64") -> Placement:
    """`device` is None for all local devices, a platform's name, a `jax.Device` or a list of them."""
    refuse_if_forked()
    name = precision if isinstance(precision, str) else getattr(precision, "__name__", str(precision))
    if name not in ("float64", "float32"):
        raise unknown_name("precision", name, ("float64", "float32"))
    if device is None and jax.default_device.value is not None:
        device = jax.default_device.value
    if device is None or isinstance(device, str):
        try:
            devices = jax.local_devices(backend=device)
        except RuntimeError:
            raise _absent(device) from None
    else:
        devices = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(hasattr(each, "platform") for each in devices):
        raise JaxblockError(f'device is {device!r}. Give "cpu", "gpu", "tpu", a jax.Device or a list of them.')
    for each in devices:
        if name == "float64" and each.platform.lower() in _SINGLE_PRECISION:
            raise JaxblockError(
                f'A {each.platform} device has no float64. Pass ⟦precision="float32"⟧, or ⟦device="cpu"⟧.'
            )
    return Placement(tuple(devices), np.dtype(name))


def _absent(platform: str | None) -> JaxblockError:
    if platforms := getattr(jax.config, "jax_platforms", None):
        return JaxblockError(
            f"JAX finds no {platform or 'usable'!r} device among JAX_PLATFORMS={platforms}. Unset that "
            f"variable, or add the platform to it.{_how_to_install(platform)}"
        )
    absence = f"JAX finds no {platform!r} device, only {listing(jax.local_devices())}."
    return JaxblockError(f'{absence}{_how_to_install(platform)} Or pass ⟦device="cpu"⟧.')


def _how_to_install(platform: str | None) -> str:
    if platform not in _EXTRAS:
        return ""
    older = " (or cuda12, for an older driver)" * (platform != "tpu")
    return f' Install the extra for it: pip install "jaxblock[{_EXTRAS[platform]}]"{older}.'


def place_on_host(needs_float64: bool = True) -> Placement:
    """For small work that takes no `device`: on the CPU, or on the default device if JAX was started without one."""
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError:
        devices = jax.local_devices()
    if devices[0].platform.lower() not in _SINGLE_PRECISION:
        return place(devices[0])
    if needs_float64:
        raise JaxblockError(
            f"This needs float64, and JAX was started with a {devices[0].platform} alone. Add the processor, as in "
            f"JAX_PLATFORMS={devices[0].platform},cpu."
        )
    return place(devices[0], "float32")


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """For preparing a model, which is done in float64. A TPU may be the default device, and only emulates that."""
    with jax.enable_x64(), jax.default_device(place_on_host(needs_float64=False).devices[0]):
        yield
