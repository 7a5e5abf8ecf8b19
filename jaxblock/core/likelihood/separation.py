"""Separation: a direction of the fixed effects in which the likelihood of a generalised model rises for ever.

A count of zero is likeliest at η = -∞, and so is an "end" of its range. A direction d = Xβ separates if it moves
some responses towards their ends, none away from them, and leaves all others where they are (Albert and Anderson,
1984). Those that it moves are predicted with certainty, and say nothing of any finite effect.
"""

from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from jaxblock.core.families.ordinal import LEAST_GAP, Ordinal
from jaxblock.core.linalg.arrays import Array, Flag, PerPlot, Scalar, Vector, namespace, positive_or_one, segment_sum
from jaxblock.core.linalg.effects import Effect, times
from jaxblock.core.linalg.inverses import independent
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.linalg.loops import while_loop
from jaxblock.core.systems.model import MixedModel

FAR_OUT = 30.0  # on the scale of the link, this stands for infinity
NEARLY_INFINITE = 12.0  # a chance of six in a million
MOST_STEPS = 200
STEP_LENGTHS = 0.5 ** np.arange(12)


class Gaps(NamedTuple):
    """What the scores of an ordinal response say of the gaps between its thresholds."""

    values: Vector  # of a gap that is infinite or zero; NaN for any other
    is_held: Vector  # whether no plot bears on it, so that the search must leave it at that value
    centre: Vector  # equal weights on the thresholds that plots bear on. Their mean is the zero of the latent scale
    directions: Annotated[Array, "working columns, gaps"]  # in which the fixed effects follow each infinite gap

    @property
    def is_infinite(self) -> Vector:
        return self.values > 1


class Separation(NamedTuple):
    certain: PerPlot  # flags of the plots that are predicted with certainty
    direction: PerPlot  # d. It is zero in the other plots, unless a gap between thresholds grows with it
    gaps: Gaps | None = None

    @property
    def is_found(self) -> Flag:
        return self.certain.any() | (self.direction != 0).any()


def no_separation(model: MixedModel) -> Separation:
    return Separation(np.zeros(model.present.shape, bool), np.zeros(model.present.shape))


def informative_rows(model: MixedModel, y: PerPlot, coefficients: Vector) -> LeastSquares:
    """For several predictors: least squares on those that bear on the likelihood at these estimates.

    Their separation cannot be told from the responses. The search follows it until nothing is left to gain, as when
    there are no extra zeros, and the columns that only such rows have are then infinite.
    """
    assert model.observations is not None
    xp, predictors, family = namespace(model, y, coefficients), model.predictors, model.observations.family
    eta = predictors.of_plots(times(model.fixed.effects, coefficients))
    is_far = {name: xp.abs(eta[:, index]) > NEARLY_INFINITE for index, name in enumerate(predictors.names)}
    has_ends = predictors.curve is None and family.has_zeros and not family.link.has_units
    at_an_end = has_ends & is_far[predictors.names[0]] & (family.has_trials | (eta[:, 0] < 0))
    is_silent = at_an_end | ((y == 0) & (predictors.zeros == "hurdle"))
    is_lost = [is_silent] * len(predictors.of_mean) + ([is_far[predictors.zeros]] if predictors.zeros else [])
    if predictors.dispersion:
        is_lost.append(is_silent | (is_far["dispersion"] & (family.limit is not None)))
    weights = predictors.in_own_rows(model.row_weights[:, None] * ~xp.stack(is_lost, 1))
    return LeastSquares.build(model.fixed.effects, weights)


def separation_of(model: MixedModel, y: PerPlot, gaps_are_known: bool = False) -> Separation:
    """Of all directions, it has one that moves the most plots. The random effects have no part in it."""
    family = model.family
    if family is None or not family.has_zeros or family.link.has_units or not model.predictors.are_plain:
        return no_separation(model)
    assert model.observations is not None
    xp = namespace(model, y)
    used = (model.row_weights > 0) & family.is_possible(y, model.observations.trials)
    if isinstance(family, Ordinal):
        return _of_scores(model, family, y, used, gaps_are_known)
    ends = xp.where(used, family.extremes(y, model.observations.trials), 0).astype(y.dtype)
    coefficients, certain = _separating(model.fixed.effects, ends, used)
    return Separation(certain, xp.where(certain, times(model.fixed.effects, coefficients), 0))


class _DirectionSearch(NamedTuple):
    coefficients: Vector
    candidates: PerPlot  # flags of the responses that may yet be separated
    goes_on: Flag
    steps: Scalar


