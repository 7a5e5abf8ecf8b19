"""Taking the rows of a batch through the engine, by their routes and in rounds."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import numpy as np

from jaxblock.batches.engine import Engine, Step, rows_in_memory
from jaxblock.batches.processes import Processes
from jaxblock.batches.responses import Responses, Rows, as_index
from jaxblock.batches.routes import WORTH_COMPILING, Route, padded_functions, routes, sharing_a_program
from jaxblock.batches.stages import Fitted, Fitting, PerRow, Shared
from jaxblock.core.inference.tables import LinearFunctions, Requests
from jaxblock.core.linalg.arrays import namespace
from jaxblock.core.solvers.objectives.problem import Options
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.padding import Sizes
from jaxblock.runtime import chunk_sizes
from jaxblock.runtime.effort import for_batch
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.runtime.sizes import next_power
from jaxblock.status import Status

# Nearly all fits need fewer steps. The others are fitted again among themselves, so that they hold no chunk back.
FIRST_LIMIT, FIRST_GENERALISED_LIMIT = 8, 12
GROUPS_IN_A_CALL = 16  # on a CPU; fewer would leave the threads waiting for Python
WORTH_SPLITTING = 2**14  # plots for each device


class RequestSource(Protocol):
    """The tables that the rows of a run are to have."""

    @property
    def requests(self) -> Requests:
        """Of a row that has all plots of a shared design."""

    def functions(self, rows: np.ndarray) -> LinearFunctions:
        """With a leading axis of these rows, which have missing plots or designs of their own."""

    def corrected(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Given the ranks of these rows' fixed effects, those that now have other functions."""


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
    room: Sizes | None = None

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
        if self.source is None or not self.source.requests.blups:  # predictions are for the design's own levels
            route = sharing_a_program(route, self.room, bool(self.source and self.source.requests.functions.means))
        engine = self._engine(route)
        quick = options.solver.name in ("auto", "newton") and not options.negative and engine.group_size > 1
        # The second round fills a whole call, which is little only beside several others.
        is_long = len(rows) > engine.most_rows * (1 if self.placement.on_cpu else 3)
        first_limit = FIRST_LIMIT if route.model.family is None else FIRST_GENERALISED_LIMIT
        limit = min(first_limit, self.limit) if quick and is_long else self.limit
        self._fit(engine, route, rows, limit)
        if limit < self.limit:
            self._fit(engine, route, _among(rows, self.out.cut_short), self.limit)
        if route.masked and self.source is not None and self.out.tables is not None:
            fitted = _among(rows, self.out.status < Status.EXACT_FIT)
            again = self.source.corrected(fitted, self.out.tables.rank[fitted])
            replace(self, progress=Progress(None, "", show=False))._fit(engine, route, again, self.limit)

    def _step(self, route: Route, limit: int) -> Step:
        model = route.model
        profiled = self.options.profiled and model.plan.can_profile(model)
        if route.tridiagonal and route.masked:  # a row that suits this form has pure error, so σ² can be profiled out
            profiled = self.options.solver.is_automatic
        options = replace(self.options, profiled=profiled, unrolled=len(route.rows) >= WORTH_COMPILING)
        stage = Fitting(options, route.masked, self.out.coef is not None, route.tridiagonal, route.most_missing)
        requests = None if self.source is None else self.source.requests
        if requests is not None:
            requests = replace(requests, functions=padded_functions(requests.functions, self.model, model))
        common = model if model.present.ndim == 1 else None
        return Step(stage, Shared(common, self.start, np.int32(limit), requests, route.complete))

    def _engine(self, route: Route) -> Engine:
        placement, count = self.placement, len(route.rows)
        devices = placement.devices[: max(min(count, count * self.responses.shape[1] // WORTH_SPLITTING), 1)]
        on_each = math.ceil(count / len(devices))
        if placement.on_cpu:
            # Small batches are padded to a power of eight. That costs milliseconds, and another program a second.
            group_size = chunk_sizes.cached_rows(self._elements(route))
            group_size = group_size if self.chunk_size else min(group_size, next_power(on_each, base=8))
            capacity = GROUPS_IN_A_CALL if group_size > 1 and on_each >= 2 * GROUPS_IN_A_CALL * group_size else 1
        else:
            with placement.scope():
                row = self._per_row(route, route.rows[:1], devices[0])
            most = rows_in_memory([self._step(route, self.limit)], row, placement, route.model.family is not None)
            group_size, capacity = chunk_sizes.accelerator_rows(placement, most, count, len(devices)), 1
        if self.chunk_size is not None:
            group_size = min(group_size, self.chunk_size)
            capacity = min(self.chunk_size // group_size, math.ceil(on_each / group_size))
        # A fit that is too large to be mapped uses the cores itself.
        processes = Processes.of(placement, devices, most_threads=math.inf if group_size > 1 else 1)
        return Engine(placement, processes, group_size, capacity, for_batch(count, group_size))

    def _elements(self, route: Route) -> int:
        """Roughly those that one fit reads at every step, and that should stay in a processor's cache."""
        model = route.model
        elements = model.present.shape[-1] + model.plan.fit_size(model)
        if model.family is not None or self.out.coef is not None or self.source is not None:
            elements += model.fixed.order.shape[-1] ** 2 * (1 if self.source is None else 4)
        if route.complete is not None:
            elements += route.most_missing * (route.most_missing + len(route.complete.spanned))
        return elements

    def _per_row(self, route: Route, rows: Rows, sharding: Any) -> PerRow:
        model, functions = route.model, None
        models = None if model.present.ndim == 1 else jax.tree.map(lambda leaf: leaf[as_index(rows)], model)
        needs_origin = self.placement.dtype == np.float32 and model.family is None
        present = np.asarray(self.model.present if models is None else models.present) if needs_origin else None
        if route.masked and self.source is not None:
            with jax.enable_x64():  # the host works in float64
                functions = padded_functions(self.source.functions(np.asarray(rows)), self.model, model)
        y, origin = self.responses.load(rows, present, self.placement.dtype, sharding)
        weights = self.responses.weights
        weights = None if weights is None else weights[as_index(rows)].astype(self.placement.dtype)
        if padding := model.present.shape[-1] - y.shape[1]:
            y = namespace(y).pad(y, ((0, 0), (0, padding)))
            weights = None if weights is None else np.pad(weights, ((0, 0), (0, padding)), constant_values=1)
        return PerRow(models, y, origin, functions, weights)

    def _fit(self, engine: Engine, route: Route, rows: Rows, limit: int) -> None:
        def store(own: Rows, fitted: Fitted) -> int:
            """Returns how many of the rows need no further round."""
            target = as_index(own)
            for whole, part in zip(jax.tree.leaves(self.out), jax.tree.leaves(fitted), strict=True):
                whole[target] = part[(slice(len(own)), *map(slice, whole.shape[1:]))]  # less any padding
            waiting = self.out.cut_short[target] & (limit < self.limit)
            if route.may_refuse:
                waiting |= self.out.status[target] == Status.NOT_FINITE
            return len(own) - int(waiting.sum())

        load = functools.partial(self._per_row, route)
        for finished in engine.results([self._step(route, limit)], rows, load, store):
            self.progress.advance(finished)


def _among(rows: Rows, flags: np.ndarray) -> np.ndarray:
    """Those of the rows that are flagged, given flags for the whole batch."""
    if isinstance(rows, range):
        return rows.start + np.flatnonzero(flags[as_index(rows)])
    return rows[flags[rows]]
