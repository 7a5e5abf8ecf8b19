"""Heritability of the means of a random factor's levels."""

from dataclasses import replace

import numpy as np

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.formula import Expression
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.specification import specify
from jaxblock.results.analysis import Analysis
from jaxblock.results.comparisons import errors_of_differences
from jaxblock.results.means import adjusted_means
from jaxblock.results.random_effects import RandomEffects
from jaxblock.tables.frames import combine


def heritability(analysis: Analysis, name: str, kind: str) -> float:
    kinds = {"cullis": _cullis, "piepho": _piepho, "standard": _standard}
    if kind not in kinds:
        raise unknown_name("kind of heritability", kind, kinds)
    if any(variable.name == name for variable in analysis.specification.coding.values):
        raise JaxblockError(f"{name!r} is fixed, and a heritability needs its variance. Refit with (1 | {name}).")
    random = analysis.specification.random_term(name)
    if random.coding is not None:
        raise JaxblockError(f"A heritability needs a term of the form (1 | gen), and {random.name!r} is not one.")
    effects = RandomEffects(analysis, random)
    among_tested = np.ix_(effects.observed, effects.observed)
    genetic = effects.within[0, 0] if effects.between is None else _semivariance(effects.prior[among_tested])
    if genetic < 0:
        raise JaxblockError(
            f"The variance of {name!r} is negative, so it has no heritability. Leave out negative=True."
        )
    return 0.0 if genetic == 0 else float(kinds[kind](analysis, effects, genetic))


def _semivariance(covariance: np.ndarray) -> float:
    """Half the mean variance of a difference."""
    return float(covariance.trace() - covariance.sum() / len(covariance)) / (len(covariance) - 1)


def _cullis(analysis: Analysis, effects: RandomEffects, genetic: float) -> float:
    """1 - v̄/2σ², with v̄ the mean prediction error variance of a difference."""
    return 1 - _semivariance(effects.error_covariance[np.ix_(effects.observed, effects.observed)]) / genetic


def _piepho(analysis: Analysis, effects: RandomEffects, genetic: float) -> float:
    """σ²/(σ² + v̄/2), with v̄ the mean variance of a difference of adjusted means once the factor is made fixed."""
    analysis.require_likelihood("Piepho's heritability")
    old, random = analysis.specification, effects.random
    factors = tuple(Expression("C(_c0_)", name, (("_c0_", name),), name, True) for name in random.grouping)
    known = {each.expression.column: each.expression for each in old.coding.values if each.levels is not None}
    factors = tuple(known.get(each.column, each) for each in factors)
    others = tuple(part for part in old.formula.random if part.name != random.name)
    formula, options = replace(old.formula, fixed=(*old.formula.fixed, factors), random=others), dict(old.options)
    remaining = [each for each in old.random if each is not random]
    options["kinship"] = {each.name: each.kinship for each in remaining if each.kinship is not None}
    options["covariance"] = {each.name: each.chosen for each in remaining if each.chosen is not None}
    own = random.term.parameters
    options["hold"] = {name: value for name, value in (options["hold"] or {}).items() if name not in own}
    new = specify(formula, old.frame, **options)
    fixed = analysis.related(new, new.model)
    differences = errors_of_differences(fixed, adjusted_means(fixed, random.grouping, None, None), "asymptotic", 0.95)
    return genetic / (genetic + differences.mean_variance / 2)


def _standard(analysis: Analysis, effects: RandomEffects, genetic: float) -> float:
    """σ²/(σ² + Σ σ²ᵢ/mᵢ + σ²ₑ/r): interactions and error, over harmonic mean numbers of levels and plots a genotype."""
    model, genotypes = analysis.model, effects.random.term.effect
    *parts, own = model.covariance.split(analysis.params)
    if model.covariance.residual.correlated:
        raise JaxblockError('The standard heritability assumes independent plots. Use kind="cullis" or "piepho".')
    weights = np.where(model.present, model.row_weights, 1)
    variances = model.covariance.residual.variances(own, len(weights)) / weights
    noise = (genotypes.totals(variances) / genotypes.totals(np.ones(len(weights))) ** 2).mean()
    for other, part in zip(analysis.specification.random, parts, strict=True):
        if other is not effects.random and _involves(other, effects.random):
            if other.coding is not None or not other.term.is_component:
                raise JaxblockError(f'The standard heritability has no place for {other.name!r}. Use kind="cullis".')
            cells = combine([genotypes.codes, other.term.effect.codes])[1]
            noise += part[0] * (1 / np.bincount(cells[:, 0])).mean()
    return genetic / (genetic + noise)


def _involves(other: RandomTerm, genotype: RandomTerm) -> bool:
    """Whether each level of the other term belongs to one genotype, however it is labelled."""
    return len(combine([other.term.effect.codes, genotype.term.effect.codes])[1]) == len(other.levels)