def _separating(effects: tuple[Effect, ...], ends: PerPlot, used: PerPlot) -> tuple[Vector, PerPlot]:
    """β, and flags of the responses that Xβ moves by 1 or more towards their `ends`, which are -1, 0 or 1.

    Least squares asks each candidate to move by at least 1, and every other response to stay. At the minimum the
    shortfalls are orthogonal to X, so no separating direction can move a candidate that falls short. Those are struck
    out, until the rest fall short of nothing. Each minimum takes a few Newton steps (Keerthi and DeCoste, 2005).
    """
    xp = namespace(effects, ends, used)
    tolerance = float(np.finfo(ends.dtype).eps) ** 0.4
    lengths = xp.asarray(STEP_LENGTHS.astype(ends.dtype))

    def shortfalls(eta: Array, candidates: PerPlot) -> Array:
        return used * xp.where(candidates, ends * xp.maximum(1 - ends * eta, 0), -eta)

    def step(state: _DirectionSearch) -> _DirectionSearch:
        candidates = state.candidates
        eta = times(effects, state.coefficients)
        is_past = candidates & (ends * eta > 1 + tolerance)
        least_squares = LeastSquares.build(effects, (used & ~is_past).astype(ends.dtype))
        change = least_squares.coefficients(shortfalls(eta, candidates))
        moved = times(effects, change)
        margins = ends * (eta + moved) - 1
        has_crossed = candidates & xp.where(is_past, margins < -tolerance, margins > tolerance)
        is_minimum = ~has_crossed.any()
        squares = (shortfalls(eta + lengths[:, None] * moved, candidates) ** 2).sum(1)
        length = xp.where(is_minimum, 1, lengths[squares.argmin()])
        falls_short = is_minimum & candidates & (margins < -tolerance)
        candidates = candidates & ~falls_short
        coefficients = xp.where(falls_short.any(), 0, state.coefficients + length * change)
        goes_on = (~is_minimum | falls_short.any()) & candidates.any() & (state.steps < MOST_STEPS)
        return _DirectionSearch(coefficients, candidates, goes_on, state.steps + 1)

    zeros = xp.zeros(sum(each.size for each in effects), ends.dtype)
    first = _DirectionSearch(zeros, ends != 0, (ends != 0).any(), xp.zeros((), np.int32))
    last = while_loop(xp, lambda state: state.goes_on, step, first)
    is_exact = xp.abs(shortfalls(times(effects, last.coefficients), last.candidates)).max() <= 10 * tolerance
    return is_exact * last.coefficients, is_exact & last.candidates


def _of_scores(model: MixedModel, family: Ordinal, y: PerPlot, used: PerPlot, gaps_are_known: bool) -> Separation:
    """A score is two responses at their ends: η lies below one threshold and above another. Those may move too."""
    xp = namespace(model, y)
    count = len(family.scores)
    ranks = np.arange(count, dtype=np.int32)
    flags = used[:, None] & family.flags(y)
    own = (flags * ranks).sum(1).astype(np.int32)
    can_move = model.covariance.split(model.free)[-1].all() & (not gaps_are_known)
    occurs = flags.any(0) | ~can_move

    # Threshold j lies above score j. One above a score that does not occur is the same as the one before it.
    highest = (occurs * ranks).max()
    before = ((ranks[:, None] > ranks) * occurs * (ranks + 1)).max(1).astype(np.int32) - 1
    thresholds = xp.concatenate([xp.where(own < highest, own, -1), xp.asarray(before)[own]])
    has_threshold = xp.tile(used, 2) & (thresholds >= 0)
    ends = has_threshold * np.repeat([-1, 1], len(y)).astype(y.dtype)
    twice = tuple(_twice(each) for each in model.fixed.effects)
    of_thresholds = Effect(xp.where(can_move, thresholds, -1), None, count - 1)
    coefficients, is_moved = _separating((*twice, of_thresholds), ends, has_threshold)

    bearing = xp.where(has_threshold & ~is_moved, thresholds, -1)
    nearest = bearing.reshape(2, -1).max(0)
    certain = used & (nearest < 0)
    is_borne_on = (segment_sum(xp.ones_like(ends), bearing, count - 1) > 0) | ~can_move
    centre = is_borne_on / positive_or_one(is_borne_on.sum().astype(y.dtype))
    growth = -coefficients[1 - count :]
    direction = times(model.fixed.effects, coefficients[: 1 - count]) - centre @ growth
    is_negligible = xp.abs(direction) < np.finfo(y.dtype).eps ** 0.3
    direction = xp.where(used & ~is_negligible, direction, 0)

    is_inner = (before >= 0) & (ranks < highest)
    widening = xp.where(is_inner & occurs, xp.append(growth, 0) - growth[xp.maximum(before, 0)], 0)[1:-1]
    values = xp.where(is_inner & ~occurs, LEAST_GAP, xp.where(is_inner, np.nan, FAR_OUT))[1:-1]
    values = xp.where(widening > 0.5, FAR_OUT * widening, values).astype(y.dtype)
    return Separation(certain, direction, _gaps(model.keeping(~certain), family, values, centre, nearest))


def _gaps(informative: MixedModel, family: Ordinal, values: Vector, centre: Vector, nearest: PerPlot) -> Gaps:
    """`nearest` is the threshold that each plot bears on. It moves with the gaps, and the plot's η must follow it."""
    xp = namespace(informative, values)
    least_squares = informative.least_squares()
    by_gap = replace(family, centre=None).thresholds(np.eye(len(values), dtype=values.dtype))
    followed = (values > 1) * xp.asarray(by_gap - centre @ by_gap)[nearest] * (nearest >= 0)[:, None]
    # Where the fixed effects can follow only two gaps together, the plots still tell the difference between those.
    misfits = least_squares.residuals(followed)
    is_estimated = independent(misfits.T @ misfits, (followed**2).sum(0) + 1) if len(values) else values > 0
    return Gaps(values, ~xp.isnan(values) & ~is_estimated, centre, least_squares.coefficients(followed))


def _twice(effect: Effect) -> Effect:
    xp = namespace(effect)
    values = None if effect.values is None else xp.concatenate([effect.values, effect.values])
    return Effect(xp.concatenate([effect.codes, effect.codes]), values, effect.levels)
