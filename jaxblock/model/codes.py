"""Models from integer codes: one, a batch of them, or one that is being traced."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.core.covariance.residuals import Residual
from jaxblock.core.covariance.terms import Term
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.families.family import BaseFamily, is_count
from jaxblock.core.families.observations import FamilyResidual, Observations
from jaxblock.core.families.ordinal import Ordinal
from jaxblock.core.linalg.arrays import Array, is_traced, namespace
from jaxblock.core.linalg.effects import Effect, spans
from jaxblock.core.systems.model import Fixed, MixedModel
from jaxblock.core.systems.unindexed import Unindexed
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.formulas.smoothness import with_regular_covariates, with_regular_weights
from jaxblock.model.holding import held_values
from jaxblock.model.matrices import checked_covariance
from jaxblock.model.relatives.labelled import Relatives


def model_from_codes(
    fixed: Mapping[str, Any],
    random: Mapping[str, Any],
    mask: Any,
    covariates: Mapping[str, Any],
    weights: Any,
    levels: Mapping[str, int] | None,
    hold: Mapping[str, Any] | None,
    kinship: Mapping[str, Any],
    family: BaseFamily | None = None,
) -> tuple[MixedModel, list[str]]:
    """The model, and the names of its coefficients."""
    if not all(isinstance(each, Mapping) for each in (fixed, random, covariates, kinship)) or "residual" in random:
        raise JaxblockError('Give factors by name, as in ⟦random={"block": codes}⟧. No term may be called "residual".')
    for name in levels or {}:
        if name not in fixed and name not in random:
            raise unknown_name("factor", name, [*fixed, *random])
    related = {name: each for name, each in kinship.items() if isinstance(each, Relatives) and name in random}
    matrices = {
        name: _kinship(name, each, random, levels or {}) for name, each in kinship.items() if name not in related
    }
    levels = {**(levels or {}), **{name: len(each.labels) for name, each in related.items()}}
    levels = {**(levels or {}), **{name: matrix.shape[-1] for name, matrix in matrices.items()}}
    given = [*fixed.items(), *random.items(), *covariates.items(), ("mask", mask), ("weights", weights)]
    shapes = [(name, np.shape(array)) for name, array in given if array is not None]
    if (
        len({shape[-1:] for _, shape in shapes}) != 1
        or len({s for _, s in shapes if len(s) != 1}) > 1
        or not shapes[0][1]
    ):
        raise JaxblockError(
            f"Every array needs shape (n,) or (batch, n), with one n and one batch, not {dict(shapes)}."
        )
    shape = max((shape for _, shape in shapes), key=len)
    batch = _batch_shape(shape[:-1], matrices)
    present = np.ones((*batch, shape[-1]), bool)
    if mask is not None:
        present = present & _checked("mask", mask, "b", "True or False")
    if weights is not None:
        weights, present = _weights(weights, present)
    factors = {name: _factor(name, codes, present, levels) for name, codes in fixed.items()}
    terms = []
    for name, codes in random.items():
        between = Kinship(_for_each(matrices[name], batch, 2)) if name in matrices else None
        term = Term(_factor(name, codes, present, levels), name, name, between=between)
        terms.append(_with_relationship(term, related[name]) if name in related else term)
    columns = [_numbers(name, values, present) for name, values in covariates.items()]
    names = ["Intercept", *(f"{name}[T.{level}]" for name, each in factors.items() for level in range(1, each.levels))]
    residual = Residual() if family is None else Residual((FamilyResidual(own=tuple(family.parameters.items())),))
    covariance = Covariance(tuple(terms), residual)
    held = held_values(covariance, hold)
    held = None if held is None else _for_each(held, batch, 1)
    model = MixedModel(
        _fixed(list(factors.values()), columns, present), covariance, present, weights, held, Unindexed()
    )
    model = model if family is None else _generalised(model, family)
    return with_regular_covariates(model, list(covariates)), [*names, *covariates]


def _with_relationship(term: Term, relatives: Relatives) -> Term:
    """A code is a place among its labels."""
    if relatives.groups is not None or term.effect.codes.ndim > 1 or is_traced(term.effect.codes):
        raise JaxblockError(
            f"The Relationship of {term.name!r} needs one design whose codes are known, and no genetic groups. Use "
            "Design.from_formula, or give a matrix."
        )
    between, level_rows = relatives.structure.for_levels(np.arange(term.effect.levels, dtype=np.int32))
    return replace(term, between=between, level_rows=level_rows)


def _generalised(model: MixedModel, family: BaseFamily) -> MixedModel:
    if isinstance(family, Ordinal) and len(family.scores) < 2:
        raise JaxblockError('Give the number of scores, as in ⟦family="ordinal(5)"⟧ for the scores 1 to 5.')
    trials = np.ones(model.present.shape)
    frequencies = model.weights
    if family.has_trials and model.weights is not None:
        trials = namespace(model).where(model.present, model.weights, 1)
        frequencies = None
        if not (is_traced(trials) or is_count(trials).all()):
            raise JaxblockError(f"The weights of a {family.name} design are its numbers of trials. Give whole numbers.")
    return replace(model, weights=frequencies, observations=Observations(family, trials))


def _for_each(array: Array, batch: tuple[int, ...], axes: int) -> Array:
    return namespace(array).broadcast_to(array, (*batch, *array.shape[-axes:]))


def _batch_shape(batch: tuple[int, ...], matrices: Mapping[str, Array]) -> tuple[int, ...]:
    shapes = {batch, *(matrix.shape[:-2] for matrix in matrices.values())} - {()}
    if len(shapes) > 1:
        raise JaxblockError(f"The arrays and kinships need one size of batch, not {sorted(shapes)}.")
    return shapes.pop() if shapes else ()


def _kinship(name: str, matrix: Any, random: Mapping[str, Any], levels: Mapping[str, int]) -> Array:
    if name not in random:
        raise unknown_name("random term for kinship", name, random)
    matrix = _checked(f"kinship of {name}", matrix, "biuf", "numbers").astype(float)
    order = levels.get(name, matrix.shape[-1] if matrix.ndim else 0)
    if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (order, order):
        raise JaxblockError(
            f"The kinship of {name!r} has shape {matrix.shape}. Give a row and a column for each of its levels."
        )
    if is_traced(matrix):
        return (matrix + matrix.mT) / 2
    checked = [
        checked_covariance(f"The kinship of {name!r}", one, range(order)) for one in matrix.reshape(-1, order, order)
    ]
    return np.reshape(checked, matrix.shape)


def _weights(given: Any, present: Array) -> tuple[Array, Array]:
    """The weights, and the rows that they leave in. Traced weights leave the plan as it is: it holds no numbers."""
    weights = _numbers("weights", given, present)
    if is_traced(weights):
        # A negative or NaN weight cannot be refused here. It spoils every result instead.
        return with_regular_weights(jnp.where(weights >= 0, weights, jnp.inf), present), present
    if (weights < 0).any():
        raise JaxblockError("A weight is negative. A weight is a reciprocal variance; zero leaves the plot out.")
    return weights, weights > 0


def _checked(name: str, array: Any, kinds: str, wanted: str) -> Array:
    array = (jnp if is_traced(array) else np).asarray(array)
    if array.dtype.kind not in kinds:
        raise JaxblockError(f"{name!r} holds {array.dtype}, and it must hold {wanted}. For labels use from_formula.")
    return array


def _numbers(name: str, array: Any, present: Array) -> Array:
    array = _checked(name, array, "biuf", "numbers")
    xp = namespace(array, present)
    values = xp.where(present, array.astype(float), 0)
    if xp is np and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise JaxblockError(
            f"{name!r} is not finite at {place}. Correct the value, or leave the plot out with ⟦mask=⟧."
        )
    return values


def _factor(name: str, codes: Any, present: Array, levels: Mapping[str, int] | None) -> Effect:
    codes = _checked(name, codes, "iu", "integer codes")
    count = (levels or {}).get(name)
    if isinstance(codes, np.ndarray):
        used = np.where(present, codes, 0) if isinstance(present, np.ndarray) else codes
        count = int(used.max(initial=0)) + 1 if count is None else count
        if used.min(initial=0) < 0 or used.max(initial=0) >= count:
            raise JaxblockError(
                f"The codes of {name!r} run from {used.min()} to {used.max()}, outside 0 to {count - 1}. To leave a "
                "plot out use ⟦mask=⟧."
            )
    elif count is None:
        raise JaxblockError(
            f"The codes of {name!r} are traced, so their number is unknown. Give ⟦levels={{{name!r}: n}}⟧."
        )
    return Effect(namespace(codes, present).where(present, codes.astype(np.int32), -1), None, int(count))


def _fixed(factors: list[Effect], columns: list[Array], present: Array) -> Fixed:
    xp = namespace(columns, present)
    batch = present.shape[:-1]
    intercept = Effect(present.astype(np.int32) - 1, None, 1)
    coded = [intercept]
    for factor in factors:
        if factor.levels > 1:  # the first level has no column
            coded.append(Effect(namespace(factor).maximum(factor.codes - 1, -1), None, factor.levels - 1))
    by_size = sorted(range(len(coded)), key=lambda index: -coded[index].size)
    effects = [coded[index] for index in by_size]
    size = sum(effect.size for effect in effects)
    working = dict(zip(by_size, spans(effects), strict=True))
    of_factors = [np.arange(size)[working[index]] for index in range(len(coded))]
    of_covariates = size + np.arange(len(columns))
    order = np.concatenate([*of_factors, of_covariates])
    recoding = np.broadcast_to(np.eye(size + len(columns))[:, size:], (*batch, len(order), len(columns)))
    if columns:
        values = xp.stack(columns, -1)
        means = values.sum(-2, keepdims=True) / xp.maximum(present.sum(-1), 1)[..., None, None]
        effects.append(Effect(intercept.codes, present[..., None] * (values - means), 1))
        recoding = recoding - means * (np.arange(len(order)) == order[0])[:, None]
    return Fixed(tuple(effects), recoding, np.broadcast_to(order.astype(np.int32), (*batch, len(order))))
