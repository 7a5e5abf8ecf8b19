"""The smallest size, or multiple of the effect, that reaches a power."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxblock.studies.power.approximation import MANY_DF, NoncentralF

MOST_GROWTH = 4.0  # of a size, from one try to the next
MOST_GUESSES = 4  # in a search by simulation, which then halves its interval
NEAR_THE_LIMIT = 0.95  # of the noncentrality that no size can pass


class Guess(NamedTuple):
    size: int
    # If no size reaches the target: how much more power than this one's the weakest test approaches.
    further_power: float | None = None
    is_too_large: bool = False  # for a simulation. The size is then an extrapolation


@dataclass(frozen=True)
class PowerSearch:
    alpha: float
    target: float
    exponent: int  # the noncentrality grows as this power of a size, or of a multiple

    def shortfall(self, tests: list[NoncentralF]) -> float:
        """The factor by which the weakest test's noncentrality must grow."""
        return max(each.needed(self.alpha, self.target) / max(each.noncentrality, 1e-300) for each in tests)

    def guess(self, tests_at: Callable[[int], list[NoncentralF] | None], first: int, most: int) -> Guess:
        """By the noncentral F. A size that is too small to be analysed has no tests."""
        found: dict[int, list[NoncentralF] | None] = {}

        def shortfall_at(size: int) -> float:
            tests = found[size] = tests_at(size)
            if tests is None:
                return MOST_GROWTH
            shortfall = self.shortfall(tests)
            if shortfall > 1 and (limit := self._out_of_reach(found, size, most)) is not None:
                raise _OutOfReach(limit)
            return shortfall

        try:
            size = _smallest(shortfall_at, first, most, tolerance=0.03)
        except _OutOfReach as stop:
            return stop.args[0]
        return Guess(size or most, is_too_large=size is None)

    def _out_of_reach(self, found: dict[int, list[NoncentralF] | None], size: int, most: int) -> Guess | None:
        """The variance of an estimate is about a + b / size. Where other things than the size limit it, a is not 0."""
        smaller = max((each for each in found if 2 * each <= size and found[each]), default=0)
        for before, now in zip(found.get(smaller) or [], found[size] or [], strict=False):
            slope = (1 / before.noncentrality - 1 / now.noncentrality) / (1 / smaller - 1 / size)
            floor = 1 / now.noncentrality - slope / size
            df = now.df if now.df < 1.5 * before.df else MANY_DF
            wanted = 1 / now._replace(df=df).needed(self.alpha, self.target)
            if floor >= wanted and (floor * now.noncentrality >= NEAR_THE_LIMIT or MOST_GROWTH * size > most):
                return Guess(size, NoncentralF(now.order, df, 1 / floor).power(self.alpha) - now.power(self.alpha))
            if floor < wanted and slope / (wanted - floor) > 2 * most:
                return Guess(math.ceil(slope / (wanted - floor)), is_too_large=True)
        return None

    def _deviate(self, power: float) -> float:
        """For a z test, the effect in standard errors that has this power."""
        return float(special.ndtri(np.clip(power, self.alpha, 0.999)) - special.ndtri(self.alpha / 2))

    def by_simulation(self, power_at: Callable[[int], float], first: int, most: int) -> int | None:
        def shortfall_at(size: int) -> float:
            power = power_at(size)
            ratio = (self._deviate(self.target) / self._deviate(power)) ** (2 / self.exponent)
            return min(ratio, 1) if power >= self.target else max(ratio, 1 + 1e-9)

        return _smallest(shortfall_at, first, most, tolerance=0)

    def doubt(self, powers: dict[float, float], size: float, error: float) -> tuple[float, float]:
        """Where the curve would meet the target if it were two Monte Carlo errors higher, or lower."""
        usable = {each: power for each, power in powers.items() if self.alpha < power < 0.999}
        roots = np.array(list(usable)) ** (self.exponent / 2)
        own = size ** (self.exponent / 2)
        slope = self._deviate(powers[size]) / own
        if len(usable) > 1:
            fitted = np.polyfit(roots, [self._deviate(each) for each in usable.values()], 1)[0]
            slope = fitted if fitted > 0 else slope
        gaps = (self._deviate(self.target) - self._deviate(powers[size] + side * error) for side in (1.96, -1.96))
        lower, upper = (max(own + gap / slope, 0) ** (2 / self.exponent) for gap in gaps)
        return lower, upper


class _OutOfReach(Exception):
    """Carries a `Guess` out of the search."""


def _smallest(shortfall_at: Callable[[int], float], first: int, most: int, tolerance: float) -> int | None:
    """Of the whole numbers up to `most`, the least whose shortfall is at most 1, to within that share of itself.

    The shortfall is about the factor by which the number should grow, so it is the guess at the next.
    """
    below, above, size = 0, math.inf, min(first, most)
    for tries in range(10_000):
        shortfall = shortfall_at(size)
        below, above = (below, size) if shortfall <= 1 else (size, above)
        if above - below <= 1 or (above < math.inf and abs(shortfall - 1) < tolerance):
            return int(above)
        if below >= most:
            break
        guess = math.ceil(size * np.clip(shortfall, 1 / MOST_GROWTH, MOST_GROWTH))
        stride = 2 ** max(tries - 1, 0)  # where the curve is flat, the guesses would creep
        if above == math.inf:
            guess = max(guess, size + stride)
        elif below == 0:
            guess = min(guess, size - stride)
        elif tries >= MOST_GUESSES:
            guess = (below + int(above)) // 2
        size = int(np.clip(guess, below + 1, min(above - 1, most)))
    return None
