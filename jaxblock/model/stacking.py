"""Designs of different sizes as one batch."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxblock.core.covariance.autoregressive import Autoregressive
from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.core.covariance.residuals import Residual, ResidualModel
from jaxblock.core.covariance.terms import Term
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.covariance.unstructured import Unstructured
from jaxblock.core.families.observations import Observations
from jaxblock.core.linalg.arrays import Array
from jaxblock.core.linalg.effects import Effect, spans
from jaxblock.core.systems.choice import plan_on_device
from jaxblock.core.systems.model import Fixed, MixedModel
from jaxblock.core.systems.unindexed import Unindexed
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.design import Design, model_of


def check_alike(designs: Sequence[Design]) -> None:
    if not designs or not all(isinstance(each, Design) and model_of(each).present.ndim == 1 for each in designs):
        raise JaxblockError("Give a list of one or more single designs, each from Design.from_formula or from_codes.")
    first = model_of(designs[0])
    names = tuple(first.covariance.parameters)
    for position, model in enumerate(map(model_of, designs)):
        if (model.family, model.predictors) != (first.family, first.predictors):
            raise JaxblockError(f"Design {position} has another family or link than design 0. Fit them apart.")
        if tuple(model.covariance.parameters) != names:
            raise JaxblockError(
                f"Design {position} has the parameters {listing(model.covariance.parameters)}, but design 0 has "
                f"{listing(names)}. The designs of a batch need the same random terms in the same order."
            )


def stack(designs: Iterable[Design]) -> Design:
    """One batch of designs, for `fit_batch` or `jax.vmap`. Smaller designs are padded with rows that are left out.

    Parameters
    ----------
    designs
        Single designs with the same parameters. A response is padded at its end, with anything.

    Returns
    -------
    Design
        A `Design` whose arrays have a leading batch axis.

    Raises
    ------
    JaxblockError
        If the designs differ in their parameters, or one of the padded size would not fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxblock as jb
    >>> small, large = (jb.Design.from_codes(random={"block": np.arange(n) // 2}) for n in (6, 8))
    >>> jb.stack([small, large]).parameter_names
    ('block', 'residual')
    """
    designs = list(designs)
    check_alike(designs)
    names = designs[0].coefficient_names
    same_names = all(design.coefficient_names == names for design in designs)
    return Design._of(
        _stacked_model([model_of(each) for each in designs]), names if same_names else None, _ModelsWithLabels(designs)
    )


def _stacked_model(models: Sequence[MixedModel]) -> MixedModel:
    first = models[0]
    present = _padded([each.present for each in models])
    terms = tuple(map(_term, zip(*(each.covariance.terms for each in models), strict=True)))
    residual = Residual(tuple(map(_residual, zip(*(each.covariance.residual.models for each in models), strict=True))))
    weights = held = None
    if any(each.weights is not None for each in models):
        weights = _padded([each.present * 1.0 if each.weights is None else each.weights for each in models])
    if any(each.held is not None for each in models):
        free = np.full(len(first.covariance.parameters), np.nan)
        held = np.stack([free if each.held is None else each.held for each in models])
    model = MixedModel(_fixed(models), Covariance(terms, residual), present, weights, held, Unindexed())
    model = replace(model, observations=_observations([each.observations for each in models]))
    model = replace(model, plan=plan_on_device(model))
    if any(each.offset is not None for each in models):
        offsets = [0.0 * each.present if each.offset is None else each.offset for each in models]
        model = replace(model, offset=_padded(offsets))
    return model


class _ModelsWithLabels:
    """The labelled model of each design, found when it is needed."""

    def __init__(self, designs: Sequence[Design]) -> None:
        self._sources = [design._labelled for design in designs]

    def __getitem__(self, index: int) -> Any:
        return self._sources[index] and self._sources[index][0]


def _observations(alike: Sequence[Any]) -> Observations | None:
    if alike[0] is None:
        return None
    columns = None if alike[0].columns is None else _padded([each.columns for each in alike])
    trials, starts = _padded([each.trials for each in alike], 1), _stacked([each.curve_start for each in alike])
    return replace(alike[0], trials=trials, columns=columns, curve_start=starts)


def _term(alike: Sequence[Term]) -> Term:
    alike = [each.with_dense_kinship() for each in alike]
    between = [each.between for each in alike]
    if any(each.kinship is not None for each in alike):
        between = [Kinship(np.eye(each.effect.levels)) if each.between is None else each.between for each in alike]
    return replace(
        alike[0],
        effect=_effect([each.effect for each in alike]),
        within=_structure([each.within for each in alike]),
        between=_structure(between),
        level_rows=_stacked([each.level_rows for each in alike]),
    )


def _residual(alike: Sequence[ResidualModel]) -> ResidualModel:
    factors = zip(*(each.structure.factors for each in alike), strict=True)
    blocks = None
    if any(each.blocks is not None for each in alike):
        blocks = _padded([0 * each.positions[0] if each.blocks is None else each.blocks for each in alike])
    return replace(
        alike[0],
        structure=Kronecker(tuple(map(_structure, factors))),
        positions=_stacked([each.positions for each in alike]),
        sections=_stacked([each.sections for each in alike]),
        blocks=blocks,
    )


def _structure(alike: Sequence[Any]) -> Any:
    if all(isinstance(each, Autoregressive) for each in alike):
        return max(alike, key=lambda each: each.size)
    if any(isinstance(each, Unstructured) and each.basis is not None for each in alike):
        identity = np.eye(len(alike[0].labels))
        alike = [
            replace(each, basis=identity, inverse_basis=identity) if each.basis is None else each for each in alike
        ]
    return _stacked(alike)


def _stacked(trees: Sequence[Any]) -> Any:
    if len({jax.tree.structure(tree) for tree in trees}) > 1:
        raise JaxblockError(
            "The models have different covariance structures, which one program cannot hold. Give them the same "
            "structure, or give fit_batch the list itself."
        )
    return jax.tree.map(lambda *leaves: _padded(leaves), *trees)


def _padded(arrays: Sequence[np.ndarray], fill: int = 0) -> np.ndarray:
    result = np.full((len(arrays), *np.max([array.shape for array in arrays], 0)), fill, arrays[0].dtype)
    for row, array in zip(result, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return result


def _effect(effects: Sequence[Effect]) -> Effect:
    values = None
    if any(effect.values is not None for effect in effects):
        values = _padded([_values_or_ones(effect) for effect in effects])
    also = None
    if any(effect.also is not None for effect in effects):
        also = _padded([_further_codes(effect) for effect in effects], -1)
    codes = _padded([effect.codes for effect in effects], -1)
    further = _stacked([effect.also_values for effect in effects])
    return Effect(codes, values, max(effect.levels for effect in effects), also, further)


def _values_or_ones(effect: Effect) -> Array:
    return np.ones((len(effect.codes), 1)) if effect.values is None else effect.values


def _further_codes(effect: Effect) -> Array:
    return np.zeros((len(effect.codes), 0), np.int32) if effect.also is None else effect.also


def _fixed(models: Sequence[MixedModel]) -> Fixed:
    """Pads each factor to the most levels in its position, and moves the coefficients' columns to match."""
    factor_counts = [sum(effect.values is None for effect in each.fixed.effects) for each in models]
    factors = max(factor_counts)
    width = max(each.fixed.recoding.shape[1] for each in models)
    slots = []
    for each in models:
        own = each.fixed.effects
        absent = np.full(len(each.present), -1, np.int32)
        plain = [effect for effect in own if effect.values is None]
        covariates = list(own[len(plain) :]) or [Effect(absent, np.zeros((len(absent), 0)), 1)]
        slots.append(plain + [Effect(absent, None, 0)] * (factors - len(plain)) + covariates[:width])
    effects = [_effect(alike) for alike in zip(*slots, strict=True)]
    orders = []
    recodings = np.zeros((len(models), sum(effect.size for effect in effects), width))
    starts = [span.start for span in spans(effects)]
    for each, slot, recoding in zip(models, slots, recodings, strict=True):
        moved = np.concatenate([start + np.arange(own.size) for own, start in zip(slot, starts, strict=True)])
        recoding[moved, : each.fixed.recoding.shape[1]] = each.fixed.recoding
        orders.append(np.append(moved, -1)[each.fixed.order].astype(np.int32))
    return Fixed(tuple(effects), recodings, _padded(orders, -1))
