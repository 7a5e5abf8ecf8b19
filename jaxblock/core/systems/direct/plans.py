"""Sorting the plots into independent groups of one size, on the host."""

import math
from dataclasses import field
from typing import Annotated

import numpy as np

from jaxblock.core.linalg.arrays import STATIC, Array, PerPlot, pytree
from jaxblock.core.systems.direct.system import Direct
from jaxblock.core.systems.equations.plans.elimination import BYTES_PER_ELEMENT, INVERSE, PRODUCT, independent_groups
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan
from jaxblock.memory import require_memory
from jaxblock.runtime.sizes import next_multiple, standard_count

PER_ENTRY = 15  # rough nanoseconds for one entry of V and one parameter, in the units of `elimination`
MOST_CACHED = 512  # plots in a group. The entries of a larger one come from memory, and take three times as long
MOST_PACKED = 16  # smaller groups are joined up to this size, since each group costs calls of LAPACK


@pytree
class DirectPlan(PlotPlan):
    rows: Annotated[Array, "groups, plots"]  # the row of the table in each place, or -1
    places: PerPlot  # the place of each row, with the groups laid end to end; or -1
    for_one_fit: bool = field(default=False, metadata=STATIC)  # chosen since it is quick to compile, not to run

    @classmethod
    def of_all_rows(cls, count: int) -> "DirectPlan":
        return cls(np.arange(count)[None], np.arange(count))

    def name(self, model: MixedModel) -> str:
        return "general"

    def build(self, model: MixedModel, constants: Constants) -> Direct:
        singular = len(self.rows) == 1 and not model.covariance.residual.correlated and model.may_lack_pure_error
        return Direct.of(
            constants.least_squares, model.covariance, constants.log_gram, self.rows, self.places, singular
        )

    def can_profile(self, model: MixedModel) -> bool:
        return False  # so that the factor of the last evaluation is that of the estimates


def groups_of(model: MixedModel) -> np.ndarray:
    """Numbers for the smallest groups of plots that are independent, and -1 for a row that is left out."""
    from scipy.sparse import coo_array, csgraph

    present = np.flatnonzero(model.present)
    shared = [independent_groups(model)[present]]
    for term in model.covariance.terms:
        members = np.array([each.codes[present] for each in term.effect.memberships])
        # Related levels may all be linked. The numbers are not read, since they may be traced.
        shared += list(members if term.between is None else np.minimum(members, 0))
    # A graph in which each plot is linked to what it shares. The memberships of a term share their levels.
    counts = [1, *(len(term.effect.memberships) for term in model.covariance.terms)]
    sizes = [len(present), *(term.effect.levels for term in model.covariance.terms)]
    firsts = np.repeat(len(present) + np.cumsum(sizes) - sizes, counts)
    kinds, plots = np.nonzero(np.array(shared) >= 0)
    nodes = len(present) + sum(sizes)
    links = coo_array(
        (np.ones(len(plots), bool), (plots, firsts[kinds] + np.array(shared)[kinds, plots])), (nodes, nodes)
    )
    groups = np.full(len(model.present), -1)
    groups[present] = np.unique(csgraph.connected_components(links, directed=False)[1][: len(present)], False, True)[1]
    return groups


def _standard_length(plots: int, is_only_group: bool) -> int:
    """One fit is padded, so that a user's next trial finds its program compiled."""
    if is_only_group and plots <= 128:
        return 64 if plots <= 64 else 128
    return next_multiple(plots, 16 if plots > 32 else 4)


class Packing:
    """Groups laid into rows of one length, with the cost of an evaluation."""

    def __init__(self, model: MixedModel, for_one_fit: bool) -> None:
        self.model = model
        self.for_one_fit = for_one_fit
        self.groups = groups_of(model)
        self.sizes = np.bincount(self.groups[self.groups >= 0])
        largest = max(int(self.sizes.max()), min(MOST_PACKED, int(self.sizes.sum())))
        self.length = _standard_length(largest, is_only_group=len(self.sizes) == 1) if for_one_fit else largest
        self.columns = sum(effect.size for effect in model.fixed.effects)

    @property
    def cost(self) -> float:
        size = float(self.length)
        columns = self.columns
        parameters = len(self.model.covariance.parameters)
        # At worst each row is half empty.
        count = min(len(self.sizes), math.ceil(2 * self.sizes.sum() / size))
        per_entry = PER_ENTRY * (3 if size > MOST_CACHED else 1)
        entries = per_entry * (4 + parameters) * size**2
        of_one = entries + INVERSE * size**3 + PRODUCT * size * columns * (size + columns)
        return count * of_one + INVERSE * columns**3

    def plan(self) -> DirectPlan:
        # Each group goes after the one before it, or begins a new row if it would not fit there.
        starts = np.zeros(len(self.sizes), np.int64)
        end = 0
        for group, size in enumerate(self.sizes.tolist()):
            starts[group] = end if end % self.length + size <= self.length else next_multiple(end, self.length)
            end = int(starts[group]) + size
        count = math.ceil(end / self.length)
        count = standard_count(count) if self.for_one_fit and count > 4 else count
        require_memory(
            BYTES_PER_ELEMENT * (2.0 * count * self.length * (self.length + self.columns) + self.columns**2),
            f"Correlated residuals in fields of up to {self.length:,} plots",
            'Make fields independent, as in ⟦residual="by(site):ar1(col):ar1(row)"⟧, or use random rows and columns.',
        )
        order = np.argsort(self.groups, kind="stable")[(self.groups < 0).sum() :]
        shifts = starts - (np.cumsum(self.sizes) - self.sizes)
        places = np.full(len(self.groups), -1, np.int32)
        rows = np.full(count * self.length, -1, np.int32)
        places[order] = np.arange(len(order)) + shifts[self.groups[order]]
        rows[places[order]] = order
        return DirectPlan(rows.reshape(count, self.length), places, self.for_one_fit)
