"""Simulated power: responses are drawn with and without the effect, and a batch tests them all."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxblock.analysis.batch.labelled_design import LabelledDesign
from jaxblock.analysis.batch.tables import with_tables
from jaxblock.analysis.resampling.refits import ELEMENTS_AT_ONCE, likelihood_ratios
from jaxblock.batches.batch import parts_of
from jaxblock.batches.draws import draws
from jaxblock.core.systems.padding import Sizes, can_be_padded, for_common_draws
from jaxblock.model.design import model_of
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.studies.power.trial import SizedTrial

RUN = 256  # replicates whose missing plots come from one stream


class Rates(NamedTuple):
    """Of one test."""

    power: float
    mc_error: float
    false_positive: float
    failed: int  # of the trials with the effect


@dataclass(frozen=True)
class Simulation:
    statistic: str
    alpha: float
    missing: float
    replicates: int
    seed: int
    placement: Placement
    options: dict[str, Any]  # of the batch
    progress: Progress

    def rates(self, trial: SizedTrial, room: SizedTrial, expected: np.ndarray) -> dict[str, Rates]:
        """The `room` is the trial itself, or a larger one whose program serves it too."""
        tests, count = list(trial.hypotheses), self.replicates
        # The test of one term of a linear model is the same whatever the effects of the others.
        removed = [tests] if trial.specification.model.family is None else [[name] for name in tests]
        nulls = [expected - trial.effect(names, expected) for names in removed]
        found = self._p_values(trial, room, [expected, *nulls], range(count))
        if (
            self.statistic == "bootstrap"
        ):  # further draws, so that the false positives are a check on its critical value
            references = self._p_values(trial, room, nulls, range(count, 2 * count))
        rates = {}
        for index, name in enumerate(tests):
            own = index if len(nulls) > 1 else 0
            levels = np.full(3, self.alpha)
            if self.statistic == "bootstrap":
                levels = _critical_p_values(references[name][own], self.alpha)
            rates[name] = _rates(found[name][0], found[name][1 + own], levels)
        return rates

    def _p_values(
        self, trial: SizedTrial, room: SizedTrial, means: list[np.ndarray], numbers: range
    ) -> dict[str, np.ndarray]:
        """By test, (means, replicates); NaN where the fit or its test failed."""
        model = for_common_draws(model_of(trial.design))
        plots = len(trial.book)
        # A family fits each row's own plots anyway, so the larger trial serves it better than standard sizes would.
        can_pad = can_be_padded(model_of(room.design)) and model.family is None
        analysed = trial if can_pad else room
        largest = room.design if self.statistic == "wald" else room.constrained_designs[None]
        options = self.options | {"room": Sizes.standard(model_of(largest)) if can_pad else None, "progress": False}
        test = functools.partial(self._wald if self.statistic == "wald" else self._by_ratio, analysed, options)
        size = RUN * max(ELEMENTS_AT_ONCE // (RUN * len(means) * len(model.present)), 1)
        parts = []
        for own in (numbers[start : start + size] for start in range(0, len(numbers), size)):
            # In a larger design, the plots that this trial lacks are missing.
            Y = np.full((len(means), len(own), len(analysed.book)), np.nan)
            for responses, mean in zip(Y, means, strict=True):
                padded = np.pad(mean, (0, (len(model.present) - plots) * model.predictors.rows))
                drawn = draws(model, trial.params, padded, self.seed, own, self.placement)[:, :plots]
                responses[:, :plots] = np.where(self._is_lost(own, plots), np.nan, drawn)
            parts.append({name: each.reshape(len(means), -1) for name, each in test(np.concatenate(Y)).items()})
            self.progress.advance(len(means) * len(own), f"{plots:,} plots")
        return {name: np.concatenate([each[name] for each in parts], 1) for name in trial.hypotheses}

    def _is_lost(self, numbers: range, plots: int) -> np.ndarray | bool:
        if not self.missing:
            return False
        # Plot by plot, so that a larger trial loses the plots that a smaller one does.
        runs = [np.random.default_rng([self.seed, first]).random((plots, RUN)).T for first in numbers[::RUN]]
        return np.concatenate(runs)[: len(numbers)] < self.missing

    def _wald(self, trial: SizedTrial, options: dict[str, Any], Y: np.ndarray) -> dict[str, np.ndarray]:
        batch = with_tables(parts_of(trial.design, Y), trial.wanted, "link", options)
        return {name: np.where(batch.converged, each.p_value, np.nan) for name, each in batch.anova.items()}

    def _by_ratio(self, trial: SizedTrial, options: dict[str, Any], Y: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for name in trial.hypotheses:
            designs = [trial.constrained_designs[each] for each in (None, name)]
            found[name] = special.chdtrc(_orders(trial, name, Y), likelihood_ratios(designs, Y, options))
        return found


def _orders(trial: SizedTrial, name: str, Y: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a test, in each row. One that has lost a whole cell may test less."""
    orders = np.full(len(Y), float(len(trial.hypotheses[name])))
    cells = LabelledDesign(trial.design, 0, trial.wanted).cells()
    for row in np.flatnonzero((~np.isnan(Y) @ cells == 0).any(1)):
        models = (model_of(trial.constrained_designs[each]).keeping(~np.isnan(Y[row])) for each in (None, name))
        larger, smaller = (each.least_squares().active.sum() for each in models)
        orders[row] = larger - smaller or np.nan
    return orders


def _critical_p_values(null: np.ndarray, alpha: float) -> np.ndarray:
    """The p-value by χ² that has this size, between those a Monte Carlo error below and above it."""
    fitted = null[~np.isnan(null)]
    error = np.sqrt(alpha * (1 - alpha) / max(len(fitted), 1))
    return np.quantile(fitted, np.clip(alpha + error * np.array([-1, 0, 1]), 0, 1)) if len(fitted) else np.zeros(3)


def _rates(p_values: np.ndarray, null: np.ndarray, levels: np.ndarray) -> Rates:
    def rejected(values: np.ndarray, level: float) -> float:
        fitted = values[~np.isnan(values)]
        return float((fitted < level).mean()) if len(fitted) else np.nan

    failed = int(np.isnan(p_values).sum())
    lower, power, upper = (rejected(p_values, level) for level in levels)
    variance = power * (1 - power) / max(len(p_values) - failed, 1) + ((upper - lower) / 2) ** 2
    return Rates(power, float(np.sqrt(variance)), rejected(null, levels[1]), failed)
