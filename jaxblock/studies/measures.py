"""What is recorded of one analysis of one replicate. NaN stands for a figure that this replicate cannot give.

Every Gaussian estimator moves with the true effects. So a replicate is fitted once, without them, and its estimates
are errors, to which each set of effects is added afterwards.
"""

from collections import OrderedDict
from collections.abc import Callable, Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.inference.small_sample import degrees_of_freedom
from jaxblock.core.linalg.arrays import Array
from jaxblock.studies.estimators import OK, OUTCOMES, SEPARATED, ReplicateAnalysis
from jaxblock.studies.hypotheses import critical_t, f_tests
from jaxblock.studies.projection import Projection

# The power of the response's unit that each quantity carries. The others are rates.
DIMENSIONS = {
    "bias": 1,
    "squared_error": 2,
    "paired_own": 2,
    "paired_baseline": 2,
    "paired_gap": 2,
    "variance_bias": 2,
    "variance_squared_error": 4,
}
FEW_TREATMENTS = 64  # up to here the weights of all pairs, v³/2 numbers, stay in a cache
Figures = dict[tuple[str, str], Array]  # by quantity and target: one number, or one for each set of effects
Test = tuple[Array, Array, Array]  # F for each set of effects, the denominator degrees of freedom, the p-values


class Scenario(NamedTuple):
    """The numbers of a cell. Variances and effects are in units of `unit`, which keeps float32 in range."""

    key: Array  # its raw data
    unit: Array  # the standard deviation of a plot
    variances: dict[str, Array]
    missing: Array
    effects: Array  # (sets, treatments), centred
    means: Array  # (sets, treatments): the effects as they were given
    contrasts: dict[str, Array]
    alpha: Array
    critical: Array  # see `critical_series`
    params: dict[str, Array]  # the variances, as the parameters of the true model
    is_treatment: Array  # False for padding


class Replicate(NamedTuple):
    """What a user's statistic is given, in the units of the response."""

    y: Array
    variances: dict[str, Array]
    true_variances: dict[str, Array]
    effects: Array
    true_effects: Array
    covariance: Array
    F: Array
    df: Array
    p_value: Array


class _ContrastFamily(NamedTuple):
    """A family of treatment contrasts, over which figures are averaged."""

    of_effects: Callable[[Array], Array]  # (..., v) to (..., members)
    of_covariance: Callable[[Array], Array]  # (..., v, v) to (..., members)
    estimable: Array
    is_real: Array  # False for a member that involves padding
    pooled: bool


def _pairs(observed: Array, is_treatment: Array) -> _ContrastFamily:
    i, j = np.triu_indices(len(observed), 1)
    return _ContrastFamily(
        lambda effects: effects[..., j] - effects[..., i],
        lambda matrix: matrix[..., i, i] + matrix[..., j, j] - 2 * matrix[..., i, j],
        observed[i] & observed[j],
        is_treatment[j],
        True,
    )


def _contrast(weights: Array, observed: Array) -> _ContrastFamily:
    return _ContrastFamily(
        lambda effects: effects @ weights[:, None],
        lambda matrix: matrix @ weights @ weights[:, None],
        (observed | (weights == 0)).all(keepdims=True),
        np.ones(1, bool),
        False,
    )


def _mean(values: Array, used: Array) -> Array:
    return jnp.where(used, values, 0).sum(-1, dtype=jnp.result_type(float)) / used.sum(-1)


