"""Driving the search over swaps: its effort, its temperatures, and exact recomputation between its rounds."""

import math
from dataclasses import dataclass

import numpy as np

from jaxblock.core.linalg.arrays import divided_up
from jaxblock.errors import JaxblockError
from jaxblock.layouts import swaps
from jaxblock.layouts.criterion import LayoutCriterion
from jaxblock.runtime.placement import place_on_host
from jaxblock.runtime.progress import Progress

ROUND = 500  # steps between recomputations, so that rounding cannot drift
SWAPS_SCORED = 3000  # about this many in one step
HOT, COLD = 0.2, 0.02  # temperatures, in units of what a good swap costs at a local optimum
RIDGE = 1e-3


def usual_steps(plots: int) -> int:
    """Effort is counted in steps, never in seconds, so that a seed gives one layout. A step costs plots²."""
    return int(max(min(60 * plots, 5000, 1.2e9 / plots**2), 2 * ROUND))


@dataclass
class Annealing:
    criterion: LayoutCriterion
    groups: np.ndarray  # plots with one number may be swapped; -1 for one that stays
    lines: np.ndarray  # zeros, unless the layout is latinised
    rng: np.random.Generator

    def __post_init__(self) -> None:
        kinds = self.criterion.kinds
        sizes = np.bincount(self.groups + 1)[1:]
        useful = [group for group in np.flatnonzero(sizes) if np.ptp(kinds[self.groups == group])]
        if not useful:
            raise JaxblockError("No two different treatments may change places. Widen ⟦within=⟧, or hold fewer plots.")
        self.sizes = sizes[useful]
        self.members = np.full((len(useful), self.sizes.max()), -1, np.int32)
        for row, group in zip(self.members, useful, strict=True):
            row[: sizes[group]] = np.flatnonzero(self.groups == group)
        self.most = divided_up(np.bincount(kinds, minlength=len(self.criterion.fixed)), self.lines.max() + 1)
        self.penalty = 0.0

    def excess_in_lines(self, kinds: np.ndarray) -> tuple[np.ndarray, int]:
        """The plots of each kind in each line, and how many are too many."""
        counts = np.zeros((len(self.most), self.lines.max() + 1), int)
        np.add.at(counts, (kinds, self.lines), 1)
        return counts, int(np.maximum(counts - self.most[:, None], 0).sum())

    def _state(self, kinds: np.ndarray, ridge: float = 0.0) -> tuple[swaps.Allocation, bool]:
        criterion = self.criterion
        errors, connected = criterion.errors(kinds, ridge)
        own = errors[criterion.treatments]
        centred = own - own.mean(0)
        spread = (criterion.incidence(kinds).T @ criterion.projector).T
        forms = []
        for matrix in (errors, centred.T @ centred):
            mixed = spread @ matrix
            forms.append(swaps.Forms(matrix, mixed, mixed @ spread.T))
        counts, surplus = self.excess_in_lines(kinds)
        trace = centred[:, criterion.treatments].trace()
        self.penalty = self.penalty or trace
        value = np.float64(trace + self.penalty * surplus)
        return swaps.Allocation(kinds, forms[0], forms[1], counts, value, kinds, value), connected

    def _rules(self) -> swaps.Rules:
        return swaps.Rules(self.criterion.projector, self.members, self.lines, self.most, np.float64(self.penalty))

    def _plots(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """A group for each step, and some of its plots."""
        groups = self.rng.choice(len(self.sizes), steps, p=self.sizes / self.sizes.sum())
        width = self.members.shape[1]
        order = (self.rng.random((steps, width)) + (self.members[groups] < 0)).argsort(1)
        return groups, np.take_along_axis(self.members[groups], order[:, : max(SWAPS_SCORED // width, 4)], 1)

    def _round(self, state: swaps.Allocation, temperatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with place_on_host().scope():
            found = swaps.anneal(
                self._rules(), state, *self._plots(len(temperatures)), temperatures, self.rng.random(len(temperatures))
            )
        return np.asarray(found[0]), np.asarray(found[1])

    def _connected(self, kinds: np.ndarray) -> swaps.Allocation:
        """With a ridge, each lost contrast has a huge variance, so the best swaps are those that recover one."""
        state, connected = self._state(kinds)
        for _ in range(0 if connected else 4):
            self.penalty = 0.0
            ridged = self._state(kinds, RIDGE)[0]
            kinds = self._round(ridged, np.full(ROUND, 1e-12 * ridged.value))[1]
            self.penalty = 0.0
            state, connected = self._state(kinds)
            if connected:
                break
        if not connected:
            raise JaxblockError(
                "Some treatments cannot be compared, and no swap that is allowed connects them. Widen ⟦within=⟧, hold "
                "fewer plots, make a blocking factor random, or add plots."
            )
        return state

    def _unit(self, state: swaps.Allocation) -> float:
        """What the swaps that a step is likely to make would cost: those just above the best."""
        with place_on_host().scope():
            groups, chosen = self._plots(8)
            changes = np.concatenate(
                [np.ravel(swaps.changes_of(self._rules(), state, *each)) for each in zip(groups, chosen, strict=True)]
            )
        changes = np.abs(changes[np.abs(changes) > 1e-10 * state.value])
        changes = changes[changes < self.penalty / 2]
        if not len(changes):
            return 1e-6 * float(state.value)
        return float(np.quantile(changes, 0.01))

    def best(self, steps: int, progress: bool | None) -> np.ndarray:
        """The kinds of the best layout that was found. It is the start, unless another is better."""
        state = self._connected(self.criterion.kinds.astype(np.int32))
        best = state
        rounds = math.ceil(steps / ROUND)
        unit = 1e-12 * state.value
        # The first round only descends, and shows what swaps cost near an optimum. The others cool.
        schedule = np.append(np.ones(ROUND), np.geomspace(HOT, COLD, max(rounds - 1, 0) * ROUND))
        with Progress(rounds * ROUND, "step", progress) as bar:
            for number, temperatures in enumerate(np.split(schedule, len(schedule) // ROUND)[:rounds]):
                kinds, candidate = self._round(state, unit * temperatures)
                if not np.array_equal(candidate, state.kinds):
                    checked, connected = self._state(candidate)
                    best = checked if connected and checked.value < best.value * (1 - 1e-10) else best
                state, connected = self._state(kinds)
                state = (state if connected else best)._replace(best_value=best.value)
                unit = unit if number else self._unit(best)
                bar.advance(ROUND)
        return np.asarray(best.kinds)
