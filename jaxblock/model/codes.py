"""Models from integer codes: one, a batch of them, or one that is being traced."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.residuals import Residual
from jaxblock.covariance.terms import Covariance, Term
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.likelihood.model import Fixed, MixedModel
from jaxblock.linalg.arrays import Array, namespace
from jaxblock.linalg.effects import Effect, spans
from jaxblock.memory import require_memory
from jaxblock.model.holding import held_values


def model_from_codes(
    fixed: Mapping[str, Any],
    random: Mapping[str, Any],
    mask: Any,
    covariates: Mapping[str, Any],
    weights: Any,
    levels: Mapping[str, int] | None,
    hold: Mapping[str, float] | None,
) -> tuple[MixedModel, list[str]]:
    """The model, and the names of its coefficients."""
    if not all(isinstance(each, Mapping) for each in (fixed, random, covariates)) or "residual" in random:
        raise JaxblockError('Give factors by name, as in random={"block": codes}. No term may be called "residual".')
    for name in levels or {}:
        if name not in fixed and name not in random:
            raise unknown_name("factor", name, [*fixed, *random])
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
    xp = jnp if any(isinstance(array, jax.core.Tracer) for _, array in given) else np
    present = xp.broadcast_to(True if mask is None else _checked("mask", mask, "b", "True or False"), shape)
    if weights is not None:
        weights = _numbers("weights", weights, present)
        if xp is np and (weights < 0).any():
            raise JaxblockError("A weight is negative. A weight is a reciprocal variance; zero leaves the plot out.")
        present = weights > 0
    factors = {name: _factor(name, codes, present, levels) for name, codes in fixed.items()}
    terms = tuple(Term(_factor(name, codes, present, levels), None, name, name) for name, codes in random.items())
    columns = [_numbers(name, values, present) for name, values in covariates.items()]
    names = ["Intercept", *(f"{name}[T.{level}]" for name, each in factors.items() for level in range(1, each.levels))]
    covariance = Covariance(terms, Residual())
    held = held_values(covariance, hold)
    held = None if held is None else np.broadcast_to(held, (*shape[:-1], len(held)))
    model = MixedModel(_fixed(list(factors.values()), columns, present), covariance, present, weights, held, None)
    return model, [*names, *covariates]


def _checked(name: str, array: Any, kinds: str, wanted: str) -> Array:
    array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
    if array.dtype.kind not in kinds:
        raise JaxblockError(f"{name!r} holds {array.dtype}, and it must hold {wanted}. For labels use from_formula.")
    return array


def _numbers(name: str, array: Any, present: Array) -> Array:
    array = _checked(name, array, "biuf", "numbers")
    xp = namespace(array, present)
    values = xp.where(present, array.astype(float), 0)
    if xp is np and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise JaxblockError(f"{name!r} is not finite at {place}. Correct the value, or leave the plot out with mask=.")
    return values


def _factor(name: str, codes: Any, present: Array, levels: Mapping[str, int] | None) -> Effect:
    codes, count = _checked(name, codes, "iu", "integer codes"), (levels or {}).get(name)
    if isinstance(codes, np.ndarray):
        used = np.where(present, codes, 0) if isinstance(present, np.ndarray) else codes
        count = int(used.max(initial=0)) + 1 if count is None else count
        if used.min(initial=0) < 0 or used.max(initial=0) >= count:
            raise JaxblockError(
                f"The codes of {name!r} run from {used.min()} to {used.max()}, outside 0 to {count - 1}. To leave a "
                "plot out use mask=."
            )
    elif count is None:
        raise JaxblockError(
            f"The codes of {name!r} are traced, so their number is unknown. Give levels={{{name!r}: n}}."
        )
    return Effect(namespace(codes, present).where(present, codes.astype(np.int32), -1), None, int(count))


def _fixed(factors: list[Effect], columns: list[Array], present: Array) -> Fixed:
    xp, batch = namespace(factors, columns, present), present.shape[:-1]
    intercept = Effect(present.astype(np.int32) - 1, None, 1)
    coded = [intercept, *(Effect(xp.maximum(e.codes - 1, -1), None, e.levels - 1) for e in factors if e.levels > 1)]
    by_size = sorted(range(len(coded)), key=lambda index: -coded[index].size)
    effects = [coded[index] for index in by_size]
    size = sum(effect.size for effect in effects)
    working = dict(zip(by_size, spans(effects), strict=True))
    order = np.concatenate(
        [np.arange(size)[working[index]] for index in range(len(coded))] + [size + np.arange(len(columns))]
    )
    recoding = np.broadcast_to(np.eye(size + len(columns))[:, size:], (*batch, len(order), len(columns)))
    if columns:
        values = xp.stack(columns, -1)
        means = values.sum(-2, keepdims=True) / xp.maximum(present.sum(-1), 1)[..., None, None]
        effects.append(Effect(intercept.codes, present[..., None] * (values - means), 1))
        recoding = recoding - means * (np.arange(len(order)) == order[0])[:, None]
    return Fixed(tuple(effects), recoding, np.broadcast_to(order.astype(np.int32), (*batch, len(order))))


def reduction_size(model: MixedModel) -> int:
    """About how many array elements it takes to reduce one design on the device."""
    levels = sum(effect.size for effect in model.covariance.effects)
    absorbed, *others = (effect.size for effect in model.fixed.effects)
    columns = levels + sum(others)
    return columns * (absorbed + columns * (2 + len(model.covariance.terms))) + 4 * model.present.shape[-1]


def check_reducible(model: MixedModel, algebra: str | None = None) -> None:
    if algebra is not None:
        raise JaxblockError("A batch of designs, or a traced one, chooses its own algebra. Leave algebra= out.")
    levels = sum(effect.size for effect in model.covariance.effects)
    remedy = "Number the levels from 0 without gaps, and fit a large trial as a design of its own."
    require_memory(64 * reduction_size(model), f"Reducing each design, with {levels:,} random levels,", remedy)
