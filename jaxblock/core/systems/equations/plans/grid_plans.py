"""Placing the plots in rectangular fields, on the host."""

import math

import numpy as np

from jaxblock.core.covariance.residuals import ResidualModel
from jaxblock.core.systems.equations.fields import Fields
from jaxblock.core.systems.equations.grid import GridPlan
from jaxblock.core.systems.equations.plans.elimination import BYTES_PER_ELEMENT, INVERSE, PRODUCT
from jaxblock.core.systems.model import MixedModel
from jaxblock.memory import memory_limit, require_memory

PER_CELL = 20  # rough nanoseconds for one cell and one column, in the units of `elimination`


def grid(model: MixedModel) -> tuple[GridPlan | None, float]:
    """The plan and its cost, if the residuals are separable on a grid with at most one plot in a cell."""
    residual = model.covariance.residual
    effects = model.fixed.effects + model.covariance.effects
    separable = all(factor.has_precision for each in residual.models for factor in each.structure.factors)
    if not (residual.correlated and separable):
        return None, math.inf
    fields = []
    cells = np.full(len(model.present), -1, np.int32)
    count = 0
    inside = 0
    rotations = 0.0
    for part in residual.models:
        placed = _placed(part, np.asarray(model.present))
        if placed is None:
            return None, math.inf
        fields.append(placed)
        plots = placed.plots.ravel()
        cells[plots[plots < len(cells)]] = count + np.flatnonzero(plots < len(cells))
        count += len(plots)
        inside += int(_cells_of_each(placed).sum())
        rotations += part.nugget * len(placed.plots) * sum(length**3 for length in placed.plots.shape[1:])
    holes = inside - int(model.present.sum())
    columns = sum(effect.size for effect in effects) + holes
    cost = 2 * INVERSE * columns**3 + PER_CELL * count * columns + 10 * PRODUCT * rotations
    return GridPlan((True,) * len(effects), tuple(fields), cells, holes), cost


def _cells_of_each(fields: Fields) -> np.ndarray:
    """Without their padding."""
    lengths = [np.sum(used, 1) for used in fields.used]
    return math.prod(lengths, start=np.ones(len(fields.plots)))


def checked_grid(model: MixedModel, plan: GridPlan) -> GridPlan:
    columns = sum(effect.size for effect in model.fixed.effects + model.covariance.effects)
    parts = zip(plan.fields, model.covariance.residual.models, strict=True)
    vectors = 0  # the entries of the eigenvectors that a nugget needs
    for fields, part in parts:
        vectors += part.nugget * sum(len(used) * used.shape[1] ** 2 for used in fields.used)
    require_memory(
        BYTES_PER_ELEMENT * float((columns + plan.holes) ** 2 + vectors),
        f"Correlated residuals with {columns:,} effects and {plan.holes:,} holes in the fields",
        "Analyse the sites one at a time, or drop a term with many levels.",
    )
    return plan


def _placed(part: ResidualModel, present: np.ndarray) -> Fields | None:
    rows = np.flatnonzero(present & (part.section_of(np.arange(len(present))) >= 0))
    _, firsts, blocks = np.unique(0 * rows if part.blocks is None else part.blocks[rows], True, True)
    index, used = [blocks], []
    for positions in map(np.asarray, part.positions):
        # The process is stationary, so each field may begin at its own first position.
        least = np.full(len(firsts), positions.max())
        most = np.zeros(len(firsts), int)
        np.minimum.at(least, blocks, positions[rows])
        np.maximum.at(most, blocks, positions[rows])
        index.append(positions[rows] - least[blocks])
        used.append(np.arange((most - least).max() + 1) <= (most - least)[:, None])
    shape = (len(firsts), *(each.shape[1] for each in used))
    if 100 * math.prod(shape) > memory_limit():
        return None
    plots = np.full(shape, len(present), np.int32)
    plots[tuple(index)] = rows
    if (plots < len(present)).sum() < len(rows):
        return None
    return Fields(plots, tuple(used), np.asarray(part.section_of(rows[firsts])))
