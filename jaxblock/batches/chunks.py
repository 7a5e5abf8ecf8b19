"""Feeding the rows of a batch to the kernel, chunk by chunk, from several threads."""

import threading
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import numpy as np

from jaxblock.batches.kernel import Fitted, Task, fit_chunk
from jaxblock.batches.routes import WORTH_COMPILING, Route, Rows, routes
from jaxblock.inference.tables import LinearFunctions, Requests
from jaxblock.linalg.arrays import next_power
from jaxblock.objectives.problem import Options
from jaxblock.runtime.effort import for_batch
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.runtime.runner import run_in_chunks
from jaxblock.status import Status
from jaxblock.systems.model import MixedModel

# Nearly all fits need fewer steps. The others are fitted again among themselves, so that they hold no chunk back.
FIRST_LIMIT = 8
ALIGNMENT = 64  # bytes
GROUPS_IN_A_CALL = 16  # fewer would leave the threads waiting for Python


class RequestSource(Protocol):
    """The tables that the rows of a run are to have."""

    requests: Requests  # of a row that has all plots of a shared design

    def functions(self, rows: np.ndarray) -> LinearFunctions:
        """With a leading axis of these rows, which have missing plots or designs of their own."""

    def corrected(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Given the ranks of these rows' fixed effects, those that now have other functions."""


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
    source: RequestSource | None = None

    @property
    def _only_variances(self) -> bool:
        """By plain REML, which is all that the forms for one row offer."""
        plain = self.options.restricted and not self.options.negative and self.model.held is None
        return plain and self.source is None and self.out.coef is None

    def fit_all(self) -> None:
        refused = np.zeros(0, int)
        for route in routes(self.model, self.responses, self._only_variances, self.placement):
            if route.may_refuse:
                self._fit_route(route)
                rows = np.asarray(route.rows)
                refused = np.append(refused, rows[self.out.status[rows] == Status.NOT_FINITE])
            else:
                self._fit_route(route._replace(rows=np.union1d(route.rows, refused)) if len(refused) else route)

    def _fit_route(self, route: Route) -> None:
        rows, model = route.rows, route.model
        if not len(rows):
            return
        group_size, chunk = self._sizes(route)
        profiled = self.options.profiled and model.plan.can_profile(model)
        if route.tridiagonal and route.masked:  # a row that suits this form has pure error, so σ² can be profiled out
            profiled = self.options.solver.is_automatic
        options = replace(self.options, profiled=profiled, unrolled=len(rows) >= WORTH_COMPILING)
        effort = for_batch(len(rows), group_size)
        task = Task(options, group_size, route.masked, self.out.coef is not None, route.tridiagonal, effort)
        quick = options.solver.name in ("auto", "newton") and not options.negative
        limit = min(FIRST_LIMIT, self.limit) if quick and group_size > 1 and len(rows) > chunk else self.limit
        self._fit(route, task, chunk, limit)
        if limit < self.limit:
            slow = np.flatnonzero(self.out.cut_short) if isinstance(rows, range) else rows[self.out.cut_short[rows]]
            self._fit(route._replace(rows=slow), task, chunk, self.limit)
        if route.masked and self.source is not None and self.out.tables is not None:
            fitted = np.asarray(rows)[self.out.status[rows] < Status.EXACT_FIT]
            again = route._replace(rows=self.source.corrected(fitted, self.out.tables.rank[fitted]))
            replace(self, progress=Progress(None, "", show=False))._fit(again, task, chunk, self.limit)

    def _sizes(self, route: Route) -> tuple[int, int]:
        """The fits that are mapped together, and those in one call."""
        model, count = route.model, len(route.rows)
        elements = model.present.shape[-1] + model.plan.fit_size(model)
        if self.out.coef is not None or self.source is not None:
            elements += model.fixed.order.shape[-1] ** 2 * (1 if self.source is None else 4)
        if route.complete is not None:
            elements += route.room * (route.room + len(route.complete.spanned))
        group_size = self.placement.group_size(elements)
        if self.chunk_size is not None:
            group_size = min(group_size, self.chunk_size)
            return group_size, self.chunk_size // group_size * group_size
        # Small batches are padded to a power of eight, so that few sizes are compiled.
        group_size = min(group_size, next_power(count, base=8))
        long = self.placement.on_cpu and group_size > 1 and count >= 2 * GROUPS_IN_A_CALL * group_size
        return group_size, group_size * GROUPS_IN_A_CALL if long else group_size

    def _fit(self, route: Route, task: Task, chunk: int, limit: int) -> None:
        placement, shared = self.placement, route.model.present.ndim == 1
        requests = None if self.source is None else self.source.requests
        with placement.scope():
            constants = (route.model if shared else None, self.start, np.int32(limit), requests, route.complete)
            copies = [jax.device_put(constants, device) for device in placement.devices]

        scratch = threading.local()

        def work(number: int, own: Rows) -> int:
            if not hasattr(scratch, "y"):
                scratch.y = _aligned((chunk, self.responses.shape[1]), placement.dtype)
            target: Any = slice(own.start, own.stop) if isinstance(own, range) else own
            source = target if len(own) == chunk else np.resize(np.asarray(own), chunk)
            model, *others = copies[number % len(copies)]
            model = model if shared else jax.tree.map(lambda leaf: leaf[source], route.model)
            origins = _load(self.responses[source], scratch.y)
            missing = _listed(np.isnan(scratch.y) & route.model.present, route.room) if route.room else None
            functions = None
            if task.masked and self.source is not None:
                with jax.enable_x64():  # the host works in float64
                    functions = self.source.functions(np.resize(np.asarray(own), chunk))
            with placement.scope(placement.devices[number % len(copies)]):
                fitted = fit_chunk(task, model, scratch.y, origins, *others, missing, functions)
            for whole, part in zip(jax.tree.leaves(self.out), jax.tree.leaves(fitted), strict=True):
                whole[target] = np.asarray(part)[: len(own)]
            waiting = self.out.cut_short[target] & (limit < self.limit)
            if route.may_refuse:
                waiting |= self.out.status[target] == Status.NOT_FINITE
            return len(own) - int(waiting.sum())

        workers = placement.workers if task.group_size > 1 else len(copies)
        for finished in run_in_chunks(work, route.rows, chunk, workers):
            self.progress.advance(finished)


def _listed(missing: np.ndarray, room: int) -> np.ndarray:
    """The positions that are flagged in each row, padded with -1."""
    rows, plots = np.nonzero(missing)
    listed = np.full((len(missing), room), -1, np.int32)
    listed[rows, np.arange(len(rows)) - np.searchsorted(rows, np.arange(len(missing)))[rows]] = plots
    return listed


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
