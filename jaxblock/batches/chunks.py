"""Feeding the rows of a batch to the kernel, chunk by chunk, from several threads."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxblock.batches.kernel import AXIS, BatchTask, Fitted, PerRow, Shared, fit_chunk
from jaxblock.batches.responses import Responses, Rows, as_index, filled
from jaxblock.batches.routes import WORTH_COMPILING, Route, routes, sharing_a_program
from jaxblock.core.inference.tables import LinearFunctions, Requests
from jaxblock.core.linalg.arrays import namespace
from jaxblock.core.solvers.objectives.problem import Options
from jaxblock.core.systems.model import MixedModel
from jaxblock.runtime import chunk_sizes
from jaxblock.runtime.effort import for_batch
from jaxblock.runtime.footprint import TRIAL_ROWS, bytes_per_row
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.runtime.runner import run_in_chunks
from jaxblock.runtime.sizes import next_power
from jaxblock.status import Status

# Nearly all fits need fewer steps. The others are fitted again among themselves, so that they hold no chunk back.
FIRST_LIMIT, FIRST_GENERALISED_LIMIT = 8, 12
GROUPS_IN_A_CALL = 16  # on a CPU; fewer would leave the threads waiting for Python
WORTH_SPLITTING = 2**14  # plots for each device


class RequestSource(Protocol):
    """The tables that the rows of a run are to have."""

    requests: Requests  # of a row that has all plots of a shared design

    def functions(self, rows: np.ndarray) -> LinearFunctions:
        """With a leading axis of these rows, which have missing plots or designs of their own."""

    def corrected(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Given the ranks of these rows' fixed effects, those that now have other functions."""


class Program(NamedTuple):
    task: BatchTask
    groups: int  # that each device fits in turn, in one call

    @property
    def devices(self) -> int:
        return 1 if self.task.mesh is None else self.task.mesh.size

    @property
    def rows(self) -> int:
        """In one call."""
        return self.task.group_size * self.groups * self.devices


