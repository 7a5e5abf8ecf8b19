"""Starts for several factors over many environments, whose likelihood has many maxima."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxblock.core.covariance.factor_analytic import FactorAnalytic
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import Vector, positive_or_one
from jaxblock.core.solvers.objectives.gaussian_likelihood import GaussianLikelihood
from jaxblock.core.solvers.search import Starts

SHARE = 0.3  # of the specific variances, that a new factor starts with


def with_factor_starts(
    covariance: Covariance,
    objective: GaussianLikelihood,
    starts: Starts,
    maximise: Callable[[GaussianLikelihood, Vector], Vector],
) -> Starts:
    """Two starts: one from principal components, and one that is reached by fitting one factor, then two, and so on."""
    factors = _factor_of_each(covariance)
    if not objective.has_approximate_information or objective.options.started or factors.max() < 2:
        return starts
    problem, point = objective.problem, starts.points[0]
    for count in range(1, factors.max()):
        later = (factors > count) & (problem.lower < problem.upper)
        lower, upper, point = (np.where(later, 0, each) for each in (problem.lower, problem.upper, point))
        point = maximise(replace(objective, problem=problem._replace(lower=lower, upper=upper)), point)
        point = _with_new_factor(objective, point, later & (factors == count + 1), factors == 0)
    components = _from_components(covariance, objective.evaluator.data, starts.points[0])
    points = np.clip([components, point], problem.lower, problem.upper).astype(problem.start.dtype)
    return Starts(points, starts.wanted[[0, 0]])


def _from_components(covariance: Covariance, residuals: Vector, usual: Vector) -> Vector:
    """Loadings from the table of levels by environments, in which an empty cell is at its environment's mean."""
    parts = [np.array(each) for each in covariance.split(usual)]
    for own, term in zip(parts, covariance.terms, strict=False):
        if isinstance(term.within, FactorAnalytic) and term.between is None:
            effect, rank = term.effect, term.within.rank
            counts = effect.squared().totals(np.ones(len(residuals))).reshape(effect.levels, -1)
            table = effect.totals(np.asarray(residuals)).reshape(counts.shape) / positive_or_one(counts)
            values, vectors = np.linalg.eigh(table.T @ table / (counts > 0).sum(0).mean())
            loadings = vectors[:, ::-1][:, :rank] * np.sqrt(np.maximum(values[::-1][:rank], 0))
            loadings[:, 0] = np.sqrt((loadings[:, 0] ** 2).mean())  # a main effect, which empty cells would hide
            triangle = np.asarray(np.linalg.qr(loadings.T, mode="r"))
            own[effect.width :] = triangle[np.triu_indices(rank, m=effect.width)]
    return np.concatenate(parts)


def _factor_of_each(covariance: Covariance) -> np.ndarray:
    """For each parameter: the factor of a loading, 0 for a specific variance, and -1 for any other."""
    count = len(covariance.parameters)
    found = [np.array(each) for each in covariance.split(np.full(count, -1))]
    for own, term in zip(found, covariance.terms, strict=False):
        if isinstance(term.within, FactorAnalytic) and term.between is None:
            own[:] = term.within.factor_of_each
    return np.concatenate(found)


def _with_new_factor(objective: GaussianLikelihood, point: Vector, new: Vector, specific: Vector) -> Vector:
    """Loadings of zero are a saddle point. They leave it along the direction in which the likelihood rises fastest."""
    local = objective.local(point, False, np.zeros(()))
    if not new.any() or local.observed is None or not np.isfinite(local.observed).all():
        return point
    direction = np.linalg.eigh(local.observed[np.ix_(new, new)])[1][:, 0]
    moved = point.copy()
    moved[new] = direction * np.sqrt(SHARE * point[specific].sum())
    return moved
