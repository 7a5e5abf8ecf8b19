"""The functions that each row of a batch estimates and tests, found once for all rows that share them.

They depend on a row only through the cells of its fixed terms that have plots, the means of its covariates, and the
rank of its fixed effects. The first two are known before the fit. The rank is not, so a row whose fit shows another
rank than was expected, as when its missing plots disconnect the design, is fitted again with functions of its own.
"""

import functools
import operator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxblock.analysis.batch.labelled_design import Headings, LabelledDesign
from jaxblock.analysis.batch.wanted import RequestedTerms
from jaxblock.analysis.fixed.separation import infinite_limits
from jaxblock.batches.responses import Responses, Rows, as_index, filled
from jaxblock.core.inference.tables import LinearFunctions, Requests
from jaxblock.core.likelihood.separation import Separation, separation_of
from jaxblock.core.linalg.arrays import Matrix, PerPlot
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.unindexed import Unindexed
from jaxblock.model.design import Design, model_of
from jaxblock.model.labels import Codes
from jaxblock.runtime.chunk_sizes import cached_rows
from jaxblock.runtime.compilation import compiled_briefly
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.sizes import next_power

REMEMBERED_ELEMENTS = 4e6  # of the functions of recent patterns of missing plots


class _Alike(NamedTuple):
    """For designs from codes, whose fixed effects are factors without interactions."""

    firsts: np.ndarray  # for each design, the first that has plots in the same levels
    is_copy: np.ndarray  # whether each of its plots has the same levels as in that one
    full_ranks: np.ndarray  # its rank, if its factors are connected
    orders: dict[str, int]  # the most degrees of freedom of each factor