@dataclass
class BatchRun:
    model: MixedModel
    responses: Responses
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
                refused = np.append(refused, _among(route.rows, self.out.status == Status.NOT_FINITE))
            else:
                self._fit_route(route._replace(rows=np.union1d(route.rows, refused)) if len(refused) else route)

    def _fit_route(self, route: Route) -> None:
        rows, options = route.rows, self.options
        if not len(rows):
            return
        if self.source is None and self.start is None:  # tables and starts are written in the design's own columns
            route = sharing_a_program(route)
        program = self._program(route)
        quick = options.solver.name in ("auto", "newton") and not options.negative and program.task.group_size > 1
        # The second round fills a whole call, which is little only beside several others.
        is_long = len(rows) > program.rows * (1 if self.placement.on_cpu else 3)
        first_limit = FIRST_LIMIT if route.model.family is None else FIRST_GENERALISED_LIMIT
        limit = min(first_limit, self.limit) if quick and is_long else self.limit
        program = self._fit(route, program, limit)
        if limit < self.limit:
            program = self._fit(route._replace(rows=_among(rows, self.out.cut_short)), program, self.limit)
        if route.masked and self.source is not None and self.out.tables is not None:
            fitted = _among(rows, self.out.status < Status.EXACT_FIT)
            again = route._replace(rows=self.source.corrected(fitted, self.out.tables.rank[fitted]))
            replace(self, progress=Progress(None, "", show=False))._fit(again, program, self.limit)

    def _program(self, route: Route) -> Program:
        model = route.model
        count = len(route.rows)
        devices = self.placement.devices
        profiled = self.options.profiled and model.plan.can_profile(model)
        if route.tridiagonal and route.masked:  # a row that suits this form has pure error, so σ² can be profiled out
            profiled = self.options.solver.is_automatic
        options = replace(self.options, profiled=profiled, unrolled=count >= WORTH_COMPILING)
        task = BatchTask(
            options, TRIAL_ROWS, route.masked, self.out.coef is not None, route.tridiagonal, route.most_missing
        )
        task = task._replace(tiled=self.placement.has_tiles)
        devices = devices[: max(min(count, count * self.responses.shape[1] // WORTH_SPLITTING), 1)]
        on_each = math.ceil(count / len(devices))
        if self.placement.on_cpu:
            # Small batches are padded to a power of eight. That costs milliseconds, and another program a second.
            group_size = chunk_sizes.cached_rows(self._elements(route))
            group_size = group_size if self.chunk_size else min(group_size, next_power(on_each, base=8))
            groups = GROUPS_IN_A_CALL if group_size > 1 and on_each >= 2 * GROUPS_IN_A_CALL * group_size else 1
        else:
            size = self._bytes_per_row(route, task)
            group_size = chunk_sizes.accelerator_rows(self.placement, size, count, len(devices))
            groups = 1
        if self.chunk_size is not None:
            group_size = min(group_size, self.chunk_size)
            groups = min(self.chunk_size // group_size, math.ceil(on_each / group_size))
        mesh = Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None
        return Program(task._replace(group_size=group_size, effort=for_batch(count, group_size), mesh=mesh), groups)

    def _elements(self, route: Route) -> int:
        """Roughly those that one fit reads at every step, and that should stay in a processor's cache."""
        model = route.model
        elements = model.present.shape[-1] + model.plan.fit_size(model)
        if model.family is not None or self.out.coef is not None or self.source is not None:
            elements += model.fixed.order.shape[-1] ** 2 * (1 if self.source is None else 4)
        if route.complete is not None:
            elements += route.most_missing * (route.most_missing + len(route.complete.spanned))
        return elements

    def _bytes_per_row(self, route: Route, task: BatchTask) -> float:
        def for_trial(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((TRIAL_ROWS, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))

        with self.placement.scope():
            one = self._per_row(route, route.rows[:1], self.placement.devices[0])
            traced = fit_chunk.traced(task, self._shared(route, self.limit), jax.tree.map(for_trial, one))
        return bytes_per_row(traced, self.placement.has_tiles, route.model.family is not None)

    def _shared(self, route: Route, limit: int) -> Shared:
        requests = None if self.source is None else self.source.requests
        model = route.model if route.model.present.ndim == 1 else None
        return Shared(model, self.start, np.int32(limit), requests, route.complete)

    def _per_row(self, route: Route, rows: Rows, sharding: Any) -> PerRow:
        model, functions = route.model, None
        models = None if model.present.ndim == 1 else jax.tree.map(lambda leaf: leaf[as_index(rows)], model)
        needs_origin = self.placement.dtype == np.float32 and model.family is None
        present = np.asarray(self.model.present if models is None else models.present) if needs_origin else None
        if route.masked and self.source is not None:
            with jax.enable_x64():  # the host works in float64
                functions = self.source.functions(np.asarray(rows))
        y, origin = self.responses.load(rows, present, self.placement.dtype, sharding)
        weights = self.responses.weights
        weights = None if weights is None else weights[as_index(rows)].astype(self.placement.dtype)
        if padding := model.present.shape[-1] - y.shape[1]:
            y = namespace(y).pad(y, ((0, 0), (0, padding)))
            weights = None if weights is None else np.pad(weights, ((0, 0), (0, padding)), constant_values=1)
        return PerRow(models, y, origin, functions, weights)

    def _fit(self, route: Route, program: Program, limit: int) -> Program:
        """Returns the program that it ended with, which is smaller if a device ran out of memory."""
        rows = route.rows
        while len(rows):
            try:
                for count, finished in self._calls(route._replace(rows=rows), program, limit):
                    rows = rows[count:]
                    self.progress.advance(finished)
            except jax.errors.JaxRuntimeError as error:
                group_size = chunk_sizes.halved(error, program.task.group_size)
                program = Program(program.task._replace(group_size=group_size), 1)
        return program

    def _calls(self, route: Route, program: Program, limit: int) -> Any:
        """For each call in order, its rows, and how many of them need no further round."""
        placement, mesh = self.placement, program.task.mesh
        copied = split = placement.devices[0]
        if mesh is not None:
            copied = NamedSharding(mesh, PartitionSpec())
            split = NamedSharding(mesh, PartitionSpec(AXIS))
        with placement.scope():
            shared = jax.device_put(self._shared(route, limit), copied)

        def work(_: int, own: Rows) -> tuple[int, int]:
            target = as_index(own)
            with placement.scope():
                per_row = self._per_row(route, filled(own, program.rows), split)
                fitted = fit_chunk(program.task, shared, per_row if mesh is None else jax.device_put(per_row, split))
            for whole, part in zip(jax.tree.leaves(self.out), jax.tree.leaves(fitted), strict=True):
                whole[target] = np.asarray(part)[(slice(len(own)), *map(slice, whole.shape[1:]))]  # less any padding
            waiting = self.out.cut_short[target] & (limit < self.limit)
            if route.may_refuse:
                waiting |= self.out.status[target] == Status.NOT_FINITE
            return len(own), len(own) - int(waiting.sum())

        workers = placement.threads_for(program.devices) if program.task.group_size > 1 else 1
        return run_in_chunks(work, route.rows, program.rows, workers)


def _among(rows: Rows, flags: np.ndarray) -> np.ndarray:
    """Those of the rows that are flagged, given flags for the whole batch."""
    if isinstance(rows, range):
        return rows.start + np.flatnonzero(flags[as_index(rows)])
    return rows[flags[rows]]