def _of_differences(
    family: _ContrastFamily, analysed: ReplicateAnalysis, projection: Projection, scenario: Scenario
) -> dict[str, Array]:
    used, found = family.estimable, analysed.uncertainty
    true = family.of_effects(scenario.effects)
    if projection.to_effects is not None and len(projection.to_effects) <= FEW_TREATMENTS:
        weights = family.of_effects(projection.to_effects.T)  # the same for every replicate
        errors = analysed.estimates @ weights
        variances = found.map(lambda each: each @ weights**2)
    else:
        errors = family.of_effects(projection.effects(analysed.estimates))
        variances = found.map(lambda each: family.of_covariance(projection.covariance_of_effects(each)))
    df = degrees_of_freedom(variances) if len(found.slopes) else jnp.inf
    margins = critical_t(scenario.critical, df) * jnp.sqrt(variances.adjusted)
    # If the residual variance is estimated at zero, some differences have no variance but rounding, and so no test.
    lengths = family.of_covariance(jnp.eye(len(projection.observed), dtype=errors.dtype))
    rounding = np.finfo(errors.dtype).eps ** 0.75 * found.covariance.max() * lengths
    tested = used & (margins > 0) & (variances.covariance > rounding)
    # Where no pair differs, power is taken over all of them, so that its curve starts from the size.
    wanted = (true != 0) | ((true == 0) | ~family.is_real).all(-1, keepdims=True) | (not family.pooled)
    coverage = _mean(jnp.abs(errors) <= margins, tested)
    return {
        "bias": _mean(jnp.where((true < 0) & family.pooled, -errors, errors), used),
        "squared_error": _mean(errors**2, used),
        "coverage": coverage,
        "t_size": 1 - coverage,
        "t_power": _mean(jnp.abs(true + errors) > margins, tested & wanted),
    }


def _rejected(p_values: Array, alpha: Array) -> Array:
    return jnp.where(jnp.isnan(p_values), jnp.nan, p_values < alpha)


def _best_picked(analysed: ReplicateAnalysis, projection: Projection, scenario: Scenario) -> Array:
    effects, is_treatment = scenario.effects, scenario.is_treatment
    estimates = jnp.where(projection.observed, effects + projection.effects(analysed.estimates), -jnp.inf)
    # The compiler may compute drawn effects twice, with other rounding, so that none would equal their maximum.
    rounding = 16 * jnp.finfo(effects.dtype).eps * jnp.abs(effects).max(1, keepdims=True)
    best = is_treatment & (effects >= jnp.where(is_treatment, effects, -jnp.inf).max(1, keepdims=True) - rounding)
    picked = jnp.where(best, estimates, -jnp.inf).max(1) > jnp.where(best, -jnp.inf, estimates).max(1)
    return jnp.where((best == is_treatment).all(1), jnp.nan, picked)


def _gain(analysed: ReplicateAnalysis, projection: Projection, scenario: Scenario, fraction: float) -> Array:
    """The true mean of the treatments that look best, less that of all, in the units of the response."""
    observed = projection.observed
    estimates = jnp.where(observed, scenario.effects + projection.effects(analysed.estimates), -jnp.inf)
    count = jnp.maximum(jnp.round(fraction * observed.sum()), 1)
    # Predictions tie if their variance is estimated at zero. They then share the places that are left.
    gaps = jnp.where(observed, estimates[:, None] - estimates[..., None], -jnp.inf)
    rounding = 64 * jnp.finfo(gaps.dtype).eps * jnp.abs(scenario.effects).max()
    above, level = (gaps > rounding).sum(-1), (jnp.abs(gaps) <= rounding).sum(-1)
    shares = observed * jnp.clip((count - above) / jnp.maximum(level, 1), 0, 1)
    return scenario.unit * ((shares * scenario.effects).sum(1) / shares.sum(1) - _mean(scenario.effects, observed))


def _accuracy(analysed: ReplicateAnalysis, projection: Projection, effects: Array) -> Array:
    """The correlation between the true effects and their estimates."""
    observed = projection.observed
    true = observed * (effects - _mean(effects, observed)[:, None])
    estimates = true + observed * projection.effects(analysed.estimates)
    products = (true * estimates).sum(1)
    return products / jnp.sqrt((true**2).sum(1) * (estimates**2).sum(1))


