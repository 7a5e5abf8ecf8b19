"""Designs of different sizes as one batch."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxblock.covariance.terms import Covariance
from jaxblock.errors import JaxblockError, listing
from jaxblock.likelihood.model import Fixed, MixedModel
from jaxblock.linalg.effects import Effect, spans
from jaxblock.model.codes import check_reducible
from jaxblock.model.design import Design


def check_alike(designs: Sequence[Design]) -> None:
    if not designs or not all(isinstance(design, Design) and design.present.ndim == 1 for design in designs):
        raise JaxblockError("Give a list of one or more single designs, each from Design.from_formula or from_codes.")
    names = designs[0].parameter_names
    for position, design in enumerate(designs):
        if design.parameter_names != names:
            raise JaxblockError(
                f"Design {position} has the parameters {listing(design.parameter_names)}, but design 0 has "
                f"{listing(names)}. The designs of a batch need the same random terms in the same order."
            )


def stack(designs: Iterable[Design]) -> Design:
    """One batch of designs, for `fit_batch` or `jax.vmap`. Smaller designs are padded with rows that are left out.

    The designs need the same random terms, each with one variance. A response is padded at its end, with anything.
    """
    designs = list(designs)
    check_alike(designs)
    if not all(design.covariance.components_only for design in designs):
        raise JaxblockError("Designs with a covariance structure cannot be stacked. Give fit_batch the list itself.")
    first, present = designs[0], _padded([design.present for design in designs])
    terms = []
    for position, term in enumerate(first.covariance.terms):
        alike = [design.covariance.terms[position] for design in designs]
        kinship = None
        if any(each.kinship is not None for each in alike):
            kinship = _padded([np.eye(each.effect.levels) if each.kinship is None else each.kinship for each in alike])
        terms.append(replace(term, effect=_effect([each.effect for each in alike]), kinship=kinship))
    weights = held = None
    if any(design.weights is not None for design in designs):
        weights = _padded([design.present * 1.0 if design.weights is None else design.weights for design in designs])
    if any(design.held is not None for design in designs):
        held = np.stack([np.full(len(terms) + 1, np.nan) if design.held is None else design.held for design in designs])
    model = MixedModel(
        _fixed(designs), Covariance(tuple(terms), first.covariance.residual), present, weights, held, None
    )
    check_reducible(model)
    same_names = all(design.coefficient_names == first.coefficient_names for design in designs)
    return Design._of(model, first.coefficient_names if same_names else None)


def _padded(arrays: Sequence[np.ndarray], fill: int = 0) -> np.ndarray:
    result = np.full((len(arrays), *np.max([array.shape for array in arrays], 0)), fill, arrays[0].dtype)
    for row, array in zip(result, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return result


def _effect(effects: Sequence[Effect]) -> Effect:
    values = None
    if any(effect.values is not None for effect in effects):
        values = _padded([np.ones((len(e.codes), 1)) if e.values is None else e.values for e in effects])
    return Effect(_padded([effect.codes for effect in effects], -1), values, max(effect.levels for effect in effects))


def _fixed(designs: Sequence[Design]) -> Fixed:
    """Pads each factor to the most levels in its position, and moves the coefficients' columns to match."""
    factors = max(sum(effect.values is None for effect in design.fixed.effects) for design in designs)
    width = max(design.fixed.recoding.shape[1] for design in designs)
    slots = []
    for design in designs:
        own, absent = design.fixed.effects, np.full(len(design.present), -1, np.int32)
        plain = [effect for effect in own if effect.values is None]
        covariates = list(own[len(plain) :]) or [Effect(absent, np.zeros((len(absent), 0)), 1)]
        slots.append(plain + [Effect(absent, None, 0)] * (factors - len(plain)) + covariates[:width])
    effects = [_effect(alike) for alike in zip(*slots, strict=True)]
    orders, recodings = [], np.zeros((len(designs), sum(effect.size for effect in effects), width))
    for design, slot, recoding in zip(designs, slots, recodings, strict=True):
        moved = np.concatenate([span.start + np.arange(e.size) for e, span in zip(slot, spans(effects), strict=True)])
        recoding[moved, : design.fixed.recoding.shape[1]] = design.fixed.recoding
        orders.append(np.append(moved, -1)[design.fixed.order].astype(np.int32))
    return Fixed(tuple(effects), recodings, _padded(orders, -1))
