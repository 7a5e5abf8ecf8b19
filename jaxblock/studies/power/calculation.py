"""One call of `power`: which sizes, or multiples of the effect, are simulated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.core.systems.padding import can_be_padded
from jaxblock.errors import JaxblockError, collecting, listing
from jaxblock.model.design import model_of
from jaxblock.studies.power.approximation import NoncentralF, distributions
from jaxblock.studies.power.assumptions import FAR_ON_A_LINK
from jaxblock.studies.power.planned_trials import PlannedTrials
from jaxblock.studies.power.search import PowerSearch
from jaxblock.studies.power.simulation import Rates, Simulation
from jaxblock.studies.power.trial import SizedTrial

MOST_PLOTS = 20_000  # that a search goes to, unless the first book is near that
SPARE_ROOM = 1.25  # a program is made for a size so much beyond the guess
ON_THE_CURVE = (0.5, 0.75, 1.25)  # times the answer


class Answer(NamedTuple):
    value: float | None = None  # the size or the multiple
    doubt: tuple[float, float] | None = None
    approached: float | None = None  # the power, if no size reaches the target
    needed: int | None = None  # about this size, if it is too large to simulate


@dataclass
class Calculation:
    trials: PlannedTrials
    simulation: Simulation
    found: dict[tuple[int, float], dict[str, Rates]] = field(default_factory=dict)  # by size and multiple
    _largest: int = 0  # size, for which there is a program

    def _shares_programs(self, size: int) -> bool:
        return self.trials.are_nested or can_be_padded(model_of(self.trials.at(size).design))

    def power(self, size: int, multiple: float = 1.0) -> float:
        """Of the weakest test. One that mostly fails has none."""
        if (size, multiple) not in self.found:
            with collecting():  # that a test is at a covariate's zero would be said for every batch
                trial = self.trials.at(size)
                self._largest = max(self._largest, size)
                room = self.trials.at(self._largest) if self._shares_programs(size) else trial
                self.found[size, multiple] = self.simulation.rates(trial, room, trial.with_multiple(multiple))
        rates = self.found[size, multiple].values()
        return min(each.power if 2 * each.failed < self.simulation.replicates else 0.0 for each in rates)

    def at_sizes(self, sizes: Sequence[int], target: float | None) -> Answer:
        reached = [size for size in sorted(sizes, reverse=True) if self.power(size) >= (target or 2)]
        return Answer(min(reached, default=None))

    def smallest_size(self, target: float) -> Answer:
        """Among the multiples of a step. The search counts in steps."""
        first, step = self.trials.first, self.trials.step
        search = PowerSearch(self.simulation.alpha, target, exponent=1)
        _refuse_no_effect(self.trials.at(first))
        most = max(MOST_PLOTS * first // len(self.trials.at(first).book), 4 * first) // step

        def tests_at(steps: int) -> list[NoncentralF] | None:
            if not self.trials.can_be_analysed(steps * step):
                return None
            return distributions(self.trials.at(steps * step))

        def power_at(steps: int) -> float:
            if steps * step > self._largest and self.trials.can_be_analysed(math.ceil(SPARE_ROOM * steps) * step):
                self._largest = math.ceil(SPARE_ROOM * steps) * step
            return self.power(steps * step) if self.trials.can_be_analysed(steps * step) else 0.0

        guess = search.guess(tests_at, math.ceil(first / step), most)
        if guess.is_too_large:
            self.power(first)
            return Answer(needed=guess.size * step)
        if guess.further_power is not None and (limit := self.power(guess.size * step) + guess.further_power) < target:
            self.power(first)
            return Answer(approached=limit)
        steps = search.by_simulation(power_at, guess.size, most)
        if steps is None:
            return Answer(approached=self.power(most * step))
        if self._shares_programs(steps * step):
            for share in ON_THE_CURVE:
                power_at(min(max(round(share * steps), 1), self._largest // step))
        size = steps * step
        powers = {float(own): self.power(own) for own, _ in self.found}
        lower, upper = (step * math.ceil(each / step) for each in search.doubt(powers, size, self._error(size, 1.0)))
        return Answer(size, (min(max(lower, step), size), max(upper, size)))

    def smallest_multiple(self, target: float) -> Answer:
        """To two digits, or three."""
        size = self.trials.first
        search, trial = PowerSearch(self.simulation.alpha, target, exponent=2), self.trials.at(size)
        _refuse_no_effect(trial)
        guess = math.sqrt(search.shortfall(distributions(trial)))
        digits = 1 - math.floor(math.log10(guess / 3))
        effect = np.abs(trial.effect(list(trial.hypotheses))).max()
        model = trial.specification.model
        has_units = model.family is None or model.family.link.has_units or model.predictors.curve is not None
        largest = 20 * guess if has_units else FAR_ON_A_LINK / 2 / effect

        def multiple_of(units: float) -> float:
            return round(units / 10**digits, digits)

        most = math.ceil(largest * 10**digits)
        units = search.by_simulation(lambda each: self.power(size, multiple_of(each)), round(guess * 10**digits), most)
        if units is None:
            return Answer(approached=max(self.power(*each) for each in self.found))
        for share in ON_THE_CURVE:
            self.power(size, multiple_of(min(round(share * units), most)))
        powers = {own: self.power(size, own) for _, own in self.found}
        lower, upper = search.doubt(powers, multiple_of(units), self._error(size, multiple_of(units)))
        limits = min(round(lower, digits), multiple_of(units)), max(round(upper, digits), multiple_of(units))
        return Answer(multiple_of(units), limits)

    def _error(self, size: int, multiple: float) -> float:
        return min(self.found[size, multiple].values()).mc_error

    def table(self) -> pd.DataFrame:
        rows = [
            {"size": size, "plots": len(self.trials.at(size).book), "multiple": multiple, "test": name, **own._asdict()}
            for (size, multiple), rates in sorted(self.found.items())
            for name, own in rates.items()
        ]
        return pd.DataFrame(rows)


def _refuse_no_effect(trial: SizedTrial) -> None:
    if lacking := [name for name in trial.hypotheses if trial.is_negligible(trial.effect([name]))]:
        raise JaxblockError(
            f"There is no effect of {listing(lacking)} to detect, so no search can reach ⟦target=⟧. Name the terms "
            "that matter in ⟦test=⟧, or change ⟦mean=⟧ or ⟦coefficients=⟧."
        )
