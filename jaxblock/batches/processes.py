"""The devices that share many fits, in one process or in all those that `jax.distributed` has joined."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxblock.errors import JaxblockError
from jaxblock.runtime.placement import Placement

AXIS = "rows"
_NOTHING, _BYTES, _ERROR = range(3)


@dataclass(frozen=True)
class Processes:
    mesh: Mesh
    threads: int

    @classmethod
    def of(cls, placement: Placement, devices: Sequence[Any], most_threads: float = math.inf) -> "Processes":
        # Processes must make their calls in one order, and so use one thread.
        mesh = Mesh(np.array(devices), (AXIS,))
        return cls(mesh, 1 if mesh.is_multi_process else int(min(placement.threads_for(mesh.size), most_threads)))

    @classmethod
    def of_all(cls, placement: Placement, device: Any, most_threads: float) -> "Processes":
        """Every process takes part unless `device` picks devices out."""
        devices = placement.devices
        if jax.process_count() > 1 and (device is None or isinstance(device, str)):
            devices = tuple(jax.devices(devices[0].platform))
        return cls.of(placement, devices, most_threads)

    @property
    def is_first(self) -> bool:
        return not self.mesh.is_multi_process or jax.process_index() == 0

    @property
    def rows_sharding(self) -> Any:
        return self._sharding(PartitionSpec(AXIS))

    def _sharding(self, axes: PartitionSpec) -> Any:
        return NamedSharding(self.mesh, axes) if self.mesh.size > 1 else self.mesh.devices.item()

    def replicated(self, tree: Any) -> Any:
        """A copy on every device, in the precision that is in force."""
        return self._placed(tree, self._sharding(PartitionSpec()))

    def split(self, rows: Any) -> Any:
        """An equal share of the rows on each device. One device reads the host's arrays as it is called."""
        return rows if self.mesh.size == 1 else self._placed(rows, self.rows_sharding)

    def _placed(self, tree: Any, sharding: Any) -> Any:
        # A number of Python's would be weakly typed, and so make another program.
        tree = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf), tree)
        if not self.mesh.is_multi_process:
            return jax.device_put(tree, sharding)

        def put(leaf: np.ndarray) -> jax.Array:
            array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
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
