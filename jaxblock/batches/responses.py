"""The responses of a batch, on their way to the kernel.

The host reads them twice: to count missing plots, and to copy them in the working precision. Both passes go through
pieces that stay in its cache. Responses that are on an accelerator already never come to the host.
"""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Array
from jaxblock.runtime.runner import run_in_chunks

Rows = range | np.ndarray
Loaded = tuple[Array, Array | None]  # the responses, and for float32 the origin that was taken from each row

ALIGNMENT = 64  # bytes
PIECE = 2**17  # values
PIECES_IN_A_TASK = 16  # of one thread


def as_index(rows: Rows) -> Any:
    """A slice where that is possible, since it makes no copy."""
    return slice(rows.start, rows.stop) if isinstance(rows, range) else rows


def is_on_accelerator(values: Any) -> bool:
    """NumPy reads a JAX array on the CPU in place."""
    if not isinstance(values, jax.Array) or isinstance(values, jax.core.Tracer) or values.dtype.kind == "c":
        return False
    return any(device.platform != "cpu" for device in values.devices())


def filled(rows: Rows, size: int) -> Rows:
    """Repeated up to the size of a program."""
    return rows if len(rows) == size else np.resize(as_array(rows), size)


def as_array(rows: Rows) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


class HostResponses:
    """In any NumPy array of numbers. It may be memory-mapped."""

    def __init__(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.values, self.shape = values, values.shape
        self.weights = weights  # if each row has its own
        self._buffers = threading.local()
        self._rows_in_piece = max(PIECE // max(values.shape[1], 1), 1)

    def missing(self, rows: Rows) -> np.ndarray:
        return np.isnan(self.values[as_index(rows)])

    def missing_counts(self, present: np.ndarray, workers: int) -> np.ndarray:
        counts = np.zeros(self.shape[0], np.int32)
        weights = present.astype(np.float32)  # a product with these sums short rows more quickly than `sum` does

        def count(_: int, rows: range) -> None:
            for start in rows[:: self._rows_in_piece]:
                piece = slice(start, min(start + self._rows_in_piece, rows.stop))
                flags = np.isnan(self.values[piece])
                if flags.any():
                    counts[piece] = flags.astype(np.float32) @ weights

        list(run_in_chunks(count, range(len(counts)), PIECES_IN_A_TASK * self._rows_in_piece, workers))
        return counts

    def load(self, rows: Rows, present: np.ndarray | None, dtype: np.dtype, sharding: Any) -> Loaded:
        """Into this thread's own buffer. Given the plots that are `present`, each row is less its origin."""
        if getattr(self._buffers, "y", np.zeros(0)).shape != (len(rows), self.shape[1]):
            self._buffers.y = _aligned((len(rows), self.shape[1]), dtype)
        y = self._buffers.y
        origins = None if present is None else np.empty(len(rows), dtype)
        for start in range(0, len(rows), self._rows_in_piece):
            piece = slice(start, start + self._rows_in_piece)
            values = self.values[as_index(rows[piece])]
            if origins is None or present is None:
                y[piece] = values
                continue
            own = _first_values(values, present if present.ndim == 1 else present[piece])
            with np.errstate(over="ignore", invalid="ignore"):  # what float32 cannot hold ends as a status
                np.subtract(values, own[:, None], out=y[piece], casting="same_kind")
                origins[piece] = own
        return y, origins


def _first_values(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Of each row, or 0 if it has none. Less that, a response far from zero loses no digits in float32."""
    firsts = values[np.arange(len(values)), present.argmax(-1)].astype(float)
    lacking = np.flatnonzero(~np.isfinite(firsts))
    usable = np.isfinite(values[lacking]) & (present if present.ndim == 1 else present[lacking])
    firsts[lacking] = np.where(usable.any(1), values[lacking, usable.argmax(1)], 0)
    return firsts


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An array that XLA reads in place. It would copy any other, into fresh memory for every chunk."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


class DeviceResponses:
    """In a JAX array on one or more accelerators. Only flags and counts of missing plots reach the host."""

    weights = None

    def __init__(self, values: jax.Array) -> None:
        self.values, self.shape = values, values.shape

    def _scope(self) -> Any:
        """In which the array keeps its own precision."""
        return jax.enable_x64(self.values.dtype.itemsize == 8)

    @functools.cached_property
    def _missing(self) -> np.ndarray:
        with self._scope():
            return np.asarray(jnp.isnan(self.values))

    def missing(self, rows: Rows) -> np.ndarray:
        return self._missing[as_index(rows)]

    def missing_counts(self, present: np.ndarray, workers: int) -> np.ndarray:
        with self._scope():
            return np.asarray(_counted(self.values, present))

    def load(self, rows: Rows, present: np.ndarray | None, dtype: np.dtype, sharding: Any) -> Loaded:
        with jax.enable_x64(8 in (dtype.itemsize, self.values.dtype.itemsize)):
            loaded = _taken(self.values, as_array(rows).astype(np.int32), present, dtype)
            return jax.device_put(loaded, sharding)


Responses = HostResponses | DeviceResponses


@jax.jit
def _counted(values: jax.Array, present: np.ndarray) -> jax.Array:
    return (jnp.isnan(values) & present).sum(1, dtype=jnp.int32)


@functools.partial(jax.jit, static_argnums=3)
def _taken(values: jax.Array, rows: np.ndarray, present: np.ndarray | None, dtype: np.dtype) -> Loaded:
    y = values[rows].astype(jnp.promote_types(values.dtype, dtype))
    if present is None:
        return y.astype(dtype), None
    usable = jnp.isfinite(y) & present
    origins = jnp.where(usable.any(1), jnp.take_along_axis(y, usable.argmax(1)[:, None], 1)[:, 0], 0)
    return (y - origins[:, None]).astype(dtype), origins.astype(dtype)
