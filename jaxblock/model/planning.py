"""Giving a design its system, and refusing a design whose parameters cannot be told apart."""

import re
from dataclasses import replace

import jax
import numpy as np

from jaxblock.core.linalg.arrays import Matrix, Vector, rank_tolerance
from jaxblock.core.linalg.effects import Effect
from jaxblock.core.linalg.inverses import independent
from jaxblock.core.systems import choice, identifiability
from jaxblock.core.systems.direct.plans import Packing
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing
from jaxblock.runtime.compilation import Compiled
from jaxblock.runtime.placement import Placement, place_on_host

_structured_gram = Compiled(identifiability.structured_gram, (), lambda system: system.density.cost.effort(), once=True)


def prepared(
    model: MixedModel,
    algebra: str | None = None,
    *,
    spectral: bool = False,
    reused: bool = True,
    whole: bool = True,
    negative: bool = False,
) -> MixedModel:
    """The model with its plan and cache. See `choice.planned` and `choice.with_cache` for the options.

    Unless it is `reused`, a structured model is checked for confounding later, by its first evaluation.
    """
    choice.check_algebra(model, algebra)
    for term, free in zip(model.covariance.terms, model.covariance.split(model.free), strict=False):
        if term.effect.values is None and free.any() and _has_one_level(term.effect):
            raise JaxblockError(
                f"The random term {term.name!r} has one level, and a variance needs two. Drop the term."
            )
    with jax.enable_x64():  # the host works in float64
        model = choice.with_cache(
            choice.planned(model, algebra, spectral, negative, not reused), reused, whole or negative
        )
    least_squares = model.cache.least_squares
    plots = int(least_squares.count) // model.predictors.rows
    if plots <= least_squares.active.sum() and (model.free.any() or model.predictors.rows > 1):
        raise JaxblockError(
            f"The fixed effects use up all {plots} plots, which leaves no degrees of freedom to "
            "estimate a variance from. Drop a fixed term, or add plots."
        )
    if model.family is not None:
        _refuse_confounded_terms(model)
        return model
    identifiable = choice.known_identifiable(model)
    if not identifiable and (reused or model.covariance.components_only):
        refuse_confounded(model, place_on_host(needs_float64=False))
    if identifiable is False:
        raise JaxblockError("The variances are too nearly confounded to be told apart. Drop a random term.")
    return model


def for_v_itself(model: MixedModel) -> MixedModel:
    """A model that `prepared` has accepted, with the system that needs no inverse of the residual variance."""
    model = replace(model, covariance=model.covariance.with_dense_kinships())
    with jax.enable_x64():
        return choice.with_cache(replace(model, plan=Packing(model, for_one_fit=True).plan()), reused=False)


def _has_one_level(effect: Effect) -> bool:
    codes = np.concatenate([each.codes for each in effect.memberships])
    return bool(np.ptp(codes[codes >= 0]) == 0)


def refuse_confounded(model: MixedModel, placement: Placement) -> None:
    covariance = model.covariance
    if covariance.components_only:
        gram, sizes = identifiability.linear_gram(model.cache.least_squares, covariance)
    else:
        with placement.scope():
            gram, sizes = _structured_gram(model.rebased(standardised=True).system())
    free = np.flatnonzero(model.free)
    _refuse_dependent(gram[np.ix_(free, free)], sizes[free], [covariance.reported_names[index] for index in free])


def _refuse_confounded_terms(model: MixedModel) -> None:
    """Of a generalised model. A term with a level for each plot is allowed, since the family sets the residual."""
    pairs = zip(model.covariance.terms, model.covariance.split(model.free), strict=False)
    terms = tuple(term for term, free in pairs if term.is_component and free.all())
    gram, sizes = identifiability.linear_gram(model.cache.least_squares, replace(model.covariance, terms=terms))
    _refuse_dependent(gram[:-1, :-1], sizes[:-1], [term.name for term in terms])


def _refuse_dependent(gram: Matrix, sizes: Vector, names: list[str]) -> None:
    distinct = independent(gram, sizes)
    if distinct.all():
        return
    last = int(distinct.argmin())
    if gram[last, last] <= rank_tolerance(gram) ** 2 * sizes[last]:
        raise JaxblockError(
            f"{names[last]!r} cannot be estimated: the fixed effects absorb all of its variation, or no plot bears on "
            "it. Make the term either fixed or random, or drop it."
        )
    lengths = np.sqrt(gram.diagonal()[: last + 1])
    scaled = gram[: last + 1, : last + 1] / lengths / lengths[:, None]
    coefficients = np.linalg.solve(scaled[:-1, :-1], scaled[-1, :-1])
    partners = [names[i] for i in np.flatnonzero(np.abs(coefficients) > 1e-5)]
    reason = "they describe the same variation among the error contrasts, as when two terms group the plots alike"
    if names[last].startswith("residual"):
        reason = "no degrees of freedom are left for the residual alone, as when a term has one plot in each level"
    if re.fullmatch(r"cor\(.*,.*\)", names[last]):  # of two terms
        raise JaxblockError(
            f"{names[last]!r} cannot be told apart from {listing(map(repr, partners))}. A covariance between two terms "
            "needs individuals, or relatives, that have both effects: as when dams have records or parents of their "
            "own. Leave that entry out of ⟦covariance=⟧."
        )
    raise JaxblockError(
        f"{names[last]!r} cannot be told apart from {listing(map(repr, partners))}: {reason}. Drop one of the terms, "
        "or give one variance a value with ⟦hold=⟧."
    )
