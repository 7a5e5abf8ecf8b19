"""Feeding the rows of a batch to the kernel, chunk by chunk, from several threads."""

import collections
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxblock.batching.kernel import Fitted, Task, fit_chunk
from jaxblock.batching.placement import Placement
from jaxblock.batching.progress import Progress
from jaxblock.likelihood.backends.equations import Equations
from jaxblock.likelihood.backends.interface import Status
from jaxblock.likelihood.model import MixedModel
from jaxblock.model.codes import reduction_size
from jaxblock.solvers.problem import Options

# Nearly all fits need fewer steps. The others are fitted again among themselves, so that they hold no chunk back.
FIRST_LIMIT = 8
ALIGNMENT = 64  # bytes
GROUPS_IN_A_CALL = 16  # of group_size; fewer would leave the threads waiting for Python


@dataclass
class Run:
    model: MixedModel
    responses: np.ndarray
    out: Fitted  # filled in place
    options: Options
    start: np.ndarray | None
    limit: int
    placement: Placement
    chunk_size: int | None
    progress: Progress

    def fit_all(self) -> None:
        rows, many_designs = range(len(self.responses)), self.model.present.ndim > 1
        # A row with a missing plot first comes back as not finite, which spares the other rows a search for NaN.
        self._fit_twice(rows, masked=many_designs)
        if not many_designs:
            self._fit_twice(np.flatnonzero(self.out.status == Status.NOT_FINITE), masked=True)

    def _fit_twice(self, rows: range | np.ndarray, masked: bool) -> None:
        if not len(rows):
            return
        group_size, chunk = self._sizes(len(rows), masked)
        options = replace(self.options, profiled=False) if masked and not self._is_operator else self.options
        task = Task(options, group_size, masked, self.out.coef is not None)
        quick = isinstance(options.solver, str) and options.solver in ("auto", "newton") and not options.negative
        limit = min(FIRST_LIMIT, self.limit) if quick and group_size > 1 and len(rows) > chunk else self.limit
        self._fit(rows, task, chunk, limit)
        if limit < self.limit:
            slow = np.flatnonzero(self.out.cut_short) if isinstance(rows, range) else rows[self.out.cut_short[rows]]
            self._fit(slow, task, chunk, self.limit)

    @property
    def _is_operator(self) -> bool:
        return isinstance(self.model.prepared, Equations)

    def _sizes(self, count: int, masked: bool) -> tuple[int, int]:
        model, parameters = self.model, len(self.model.covariance.parameters)
        elements = model.present.shape[-1]
        if model.prepared is None or (masked and not self._is_operator):
            elements += reduction_size(model)
        else:
            elements += model.prepared.density.evaluation_size * parameters
        if self.out.coef is not None:
            elements += model.fixed.order.shape[-1] ** 2
        group_size = self.placement.group_size(elements)
        if self.chunk_size is not None:
            group_size = min(group_size, self.chunk_size)
            return group_size, self.chunk_size // group_size * group_size
        # Small batches are padded to a power of eight, so that few sizes are compiled.
        group_size = min(group_size, 8 ** -(-(count - 1).bit_length() // 3))
        long = self.placement.on_cpu and group_size > 1 and count >= 2 * GROUPS_IN_A_CALL * group_size
        return group_size, group_size * GROUPS_IN_A_CALL if long else group_size

    def _fit(self, rows: range | np.ndarray, task: Task, chunk: int, limit: int) -> None:
        placement, shared = self.placement, self.model.present.ndim == 1
        with placement.scope():
            constants = (self.model if shared else None, self.start, np.int32(limit))
            copies = [jax.device_put(constants, device) for device in placement.devices]

        scratch = threading.local()

        def work(number: int) -> int:
            if not hasattr(scratch, "y"):
                scratch.y = _aligned((chunk, self.responses.shape[1]), placement.dtype)
            own = rows[number * chunk : (number + 1) * chunk]
            target: Any = slice(own.start, own.stop) if isinstance(own, range) else own
            source = target if len(own) == chunk else np.resize(np.asarray(own), chunk)
            model, start, cap = copies[number % len(copies)]
            model = model if shared else jax.tree.map(lambda leaf: leaf[source], self.model)
            origins = _load(self.responses[source], scratch.y)
            with placement.scope(placement.devices[number % len(copies)]):
                fitted = fit_chunk(task, model, scratch.y, origins, start, cap)
            for whole, part in zip(self.out, fitted, strict=True):
                if whole is not None:
                    whole[target] = np.asarray(part)[: len(own)]
            waiting = self.out.cut_short[target] & (limit < self.limit)
            return len(own) - int((waiting | (self.out.status[target] == Status.NOT_FINITE) & (not task.masked)).sum())

        for finished in in_threads(
            work, -(-len(rows) // chunk), placement.workers if task.group_size > 1 else len(copies)
        ):
            self.progress.advance(finished)


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An array that XLA reads in place. It would copy any other, into fresh memory for every chunk."""
    size = shape[0] * shape[1] * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def _load(y: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """For float32, each row less its mean, which is returned: a response far from zero then loses no digits."""
    if target.dtype == np.float64:
        target[:] = y
        return None
    y = np.asarray(y, float)
    finite = np.isfinite(y)
    origins = np.where(finite, y, 0).sum(1) / np.maximum(finite.sum(1), 1)
    with np.errstate(over="ignore"):  # what float32 cannot hold ends as a status
        target[:] = y - origins[:, None]
        return origins.astype(target.dtype)


def in_threads(work: Callable[[int], Any], count: int, workers: int) -> Iterator[Any]:
    """`work(0)` to `work(count - 1)` in order, with few in flight. The first runs alone, so that it compiles once."""
    alone = count if workers == 1 or count <= 2 else 1
    yield from map(work, range(alone))
    if alone < count:
        with ThreadPoolExecutor(workers) as pool:
            pending: collections.deque[Future[Any]] = collections.deque()
            for number in range(alone, count):
                pending.append(pool.submit(work, number))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
