"""Responses drawn from a design's model."""

import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.covariance.relationships.kinship import Kinship
from jaxblock.covariance.terms import Term, TermValues
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.likelihood.arguments import as_floats, as_parameters, check_design, is_traced
from jaxblock.linalg.arrays import Array, standard_numerics
from jaxblock.linalg.effects import times
from jaxblock.linalg.inverses import symmetric_root
from jaxblock.systems.choice import drawn_residuals
from jaxblock.systems.model import MixedModel

RESPONSE_STREAM = 2**31 + 1  # the streams of the terms are numbered from 0
Sampler = Callable[[Array, tuple[int, ...]], Array]  # (key, shape) to draws with mean 0 and variance 1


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
    """One response, with NaN in the rows that the design leaves out."""
    *terms, residuals = parts_of_draw(key, model, params, chosen)
    if model.family is not None:
        fixed = times(model.fixed.effects, model.fixed.working(params[len(model.covariance.parameters) :]))
        return draw_generalised(key, model, params, sum(terms, fixed + mean))
    drawn = jnp.where(model.row_weights > 0, sum(terms, residuals), jnp.nan)
    return (drawn if model.offset is None else drawn + model.offset) + mean


def draw_generalised(key: Array, model: MixedModel, params: Array, eta: Array) -> Array:
    """A response, given its linear predictor but for the offset. The key may be one that `parts_of_draw` has used."""
    assert model.observations is not None
    used = model.row_weights > 0
    values = model.covariance.split(params)[-1]
    eta = jnp.where(used, eta if model.offset is None else eta + model.offset, 0)
    own = jax.random.fold_in(key, np.uint32(RESPONSE_STREAM))
    return jnp.where(used, model.observations.family.draw(own, model.observations.trials, eta, values), jnp.nan)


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
        keys, model, jnp.broadcast_to(mean, (size, model.present.shape[-1]))
    )


@standard_numerics
def simulate(
    key: Array,
    design: MixedModel,
    params: Array,
    size: int | None = None,
    *,
    mean: Array | float = 0.0,
    distribution: Any = "normal",
    first: Array | int = 0,
) -> jax.Array:
    """Draws responses from a model. Rows that the design leaves out are NaN.

    Parameters
    ----------
    key
        A JAX random key.
    design
        One design; or a batch, for one response each.
    params
        In the order of `design.parameter_names`, or by name.
    size
        How many responses. By default one, with no leading axis.
    mean
        The expectation of each row. For a generalised design it is added to the linear predictor, and the fixed
        effects are the last of `params`.
    distribution
        "normal", "t(5)", "laplace", "gamma(2)", "exponential", "lognormal(0.5)", a function of (key, shape) with mean 0
        and variance 1, or a dict of these by term and "residual".
    first
        Replicate i depends only on `key` and `first + i`, so a long run can be drawn in pieces.

    Returns
    -------
    jax.Array
        An array of shape (size, n), or (n,).

    Raises
    ------
    JaxblockError
        If a parameter is missing or out of range, or the distribution is unknown.

    Examples
    --------
    >>> import jax
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> jb.simulate(jax.random.key(0), design, {"block": 1, "residual": 0.5}, size=100).shape
    (100, 9)
    """
    check_design(design)
    if isinstance(key, numbers.Number):
        raise JaxblockError(f"simulate needs a JAX key, not a number. Pass jax.random.key({key}).")
    batch = design.present.shape[:-1]
    if not (size is None or (isinstance(size, numbers.Integral) and size >= 0 and batch in ((), (size,)))):
        raise JaxblockError(f"size is {size!r}. Give a whole number from 0, or for a batch of designs leave it out.")
    if np.shape(mean)[-1:] not in ((), (1,), design.present.shape[-1:]):
        raise JaxblockError(f"mean has shape {np.shape(mean)}. Give a number, or one for each row of the design.")
    values = as_parameters(design, params)
    if not isinstance(values, jax.core.Tracer):
        for value, (name, each) in zip(np.asarray(values), design.covariance.parameters.items(), strict=False):
            if not each.lower <= value <= each.upper:
                raise JaxblockError(
                    f"{name} = {value:g} cannot be simulated. It must lie from {each.lower:g} to {each.upper:g}."
                )
    count = batch[0] if batch else 1 if size is None else int(size)
    refuse_frequencies(design)
    chosen = samplers(design, distribution)
    first = jnp.asarray(first, jnp.uint32)
    mean = as_floats("mean", design.in_row_order(mean))
    if design.family is None:  # any shape of mean broadcasts against the draws
        drawn = simulated(key, design, values, count, chosen, first, 0.0)
        return (drawn if batch or size is not None else drawn[0]) + mean
    drawn = simulated(key, design, values, count, chosen, first, mean)
    return drawn if batch or size is not None else drawn[0]
