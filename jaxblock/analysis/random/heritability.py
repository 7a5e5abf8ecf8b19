"""Heritability of the means of a random factor's levels."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.related_fits import made_fixed, made_random
from jaxblock.analysis.fixed.errors_of_differences import errors_of_differences
from jaxblock.analysis.fixed.separation import means_of
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.core.inference.estimability import is_estimable
from jaxblock.core.linalg.effects import Effect
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.random_terms import RandomTerm
from jaxblock.tables.frames import combine, positions_among


def heritability(analysis: Analysis, name: str, kind: str) -> float:
    kinds = {"cullis": _cullis, "piepho": _piepho, "standard": _standard, "oakey": _oakey}
    if kind not in kinds:
        raise unknown_name("kind of heritability", kind, kinds)
    if any(variable.name == name for variable in analysis.specification.coding.values):
        analysis = made_random(analysis, name)
    random = analysis.specification.random_term(name)
    if analysis.specification.traits or random.members or random.span:
        raise JaxblockError(
            f"There are several traits or correlated terms. Use ⟦genetic_parameters({name!r})‖--genetic-parameters⟧."
        )
    if random.part.overlaid and kind in ("piepho", "standard"):
        raise JaxblockError(f'A plot belongs to several levels of {name!r}. Use ⟦kind="cullis"⟧ or "oakey".')
    values = random.term.effect.values
    if values is not None and not (values.shape[1] == 1 and np.isin(values, (0, 1)).all()):
        raise JaxblockError(
            f"A heritability needs a term of the form (1 | gen), or (0 + new | gen) for a column of 0 and 1, and "
            f"{random.name!r} is not one."
        )
    effects = RandomEffects(analysis, random)
    predicted = predicted_levels(analysis, random)
    if predicted.sum() < 2:
        raise JaxblockError(f"The fixed effects absorb all but one level of {name!r}, so it has no heritability.")
    genetic = effects.semivariance(predicted)
    if genetic < 0:
        raise JaxblockError(
            f"The variance of {name!r} is negative, so it has no heritability. Leave out ⟦negative=True⟧."
        )
    return 0.0 if genetic == 0 else float(kinds[kind](analysis, effects, predicted, genetic))


def predicted_levels(analysis: Analysis, random: RandomTerm) -> np.ndarray:
    """Not those that the fixed effects absorb, such as checks: no error contrast holds their effects."""
    least_squares = analysis.system.least_squares
    noise = np.random.default_rng(0).standard_normal((len(least_squares.weights), 4))
    whole, left = (
        np.abs(random.term.effect.totals(least_squares.weights[:, None] * each)).max(1)
        for each in (noise, least_squares.residuals(noise))
    )
    return left > 1e-8 * whole


def _cullis(analysis: Analysis, effects: RandomEffects, predicted: np.ndarray, genetic: float) -> float:
    """1 - v̄/2σ², with v̄ the mean prediction error variance of a difference."""
    if effects.random.relatives is not None and effects.random.relatives.groups is not None:
        raise JaxblockError(
            "With genetic groups a mean has no one variance. Use ⟦genetic_parameters()‖--genetic-parameters⟧."
        )
    return 1 - effects.error_semivariance(predicted) / genetic


def _oakey(analysis: Analysis, effects: RandomEffects, predicted: np.ndarray, genetic: float) -> float:
    """The effective dimension over its greatest possible value, which is rank [X Z] - rank X."""
    fixed, term = analysis.system.least_squares, effects.random.term
    if term.between is not None or term.effect.also is not None:  # a singular kinship leaves fewer dimensions
        eigenvalues, vectors = np.linalg.eigh(effects.entries(effects.observed))
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
        return effects.effective_dimension / np.linalg.matrix_rank(fixed.residuals(term.effect.times(root)), rtol=1e-6)
    used = (
        term.effect.codes if term.effect.values is None else np.where(term.effect.values[:, 0], term.effect.codes, -1)
    )
    both = LeastSquares.build([Effect(used, None, term.effect.levels), *fixed.effects], fixed.weights)
    return effects.effective_dimension / (both.active.sum() - fixed.active.sum())


def _piepho(analysis: Analysis, effects: RandomEffects, predicted: np.ndarray, genetic: float) -> float:
    """σ²/(σ² + v̄/2), with v̄ the mean variance of a difference of adjusted means once the factor is made fixed."""
    analysis.require_likelihood("Piepho's heritability")
    random = effects.random
    fixed = made_fixed(analysis, random)
    means = means_of(fixed, random.grouping, None, None)
    rows = positions_among(means.levels(np.arange(len(means.labels))), random.levels[predicted])
    functions = means.functions.subset(rows)
    if not is_estimable(functions.unknown - functions.unknown[0]).all():
        means = replace(means, labels=means.labels.iloc[rows], functions=functions)
        return genetic / (genetic + errors_of_differences(fixed, means, "asymptotic", 0.95).mean_variance / 2)
    # The mean over all pairs needs only the variance of each mean, and that of their total.
    total = functions.combined(np.ones((1, len(rows))))
    variances = fixed.variances_of(sparse.vstack([functions.rows, total.rows], format="csr"), "asymptotic").covariance
    of_means, of_total = variances[:-1], variances[-1]
    half_mean_variance = (of_means.sum() - of_total / len(rows)) / (len(rows) - 1)
    return genetic / (genetic + half_mean_variance)


def _standard(analysis: Analysis, effects: RandomEffects, predicted: np.ndarray, genetic: float) -> float:
    """σ²/(σ² + Σ σ²ᵢ/mᵢ + σ²ₑ/r): interactions and error, over harmonic mean numbers of levels and plots a genotype."""
    analysis.require_gaussian("The standard heritability", 'Use ⟦kind="cullis"⟧.')
    model, genotypes = analysis.model, effects.random.term.effect
    *parts, own = model.covariance.split(analysis.params)
    if model.covariance.residual.correlated:
        raise JaxblockError('The standard heritability assumes independent plots. Use ⟦kind="cullis"⟧ or "piepho".')
    weights = np.where(model.present, model.row_weights, 1)
    variances = model.covariance.residual.variances(own, len(weights)) / weights
    plots = genotypes.totals(np.ones(len(weights)))[predicted]
    noise = (genotypes.totals(variances)[predicted] / plots**2).mean()
    for other, part in zip(analysis.specification.random, parts, strict=True):
        if other is not effects.random and not other.part.is_spline and _involves(other, effects.random):
            if other.coding is not None or not other.term.is_component:
                raise JaxblockError(f'The standard heritability has no place for {other.name!r}. Use ⟦kind="cullis"⟧.')
            cells = combine([genotypes.codes, other.term.effect.codes])[1]
            noise += part[0] * (1 / np.bincount(cells[:, 0])[predicted]).mean()
    return genetic / (genetic + noise)


def _involves(other: RandomTerm, genotype: RandomTerm) -> bool:
    """Whether each level of the other term belongs to one genotype, however it is labelled."""
    return len(combine([other.term.effect.codes, genotype.term.effect.codes])[1]) == len(other.levels)