class RowRequests:
    """For one design with many rows, or for a batch of designs with a row each."""

    requests: Requests  # with the functions of the first design, on all of its plots

    def __init__(self, design: Design, responses: Responses, wanted: RequestedTerms, placement: Placement) -> None:
        self.design, self.responses = design, responses
        self._labelled = functools.lru_cache(16)(lambda index: LabelledDesign(design, index, wanted))
        family = model_of(design).family
        can_separate = family is not None and family.is_discrete
        self._separation = _separation(design, responses, placement) if can_separate else None
        self._is_shared = model_of(design).present.ndim == 1
        self._cells = self._labelled(0).cells() if self._is_shared else None
        count = responses.shape[0]
        self._is_alone = np.zeros(count, bool)  # these rows share their functions with no other
        self._ranks = np.zeros(count, np.int32)  # that each row's functions assume
        # The design whose labels serve each row.
        self._sources = np.zeros(count, int) if self._is_shared else np.arange(count)
        self._alike: _Alike | None = None
        if not self._is_shared and isinstance(design._labelled, Codes) and not design._labelled.covariates:
            self._alike = _alike_in_levels(design._labelled, model_of(design).present & ~self._left_out(range(count)))
            self._sources = self._alike.firsts.copy()

    def _left_out(self, rows: Rows) -> np.ndarray:
        missing = self.responses.missing(rows)
        return missing if self._separation is None else missing | self._separation.certain[as_index(rows)]

    def fill_infinite_means(self, means: list[np.ndarray]) -> None:
        """Those of separated levels, which the program has left NaN."""
        if self._separation is None or not means:
            return
        rows = np.flatnonzero(self._separation.direction.any(1))
        by_design = [(0, rows)] if self._is_shared else [(row, np.array([row])) for row in rows.tolist()]
        for index, own in by_design:
            labelled = self._labelled(int(index))
            functions = self._remembered(int(index), labelled.present.tobytes())[0]
            directions = self._separation.direction[own, : len(labelled.present)].T.astype(float)
            for table, weights, offsets in zip(means, functions.means, functions.offsets, strict=True):
                limits = infinite_limits(labelled.least_squares(), weights[0], directions).T + 0 * offsets
                table[own] = np.where(np.isnan(table[own]), limits, table[own])

    def headings(self, strict: bool) -> list[Headings]:
        sources = np.union1d(self._sources, [0]).tolist()
        found = [self._labelled(index).headings(strict and not index) for index in sources]
        # A design that is not connected tests less than another with the same levels.
        return found if self._alike is None else [*found, found[0]._replace(tests=self._alike.orders)]

    def prepare(self, headings: Headings, requests: Requests) -> None:
        """With the headings of the whole batch. The `requests` lack only their functions."""
        self._headings, first = headings, self._labelled(0)
        functions = jax.tree.map(lambda each: each[0], first.functions(headings, first.present)[0])
        self.requests = replace(requests, functions=functions)
        size = sum(each.size for each in jax.tree.leaves(functions))
        self._remembered = functools.lru_cache(1 + int(REMEMBERED_ELEMENTS // (size + len(first.present))))(self._found)

    def _found(self, source: int, plots: bytes) -> tuple[LinearFunctions, int]:
        return self._labelled(source).functions(self._headings, np.frombuffer(plots, bool))

    def _defining_plots(self, rows: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """For each row, the plots on which its functions are defined."""
        if self._cells is None:
            return model_of(self.design).present[sources] & ~self._left_out(sources)
        own = model_of(self.design).present & ~self._left_out(rows)
        is_lost = own.astype(np.float32) @ self._cells == 0
        in_kept_cells = model_of(self.design).present & (is_lost.astype(np.float32) @ self._cells.T == 0)
        return np.where(self._is_alone[rows, None], own, in_kept_cells)

    def functions(self, rows: np.ndarray) -> LinearFunctions:
        """With a leading axis of these rows."""
        result = jax.tree.map(lambda each: np.empty((len(rows), *each.shape)), self.requests.functions)
        if not jax.tree.leaves(result):
            return result
        sources = self._sources[rows]
        plots = self._defining_plots(rows, sources)
        groups: dict[tuple[int, bytes], list[int]] = {}
        for position, (source, flags) in enumerate(zip(sources.tolist(), plots, strict=True)):
            groups.setdefault((source, flags.tobytes()), []).append(position)
        for (source, flags), members in groups.items():
            found, self._ranks[rows[members]] = self._of_group(source, np.frombuffer(flags, bool), rows[members])
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
                whole[members] = part
        return result

    def _of_group(self, source: int, plots: np.ndarray, rows: np.ndarray) -> tuple[LinearFunctions, int]:
        labelled = self._labelled(source)
        # A row without plots has no fit, so any functions serve.
        plots = plots[: len(labelled.present)] if plots.any() else labelled.present
        if self._is_shared and labelled.has_covariates:
            return labelled.functions(self._headings, plots, plots & ~self._left_out(rows))
        return self._remembered(source, plots.tobytes())

    def corrected(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Those of these fitted rows whose functions did not suit their rank. From now on they have their own."""
        if not jax.tree.leaves(self.requests.functions):
            return rows[:0]
        differs = ranks != self._ranks[rows]
        if self._alike is not None:  # two designs of the same deficient rank may estimate different things
            differs |= (ranks != self._alike.full_ranks[rows]) & ~self._alike.is_copy[rows]
        rows = rows[differs]
        self._is_alone[rows] = True
        self._sources[rows] = 0 if self._is_shared else rows
        return rows


def _separation(design: Design, responses: Responses, placement: Placement) -> Separation:
    """Of each row, as the batch's program will find it."""
    count = responses.shape[0]
    size = min(next_power(count, base=8), cached_rows(responses.shape[1] + model_of(design).fixed.order.shape[-1] ** 2))
    model = replace(model_of(design), plan=Unindexed(), cache=None)
    found = Separation(np.empty(responses.shape, bool), np.empty(responses.shape, placement.dtype))
    for start in range(0, count, size):
        rows = range(start, min(start + size, count))
        whole = filled(rows, size)
        own = model if model.present.ndim == 1 else jax.tree.map(operator.itemgetter(as_index(whole)), model)
        with placement.scope():
            y = responses.load(whole, None, placement.dtype, placement.devices[0])[0]
            weights = None if responses.weights is None else responses.weights[as_index(whole)].astype(y.dtype)
            certain, direction = _separation_of_rows(own, y, weights)
        found.certain[as_index(rows)] = np.asarray(certain)[: len(rows)]
        found.direction[as_index(rows)] = np.asarray(direction)[: len(rows)]
    return found


@compiled_briefly
def _separation_of_rows(model: MixedModel, responses: Matrix, weights: Matrix | None) -> tuple[Matrix, Matrix]:
    def of_row(model: MixedModel, y: PerPlot, weights: PerPlot | None) -> tuple[PerPlot, PerPlot]:
        return separation_of(model.with_weights(weights), y)[:2]

    return jax.vmap(of_row, (None if model.present.ndim == 1 else 0, 0, 0))(model, responses, weights)


def _alike_in_levels(codes: Codes, plots: np.ndarray) -> _Alike:
    designs = np.nonzero(plots)[0]
    flags = {}
    for name, factor in codes.fixed.items():
        levels = np.broadcast_to(factor, plots.shape)[plots]
        flags[name] = np.zeros((len(plots), levels.max(initial=0) + 1), bool)
        flags[name][designs, levels] = True
    has_level = np.concatenate([np.ones((len(plots), 1), bool), *flags.values()], 1)
    _, firsts, groups = np.unique(np.packbits(has_level, 1), axis=0, return_index=True, return_inverse=True)
    firsts = firsts[groups.ravel()]
    varying = [np.asarray(each) for each in (plots, *codes.fixed.values()) if np.ndim(each) > 1]
    is_copy = np.all([(each == each[firsts]).all(1) for each in varying], 0)
    most_levels = {name: each.sum(1).max() for name, each in flags.items()}
    orders = {name: int(most) - 1 for name, most in most_levels.items()}
    return _Alike(firsts, is_copy, has_level.sum(1) - len(codes.fixed), orders)
