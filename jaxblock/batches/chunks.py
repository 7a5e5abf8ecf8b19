"""Feeding the rows of a batch to the kernel, chunk by chunk, from several threads."""

import threading
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import numpy as np

from jaxblock.batches.kernel import Fitted, Task, fit_chunk
from jaxblock.inference.tables import LinearFunctions, Requests
from jaxblock.linalg.arrays import next_power
from jaxblock.objectives.problem import Options
from jaxblock.runtime.effort import for_batch
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.runtime.runner import run_in_chunks
from jaxblock.status import Status
from jaxblock.systems.choice import has_tridiagonal_form
from jaxblock.systems.model import MixedModel
from jaxblock.systems.spectral.missing_plots import CompleteDesign

# Nearly all fits need fewer steps. The others are fitted again among themselves, so that they hold no chunk back.
FIRST_LIMIT = 8
WORTH_COMPILING = 20_000  # rows that repay a larger program, or a second one
WORTH_A_SECOND_PROGRAM = 1000  # designs
WORK_OF_COMPILING = 1e8  # rows times the square of their plots, fitted as if each had missing plots
SAMPLE = 2**18  # responses that are searched for missing plots before the fit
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
    complete: CompleteDesign | None = None  # with the most plots that a row of this run may lack
    missing: int = 0
    tridiagonal: bool = False

    @property
    def _only_variances(self) -> bool:
        """By plain REML, which is all that the forms for one row offer."""
        plain = self.options.restricted and not self.options.negative and self.model.held is None
        return plain and self.source is None and self.out.coef is None

    def fit_all(self) -> None:
        rows, many_designs = range(len(self.responses)), self.model.present.ndim > 1
        if many_designs:
            self._fit_own_designs(rows)
            return
        if self._suits_one_program():
            self._fit_incomplete(np.arange(len(rows)))
            return
        # A row with a missing plot comes back as not finite, which spares the other rows a search for NaN.
        self._fit_twice(rows, masked=False)
        if len(waiting := np.flatnonzero(self.out.status == Status.NOT_FINITE)):
            self._fit_incomplete(waiting)

    def _suits_one_program(self) -> bool:
        """Whether some of the first rows have missing plots, and the complete ones would not repay a second program."""
        count, plots = self.responses.shape
        has_holes = np.isnan(self.responses[: 1 + SAMPLE // plots, self.model.present]).any(1)
        return bool(has_holes.any() and count * (~has_holes).mean() * plots**2 <= WORK_OF_COMPILING)

    def _fit_own_designs(self, rows: range) -> None:
        # JAX has the tridiagonal reduction for CPUs and GPUs alone, and only on a CPU is it known to gain.
        suits = self._only_variances and self.placement.on_cpu and has_tridiagonal_form(self.model)
        if not (suits and len(rows) >= WORTH_A_SECOND_PROGRAM):
            self._fit_twice(rows, masked=True)
            return
        replace(self, tridiagonal=True)._fit_twice(rows, masked=True)
        self._fit_twice(np.flatnonzero(self.out.status == Status.NOT_FINITE), masked=True)

    def _fit_incomplete(self, rows: np.ndarray) -> None:
        pieces = np.array_split(rows, 1 + len(rows) * self.responses.shape[1] // 2**20)
        counts = np.concatenate([(np.isnan(self.responses[each]) & self.model.present).sum(1) for each in pieces])
        self.out.status[rows] = Status.NOT_FINITE
        with jax.enable_x64():
            complete = CompleteDesign.of(self.model) if self._only_variances else None
        if complete is not None:
            rooms = _rooms(counts, complete.most_missing)
            for room in np.unique(rooms[rooms > 0]).tolist():
                corrected = replace(self, complete=complete, missing=room, tridiagonal=self.placement.on_cpu)
                corrected._fit_twice(rows[rooms == room], masked=False)
        # Each of the others has a design of its own, so nothing that the host computed serves.
        model = replace(self.model, plan=self.model.plan.with_holes(int(counts.max())), cache=None)
        replace(self, model=model)._fit_twice(rows[self.out.status[rows] == Status.NOT_FINITE], masked=True)

    def _fit_twice(self, rows: range | np.ndarray, masked: bool) -> None:
        if not len(rows):
            return
        group_size, chunk = self._sizes(len(rows))
        options = replace(self.options, profiled=self.options.profiled and self.model.plan.can_profile(self.model))
        if self.tridiagonal and masked:  # a row that suits this form has pure error, so σ² can be profiled out
            options = replace(options, profiled=options.solver.is_automatic)
        options = replace(options, unrolled=len(rows) >= WORTH_COMPILING)
        task = Task(
            options, group_size, masked, self.out.coef is not None, self.tridiagonal, for_batch(len(rows), group_size)
        )
        quick = options.solver.name in ("auto", "newton") and not options.negative
        limit = min(FIRST_LIMIT, self.limit) if quick and group_size > 1 and len(rows) > chunk else self.limit
        self._fit(rows, task, chunk, limit)
        if limit < self.limit:
            slow = np.flatnonzero(self.out.cut_short) if isinstance(rows, range) else rows[self.out.cut_short[rows]]
            self._fit(slow, task, chunk, self.limit)
        if masked and self.source is not None and self.out.tables is not None:
            fitted = np.asarray(rows)[self.out.status[rows] < Status.EXACT_FIT]
            again = self.source.corrected(fitted, self.out.tables.rank[fitted])
            replace(self, progress=Progress(None, "", show=False))._fit(again, task, chunk, self.limit)

    def _sizes(self, count: int) -> tuple[int, int]:
        """The fits that are mapped together, and those in one call."""
        model = self.model
        elements = model.present.shape[-1] + model.plan.fit_size(model)
        if self.out.coef is not None or self.source is not None:
            elements += model.fixed.order.shape[-1] ** 2 * (1 if self.source is None else 4)
        if self.complete is not None:
            elements += self.missing * (self.missing + len(self.complete.spanned))
        group_size = self.placement.group_size(elements)
        if self.chunk_size is not None:
            group_size = min(group_size, self.chunk_size)
            return group_size, self.chunk_size // group_size * group_size
        # Small batches are padded to a power of eight, so that few sizes are compiled.
        group_size = min(group_size, next_power(count, base=8))
        long = self.placement.on_cpu and group_size > 1 and count >= 2 * GROUPS_IN_A_CALL * group_size
        return group_size, group_size * GROUPS_IN_A_CALL if long else group_size

    def _fit(self, rows: range | np.ndarray, task: Task, chunk: int, limit: int) -> None:
        placement, shared = self.placement, self.model.present.ndim == 1
        requests = None if self.source is None else self.source.requests
        with placement.scope():
            constants = (self.model if shared else None, self.start, np.int32(limit), requests, self.complete)
            copies = [jax.device_put(constants, device) for device in placement.devices]

        scratch = threading.local()

        def work(number: int, own: range | np.ndarray) -> int:
            if not hasattr(scratch, "y"):
                scratch.y = _aligned((chunk, self.responses.shape[1]), placement.dtype)
            target: Any = slice(own.start, own.stop) if isinstance(own, range) else own
            source = target if len(own) == chunk else np.resize(np.asarray(own), chunk)
            model, *others = copies[number % len(copies)]
            model = model if shared else jax.tree.map(lambda leaf: leaf[source], self.model)
            origins = _load(self.responses[source], scratch.y)
            missing = _listed(np.isnan(scratch.y) & self.model.present, self.missing) if self.missing else None
            functions = None
            if task.masked and self.source is not None:
                with jax.enable_x64():  # the host works in float64
                    functions = self.source.functions(np.resize(np.asarray(own), chunk))
            with placement.scope(placement.devices[number % len(copies)]):
                fitted = fit_chunk(task, model, scratch.y, origins, *others, missing, functions)
            for whole, part in zip(jax.tree.leaves(self.out), jax.tree.leaves(fitted), strict=True):
                whole[target] = np.asarray(part)[: len(own)]
            waiting = self.out.cut_short[target] & (limit < self.limit)
            if task.tridiagonal or not task.masked:
                waiting |= self.out.status[target] == Status.NOT_FINITE
            return len(own) - int(waiting.sum())

        workers = placement.workers if task.group_size > 1 else len(copies)
        for finished in run_in_chunks(work, rows, chunk, workers):
            self.progress.advance(finished)


def _rooms(counts: np.ndarray, most: int) -> np.ndarray:
    """For each row, the number of missing plots that its program has room for; or 0 if it has too many.

    Each size costs a compilation. So there is one for all rows, and in a large batch a smaller one for most of them.
    """
    sizes, allowed = np.array([2, 4, 6, 8, 10, 12, 14, *2 ** np.arange(4, 12)]), counts <= most
    rooms = np.where(allowed, sizes[np.searchsorted(sizes, counts[allowed].max(initial=0))], 0)
    if allowed.sum() >= WORTH_COMPILING:
        usual = sizes[np.searchsorted(sizes, np.quantile(counts[allowed], 0.9))]
        rooms[allowed & (counts <= usual)] = usual
    return rooms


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
