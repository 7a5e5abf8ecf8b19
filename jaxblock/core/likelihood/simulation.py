"""Responses drawn from a design's model."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.core.covariance.terms import Term, TermValues
from jaxblock.core.linalg.arrays import Array, is_traced
from jaxblock.core.linalg.effects import times
from jaxblock.core.linalg.inverses import symmetric_root
from jaxblock.core.systems.choice import drawn_residuals
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.runtime.numerics import standard_numerics

RESPONSE_STREAM = 2**31 + 1  # the streams of the terms are numbered from 0
Sampler = Callable[[Array, tuple[int, ...]], Array]  # (key, shape) to draws with mean 0 and variance 1
Distributions: TypeAlias = str | Sampler | Mapping[str, str | Sampler]  # for all terms, or for each


def _student(df: float, key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.t(key, df, shape) * math.sqrt((df - 2) / df)


def _gamma(order: float, key: Array, shape: tuple[int, ...]) -> Array:
    return (jax.random.gamma(key, order, shape) - order) / math.sqrt(order)


def _lognormal(sigma: float, key: Array, shape: tuple[int, ...]) -> Array:
    centred = jnp.expm1(sigma * jax.random.normal(key, shape) - sigma**2 / 2)
    variance = math.expm1(sigma**2)
    return centred / math.sqrt(variance)


_PLAIN: dict[str, Sampler] = {
    "normal": jax.random.normal,
    "laplace": lambda key, shape: jax.random.laplace(key, shape) / math.sqrt(2),
    "exponential": lambda key, shape: jax.random.exponential(key, shape) - 1,
}
_SHAPED = {"t": (_student, 2), "gamma": (_gamma, 0), "lognormal": (_lognormal, 0)}  # with the parameter's lower limit


@functools.cache  # equal names give one function, and so one compiled program
def _named_sampler(name: str) -> Sampler:
    match = re.fullmatch(r"(\w+)\((\d+\.?\d*)\)", name.replace(" ", ""))
    if match and match[1] in _SHAPED:
        function, limit = _SHAPED[match[1]]
        if float(match[2]) <= limit:
            raise JaxblockError(
                f"The distribution {name} has no finite, positive variance. Use a number above {limit}."
            )
        return functools.partial(function, float(match[2]))
    if name not in _PLAIN:
        raise unknown_name("distribution", name, (*_PLAIN, "t(5)", "gamma(2)", "lognormal(0.5)"))
    return _PLAIN[name]


def samplers(model: MixedModel, distribution: Any) -> tuple[Sampler, ...]:
    """One for each term, then one for the residual."""
    names = [*(term.name for term in model.covariance.terms), "residual"]
    chosen = distribution if isinstance(distribution, Mapping) else dict.fromkeys(names, distribution)
    known = names[:-1] if model.family is not None and isinstance(distribution, Mapping) else names
    for name in chosen:
        if name not in known:
            raise unknown_name("term", name, known)
    given = [chosen.get(name, "normal") for name in names]
    return tuple(each if callable(each) else _named_sampler(str(each)) for each in given)


def _term_draw(term: Term, values: TermValues, sampler: Sampler, key: Array) -> Array:
    relationship = term.relationship if values.between is None else Kinship(values.between)
    effects = sampler(key, (relationship.size, term.effect.width))
    if term.effect.width == 1:
        effects = effects * jnp.sqrt(values.within[0])
    elif term.to_user is None:
        effects = effects @ symmetric_root(values.within[0])
    else:  # drawn for the user's columns, so that the draws do not depend on the working basis
        root = symmetric_root(term.to_user @ values.within[0] @ term.to_user.T)
        effects = jnp.linalg.solve(term.to_user, root @ effects.T).T
    effects = relationship.root_times(effects)
    return term.effect.times((effects[term.level_rows] if term.has_sparse_inverse else effects).ravel())


def parts_of_draw(key: Array, model: MixedModel, params: Array, chosen: tuple[Sampler, ...]) -> list[Array]:
    """What each term adds to one response, and then the residuals."""
    covariance = model.covariance
    keys = jax.random.split(key, len(chosen))
    terms = zip(covariance.terms, covariance.term_values(params), chosen, keys, strict=False)
    residuals = drawn_residuals(model, covariance.split(params)[-1], lambda count: chosen[-1](keys[-1], (count,)))
    return [*(_term_draw(*each) for each in terms), residuals]


def draw(key: Array, model: MixedModel, params: Array, chosen: tuple[Sampler, ...], mean: Array) -> Array:
    """One response, with NaN in the plots that the design leaves out. `mean` is by plot, or by row of the effects."""
    *terms, residuals = parts_of_draw(key, model.on_rows(), params, chosen)
    if model.family is not None:
        fixed = times(model.fixed.effects, model.fixed.working(params[len(model.covariance.parameters) :]))
        return draw_generalised(
            key,
            model,
            params,
            sum(terms, fixed + (mean if len(mean) == len(fixed) else model.predictors.in_one(mean))),
        )
    drawn = jnp.where(model.row_weights > 0, sum(terms, residuals), jnp.nan)
    return (drawn if model.offset is None else drawn + model.offset) + mean


def draw_generalised(key: Array, model: MixedModel, params: Array, eta: Array) -> Array:
    """A response, given its linear predictor but for the offset. The key may be one that `parts_of_draw` has used."""
    assert model.observations is not None
    used = model.row_weights > 0
    values = model.covariance.split(params)[-1]
    observations, predictors = model.observations.within(used), model.predictors
    eta = predictors.of_plots(eta if model.offset is None else eta + predictors.in_one(model.offset))
    on_link = observations.on_link(jnp.where(used[:, None], eta, observations.any_predictors))
    own = jax.random.fold_in(key, np.uint32(RESPONSE_STREAM))
    return jnp.where(used, observations.draw(own, on_link, values), jnp.nan)


def require_in_range(model: MixedModel, params: Array) -> None:
    if is_traced(params):
        return
    for value, (name, each) in zip(np.asarray(params), model.covariance.parameters.items(), strict=False):
        if not each.lower <= value <= each.upper:
            raise JaxblockError(
                f"{name} = {value:g} cannot be simulated. It must lie from {each.lower:g} to {each.upper:g}."
            )


def refuse_frequencies(model: MixedModel) -> None:
    if model.family is not None and not is_traced(model.weights) and not np.isin(model.row_weights, (0, 1)).all():
        raise JaxblockError(
            "The weights are frequencies, so a row stands for several records, which one draw cannot. To simulate, "
            "give each record a row: data.loc[data.index.repeat(weights)]."
        )


def _threefry(key: Array) -> Array:
    """Under vmap JAX's other generators draw from a batch's first key alone, so draws would depend on `first`."""
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if key.dtype == jax.random.key(0, impl="threefry2x32").dtype:
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")


@functools.partial(jax.jit, static_argnums=(3, 4))
@standard_numerics
def simulated(
    key: Array, model: MixedModel, params: Array, size: int, chosen: tuple[Sampler, ...], first: Array, mean: Array
) -> Array:
    key = _threefry(key)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + jnp.arange(size, dtype=jnp.uint32))
    axis = 0 if model.present.ndim > 1 else None
    return jax.vmap(lambda key, model, mean: draw(key, model, params, chosen, mean), (0, axis, 0))(
        keys, model, jnp.broadcast_to(mean, (size, max((*jnp.shape(mean)[-1:], model.present.shape[-1]))))
    )
