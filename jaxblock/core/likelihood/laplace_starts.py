"""Where the search of a generalised model starts: least squares on the scale of each predictor."""

from typing import NamedTuple

import numpy as np

from jaxblock.core.families.links import LINKS
from jaxblock.core.families.predictors import ByPredictor
from jaxblock.core.likelihood.plot_densities import PlotDensities
from jaxblock.core.linalg.arrays import PerPlot, Scalar, Vector, namespace, positive_or_one
from jaxblock.core.linalg.effects import times
from jaxblock.core.linalg.least_squares import LeastSquares

STEP = 1e-3  # of a parameter of a curve, as a share of its size


class FirstValues(NamedTuple):
    coefficients: Vector
    variances: Vector  # for each predictor, what least squares leaves on its scale
    values: Vector  # of the family's parameters


def first_values(plots: PlotDensities, fixed: LeastSquares, offset: PerPlot, terms: int) -> FirstValues:
    """`fixed` fits each predictor by itself. The random `terms` and the family share the variance that it leaves."""
    xp, observations, predictors = namespace(plots, fixed), plots.observations, plots.predictors
    family, ones = observations.family, xp.ones_like(plots.y)

    def coefficients_of(targets: list[PerPlot]) -> Vector:
        filled = [*targets, *[0 * ones] * (len(predictors.names) - len(targets))]
        return fixed.coefficients(predictors.in_own_rows(xp.stack(filled, 1)))

    def predicted(targets: list[PerPlot]) -> ByPredictor:
        eta = predictors.of_plots(times(fixed.effects, coefficients_of(targets)) + predictors.in_one(offset))
        return xp.where(plots.frequencies[:, None] > 0, eta, observations.any_predictors.astype(eta.dtype))

    own = plots.starting_predictor
    targets = [own - offset] if observations.curve_start is None else [each * ones for each in observations.curve_start]
    if predictors.curve is None and family.link.has_units:  # a line through positive responses may pass below zero
        has_crossed = (own > 0).all() & (predicted(targets)[:, 0] <= own.min() / 2).any()
        targets = [xp.where(has_crossed, plots.mean_of(own), own) - offset]
    eta = predicted(targets)
    on_link = observations.on_link(eta).mean
    left = plots.mean_of((own - on_link) ** 2)
    values = _of_family(plots, on_link, xp.clip(left, 1e-6, 2), terms)
    if predictors.curve is not None:
        variances = [left / positive_or_one(each) for each in _squared_slopes(plots, eta)]
    else:
        variances = [left if family.link.has_units else xp.clip(left, 1e-6, 2)]
    if predictors.zeros:
        # From a small chance of extra zeros the search may slide to none, where a mixture has a second maximum.
        share = plots.mean_of(1.0 * (plots.y == 0)) / (2 if predictors.zeros == "zero" else 1)
        targets.append(LINKS["logit"].predictor(xp.clip(share, 0.02, 0.98)) * ones)
    if predictors.dispersion:
        targets.append(xp.log(values[-1]) * ones)
        values = values[:-1]
    variances += [ones[0]] * (len(predictors.names) - len(variances))
    return FirstValues(coefficients_of(targets), xp.stack(variances), values)


def _of_family(plots: PlotDensities, eta: PerPlot, on_link: Scalar, terms: int) -> Vector:
    """Given the variance that is left on the scale of the link."""
    xp, observations = namespace(plots, eta), plots.observations
    family, usual = observations.family, xp.ones((), eta.dtype)
    if family.most_dispersion is not None and not family.link.has_units:
        # There a dispersion φ gives a variance of about 1/φ after a log, and 1/φpq after a logit.
        if family.link_name != "log":
            usual = 1 / xp.clip(plots.mean_of(family.link.slope(plots.starting_predictor)), 1e-20, 0.2)
        return xp.stack([usual * (terms + 1) / on_link])
    if not family.has_dispersion and all(each.kind == "plain" for each in family.parameters.values()):
        return family.first_values(usual)
    mean, variance = family.moments(observations.trials, eta, family.first_values(usual))
    ratio = plots.mean_of((plots.y - mean) ** 2 / xp.where(variance > 0, variance, 1)) / (terms + 1)
    return family.first_values(positive_or_one(ratio))


def _squared_slopes(plots: PlotDensities, eta: ByPredictor) -> list[Scalar]:
    """The mean for each parameter of the curve. By differences, which NumPy can take."""
    observations, xp = plots.observations, namespace(plots, eta)
    assert observations.curve_start is not None
    found = []
    for start, unit in zip(observations.curve_start, np.eye(eta.shape[1], dtype=eta.dtype), strict=False):
        step = STEP * positive_or_one(xp.abs(start))
        above, below = (observations.on_link(eta + side * step * unit).mean for side in (1, -1))
        found.append(plots.mean_of(((above - below) / (2 * step)) ** 2))
    return found
