"""Which program fits each row of a batch. That is decided from the design and the missing plots, before any fit.

| rows | route |
|---|---|
| complete, of one design | the design's system, which the host has prepared |
| with a few missing plots, for variances alone | a correction to that system |
| of many designs with one term, for variances alone | the tridiagonal form of each |
| any other, those with weights of their own, and all of a generalised model | the row's own system |
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxblock.batches.responses import Responses, Rows
from jaxblock.core.inference.tables import LinearFunctions
from jaxblock.core.linalg.arrays import Array, pad_to
from jaxblock.core.systems.choice import has_tridiagonal_form
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.padding import Sizes, can_be_padded, padded, with_columns_of
from jaxblock.core.systems.spectral.missing_plots import CompleteDesign
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.sizes import WORTH_A_PROGRAM, standard_levels

WORTH_COMPILING = 20_000  # rows that repay a larger program, or a second one
WORTH_A_SECOND_PROGRAM = 1000  # designs
FEW_FUNCTIONS = 4  # so few are far quicker to test than a standard count
WORK_OF_COMPILING = 1e8  # rows times the square of their plots, fitted as if each had missing plots


class Route(NamedTuple):
    rows: Rows
    model: MixedModel
    masked: bool = False  # NaN marks a missing plot, so each row has a design of its own
    complete: CompleteDesign | None = None  # if each row is a correction to it
    most_missing: int = 0  # the most plots that such a row may lack
    tridiagonal: bool = False

    @property
    def may_refuse(self) -> bool:
        """The quick forms subtract. A row in which that would lose digits goes on to the last route."""
        return self.tridiagonal or self.complete is not None


def routes(model: MixedModel, responses: Responses, only_variances: bool, placement: Placement) -> list[Route]:
    """`only_variances` are wanted, by plain REML, which is all that the quick forms offer."""
    rows = range(responses.shape[0])
    if model.family is not None:
        return [Route(rows, replace(model, cache=None), masked=True)]
    # JAX has the tridiagonal reduction for CPUs and GPUs alone, and only on a CPU is it known to gain.
    if model.present.ndim > 1:
        own = Route(rows, model, masked=True)
        suits = only_variances and placement.on_cpu and has_tridiagonal_form(model) and responses.weights is None
        if suits and len(rows) >= WORTH_A_SECOND_PROGRAM:
            return [own._replace(tridiagonal=True), own._replace(rows=np.zeros(0, int))]
        return [own]
    counts = responses.missing_counts(np.asarray(model.present), placement.threads_for(1))
    # Nothing that the host computed serves a row with its own system.
    own_model = replace(model, plan=model.plan.with_holes(int(counts.max(initial=0))), cache=None)
    if responses.weights is not None:
        return [Route(rows, own_model, masked=True)]
    if not counts.any():
        return [Route(rows, model)]
    # A few complete rows do not repay a program of their own.
    is_complete = (counts == 0) & ((counts == 0).sum() * responses.shape[1] ** 2 > WORK_OF_COMPILING)
    with jax.enable_x64():
        complete = CompleteDesign.of(model) if only_variances else None
    capacities = np.zeros_like(counts)
    if complete is not None:
        capacities[~is_complete] = _capacities(counts[~is_complete], complete.most_missing)
    own = Route(np.flatnonzero(~is_complete & (capacities == 0)), own_model, masked=True)
    corrections = [
        Route(
            np.flatnonzero(capacities == most_missing),
            model,
            complete=complete,
            most_missing=most_missing,
            tridiagonal=placement.on_cpu,
        )
        for most_missing in np.flatnonzero(np.bincount(capacities)).tolist()
        if most_missing
    ]
    return [Route(np.flatnonzero(is_complete), model), *corrections, own]


def sharing_a_program(route: Route, room: Sizes | None, has_means: bool) -> Route:
    """With its design at standard sizes, if that adds less work than compiling a program of its own would."""
    model = route.model
    if route.complete is not None or len(route.rows) >= WORTH_COMPILING or not can_be_padded(model):
        return route

    def work(sizes: Sizes) -> int:
        return len(route.rows) * (sizes.work(model) + has_means * sum(sizes.fixed) ** 3 // 4)

    standard = Sizes.standard(model)
    is_alike = jax.tree.structure(room) == jax.tree.structure(standard)
    for sizes in (jax.tree.map(max, standard, room), standard) if is_alike else (standard,):
        if work(sizes) - work(Sizes.of(model)) <= WORTH_A_PROGRAM:
            return route._replace(model=padded(model, sizes))
    return route


def padded_functions(functions: LinearFunctions, model: MixedModel, larger: MixedModel) -> LinearFunctions:
    """For the padded model, and at standard counts. They may have a leading axis of rows."""
    if larger.fixed is model.fixed:
        return functions

    def count_of(own: int) -> int:
        return own if own <= FEW_FUNCTIONS else standard_levels(own)

    def of_matrix(rows: Array) -> np.ndarray:
        moved = with_columns_of(rows, model.fixed.effects, larger.fixed.effects)
        return pad_to(moved, (*moved.shape[:-2], count_of(moved.shape[-2]), moved.shape[-1]))

    offsets = (pad_to(each, (*each.shape[:-1], count_of(each.shape[-1]))) for each in functions.offsets)
    return LinearFunctions(
        tuple(map(of_matrix, functions.means)), tuple(offsets), tuple(map(of_matrix, functions.tests))
    )


def _capacities(counts: np.ndarray, most: int) -> np.ndarray:
    """For each row, the number of missing plots that its program has room for; or 0 if it has too many.

    Each size costs a compilation. So there is one for all rows, and in a large batch a smaller one for most of them.
    """
    sizes = np.array([2, 4, 6, 8, 10, 12, 14, *2 ** np.arange(4, 12)])
    allowed = counts <= most
    capacities = np.where(allowed, sizes[np.searchsorted(sizes, counts[allowed].max(initial=0))], 0)
    if allowed.sum() >= WORTH_COMPILING:
        ninth_decile = np.searchsorted(np.bincount(counts[allowed]).cumsum(), 0.9 * allowed.sum())
        usual = sizes[np.searchsorted(sizes, ninth_decile)]
        capacities[allowed & (counts <= usual)] = usual
    return capacities
