"""The effects of each predictor, placed in its rows: see `core.families.predictors`. And the way back."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxblock.core.families.predictors import Predictors
from jaxblock.core.linalg.effects import Effect, spans
from jaxblock.core.systems.model import Fixed
from jaxblock.model.aliasing import Aliasing
from jaxblock.model.formulas.coding import Coding
from jaxblock.model.random_terms import RandomTerm


def in_rows(effect: Effect, predictors: Predictors, name: str) -> Effect:
    is_own = np.tile(predictors.membership[:, predictors.names.index(name)], len(effect.codes))

    def placed(array: np.ndarray) -> np.ndarray:
        empty = -1 if array.dtype.kind == "i" else 0
        return np.where(is_own, np.repeat(array, predictors.rows, 0).T, empty).T.copy()

    return jax.tree.map(placed, effect)


def of_predictor(effect: Effect, predictors: Predictors, name: str) -> Effect:
    """With a row for each plot."""
    return jax.tree.map(lambda array: array[predictors.names.index(name) :: predictors.rows], effect)


def with_effect(random: RandomTerm, effect: Effect) -> RandomTerm:
    term = replace(random.term, effect=effect)
    return replace(random, term=term, members=tuple(replace(each, term=term) for each in random.members))


def joint_coding(codings: Mapping[str, Coding]) -> Coding:
    owners = tuple(name for name, coding in codings.items() for _ in coding.terms)
    terms, effects = (
        tuple(each for own in codings.values() for each in getattr(own, part)) for part in ("terms", "effects")
    )
    return Coding(
        terms,
        effects,
        {variable: values for own in codings.values() for variable, values in own.values.items()},
        owners,
    )


def joint_aliasing(aliasings: Mapping[str, Aliasing], predictors: Predictors) -> Aliasing:
    """The working columns of all: the factors, the largest first, and then the covariates as one effect."""
    own = [each.fixed for each in aliasings.values()]
    effects = [in_rows(effect, predictors, name) for name, each in aliasings.items() for effect in each.fixed.effects]
    ranked = sorted(
        range(len(effects)), key=lambda at: (0, -effects[at].size) if effects[at].values is None else (1, 0)
    )
    # For each joint working column, its place among those of the predictors side by side.
    sources = np.concatenate([np.arange(span.start, span.stop) for span in (spans(effects)[at] for at in ranked)])
    joint = [effects[at] for at in ranked if effects[at].values is None]
    if covariates := [each for each in effects if each.values is not None]:
        codes = np.max([each.codes for each in covariates], 0)
        joint.append(Effect(codes, np.concatenate([each.values for each in covariates], 1), 1))
    starts = np.cumsum([0, *(len(each.recoding) for each in own)])
    places = sources.argsort()
    order = np.concatenate(
        [np.where(each.order < 0, -1, places[start + each.order]) for each, start in zip(own, starts, strict=False)]
    )
    fixed = Fixed(tuple(joint), block_diag(*(each.recoding for each in own))[sources], order.astype(np.int32))
    null = block_diag(*(each.null for each in aliasings.values()))
    return Aliasing(fixed, null, sum(each.log_jacobian for each in aliasings.values()))
