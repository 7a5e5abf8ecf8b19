"""The devices that share a study, in one process or in all those that `jax.distributed` has joined."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxblock.errors import JaxblockError
from jaxblock.runtime.placement import Placement

AXIS = "replicates"
_NOTHING, _BYTES, _ERROR = range(3)


@dataclass(frozen=True)
class Processes:
    mesh: Mesh
    threads: int

    @classmethod
    def of(cls, placement: Placement, device: Any, most_threads: int) -> "Processes":
        """Every process takes part unless `device` picks devices out."""
        devices = placement.devices
        if jax.process_count() > 1 and (device is None or isinstance(device, str)):
            devices = tuple(jax.devices(devices[0].platform))
        # Processes must make their calls in one order, and so use one thread.
        mesh = Mesh(np.array(devices), (AXIS,))
        return cls(mesh, 1 if mesh.is_multi_process else min(placement.threads_for(len(devices)), most_threads))

    @property
    def is_first(self) -> bool:
        return not self.mesh.is_multi_process or jax.process_index() == 0

    def replicated(self, tree: Any, dtype: np.dtype) -> Any:
        """A copy of host arrays on every device, with floats as `dtype`."""
        sharding = NamedSharding(self.mesh, PartitionSpec())

        def put(leaf: Any) -> jax.Array:
            array = np.asarray(leaf)
            array = array.astype(dtype) if array.dtype.kind == "f" else array
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(put, tree)

    def gathered(self, tree: Any) -> Any:
        if self.mesh.is_multi_process:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(np.asarray, tree)

    def require_agreement(self, description: str) -> None:
        if self.mesh.is_multi_process:
            digests = multihost_utils.process_allgather(
                np.frombuffer(hashlib.sha256(description.encode()).digest(), "u1")
            )
            if (digests != digests[0]).any():
                raise JaxblockError(
                    "The processes were given different studies. Make the same call in each, and give every layout a "
                    "seed, since one without is randomised anew in each process."
                )

    def in_first(self, action: Callable[[], bytes | None]) -> bytes | None:
        """Runs `action` in the first process, and gives all its result or its error. No disk need be shared."""
        if not self.mesh.is_multi_process:
            return action()
        try:
            data = action() if self.is_first else None
            kind = _NOTHING if data is None else _BYTES
        except JaxblockError as error:
            kind = _ERROR
            data = str(error).encode()
        header = np.array([kind, len(data or b"")], np.int64)
        kind, size = np.frombuffer(_broadcast(header.tobytes()), np.int64)
        data = _broadcast(data or bytes(size)) if size else b""
        if kind == _ERROR:
            raise JaxblockError(data.decode())
        return data if kind == _BYTES else None


def _broadcast(data: bytes) -> bytes:
    return np.asarray(multihost_utils.broadcast_one_to_all(np.frombuffer(data, np.uint8)), np.uint8).tobytes()
