"""Where and in which precision a computation runs."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.linalg.arrays import standard_settings
from jaxblock.runtime.forks import refuse_if_forked

CACHE_ELEMENTS = 2**17  # a chunk of about this size stays in a processor's cache
ACCELERATOR_ELEMENTS = 2**25  # and one of this size fills an accelerator without exhausting it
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
        ):
            yield

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def workers(self) -> int:
        """Threads: one for each core, since a compiled loop uses little more than one; or two for each accelerator."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return max(cores, len(self.devices)) if self.on_cpu else 2 * len(self.devices)

    def group_size(self, elements: int) -> int:
        """How many fits to map together, a power of two, if each holds this many array elements."""
        budget, most = (CACHE_ELEMENTS, 1024) if self.on_cpu else (ACCELERATOR_ELEMENTS, 2**17)
        return min(most, 1 << max(budget // max(elements, 1), 1).bit_length() - 1)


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
            raise JaxblockError(
                f"JAX finds no {device!r} device, only {listing(jax.local_devices())}. Install the extra for your "
                "accelerator (cuda12, cuda13 or tpu), or leave ⟦device=⟧ out."
            ) from None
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


def place_for_checks() -> Placement:
    """For work that the user does not place: on the CPU, or on the default device if JAX was started without one."""
    try:
        return place("cpu")
    except JaxblockError:
        has_float64 = jax.local_devices()[0].platform.lower() not in _SINGLE_PRECISION
        return place(None, "float64" if has_float64 else "float32")