def measure(
    analysed: ReplicateAnalysis,
    projection: Projection,
    scenario: Scenario,
    may_vanish: Container[str] | None,
    with_accuracy: bool,
    fraction: float | None,
) -> tuple[Figures, Test]:
    """The figures, and the F test for each set of effects. `may_vanish` is None if no variance was estimated."""
    figures: Figures = OrderedDict()  # JAX would sort a plain dict
    shifts = jnp.pad(scenario.effects, ((1, 0), (0, 0))) @ projection.from_effects.T
    f, df, p_values = f_tests(shifts + analysed.estimates, analysed.uncertainty, projection)
    if projection.estimator is None:  # predictions are shrunk, so no test applies
        f, df, p_values = (jnp.full_like(each, jnp.nan) for each in (f, df, p_values))
    rejected = _rejected(p_values, scenario.alpha)
    figures["f_size", ""], figures["f_power", ""] = rejected[0], rejected[1:]
    figures["best_picked", ""] = _best_picked(analysed, projection, scenario)
    if with_accuracy:
        figures["accuracy", ""] = _accuracy(analysed, projection, scenario.effects)
    if fraction is not None:
        figures["gain", ""] = _gain(analysed, projection, scenario, fraction)
    families = {name: _contrast(weights, projection.observed) for name, weights in scenario.contrasts.items()}
    pairs = _pairs(projection.observed, scenario.is_treatment)
    for target, family in ({"pairs": pairs} | families).items():
        for name, value in _of_differences(family, analysed, projection, scenario).items():
            figures[name, target] = value
    for term, value in analysed.variances.items() if may_vanish is not None else ():
        if term in scenario.variances:
            figures["variance_bias", term] = error = value - scenario.variances[term]
            figures["variance_squared_error", term] = error**2
        if term in (may_vanish or ()):
            figures["at_zero", term] = value <= 0
    figures = jax.tree.map(lambda value: jnp.where(analysed.outcome == OK, value, jnp.nan), figures)
    figures["failed", ""] = analysed.outcome != OK
    figures |= {("failed", OUTCOMES[code]): analysed.outcome == code for code in range(OK + 1, SEPARATED)}
    if analysed.is_separated is not None:
        figures["failed", OUTCOMES[SEPARATED]] = analysed.outcome == SEPARATED
        figures["with_separation", ""] = analysed.is_separated
    figures["treatment_lost", ""] = (scenario.is_treatment & ~projection.observed).any()
    return figures, (f[1:], df, p_values[1:])


def paired(figures: Figures, baseline: Figures) -> Figures:
    """Squared errors where both estimators have them. The variance of their gap gives their covariance."""
    result: Figures = {}
    for quantity, target in figures:
        if quantity == "squared_error":
            own, other = figures[quantity, target], baseline[quantity, target]
            parts = {"paired_own": own, "paired_baseline": other, "paired_gap": own - other}
            result |= {(name, target): jnp.where(jnp.isnan(own - other), jnp.nan, each) for name, each in parts.items()}
    return result


def as_replicate(
    analysed: ReplicateAnalysis,
    projection: Projection,
    scenario: Scenario,
    test: Test,
    noise: Array,
    treatment: Array,
) -> Replicate:
    """As a user sees it, with a leading axis for the sets of effects."""
    unit, (f, df, p_values) = scenario.unit, test
    observed = projection.observed
    errors = projection.effects(analysed.estimates)
    covariance = projection.covariance_of_effects(analysed.uncertainty.adjusted)
    covariance = jnp.where(observed & observed[:, None], covariance, jnp.nan) * unit**2
    true = {term: value * unit**2 for term, value in scenario.variances.items()}
    estimated = {term: analysed.variances.get(term, jnp.nan) * unit**2 for term in true}

    def one(effects: Array, means: Array, f: Array, p_value: Array) -> Replicate:
        effects = effects - _mean(effects, observed)
        estimates = jnp.where(observed, effects + errors, jnp.nan)
        y = means[treatment] + noise * unit
        return Replicate(y, estimated, true, estimates * unit, effects * unit, covariance, f, df, p_value)

    return jax.vmap(one)(scenario.effects, scenario.means, f, p_values)
