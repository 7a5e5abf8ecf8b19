"""The bounds and the start of a search, and the options that shape its program."""

import functools
import numbers
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.structure import POWERS
from jaxblock.core.covariance.terms import Term
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.likelihood.arguments import as_floats
from jaxblock.core.likelihood.loglik import working_response
from jaxblock.core.likelihood.methods import check_quadrature, method_for
from jaxblock.core.linalg.arrays import Array, Params, PerPlot, Scalar, namespace
from jaxblock.core.solvers.methods import SolverChoice
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import Fittable, Statistics
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.status import Status

USUAL_LIMIT = 200  # on the steps of one run
SMALL_FIELD = 1000  # plots. In so few, chance often makes a further maximum at a negative correlation


@dataclass(frozen=True)
class Options:
    """Static: each combination is compiled separately."""

    solver: SolverChoice
    restricted: bool = True
    negative: bool = False
    multistart: bool = False
    started: bool = False  # the user gave the start
    components_only: bool = True
    profiled: bool = False  # the search is over ratios to the residual variance, which is profiled out
    curved: bool = False  # the search needs the second derivatives of V
    quadrature: int = 1  # points, for a generalised model
    unrolled: bool = True  # first steps are taken outside the loop, which makes a quicker but larger program


class Problem(NamedTuple):
    """The bounds and starts of a search, in working units: those in which the response has unit variance."""

    scale: Scalar  # the variance that the response was divided by
    lower: Params
    upper: Params
    is_variance: Params
    positive: Params  # residual variances, which the likelihood keeps off zero
    start: Params
    other_starts: Annotated[Array, "starts, parameters"]  # NaN where one is the same as `start`
    mean_eigenvalue: Scalar | None  # if there is one random term, whose variance ratio is to be scanned
    fault: Scalar


def options_for(
    model: MixedModel,
    solver: Any,
    method: str | None,
    start: Any,
    negative: bool,
    multistart: bool,
    quadrature: int = 1,
) -> Options:
    chosen = SolverChoice.of(solver)
    method = method_for(model, method)
    check_quadrature(model, method, quadrature)
    if model.family is not None:
        _check_generalised(chosen, negative)
    covariance = model.covariance
    of_terms = [each for term in covariance.terms for each in term.parameters.values()]
    if negative and any(each.kind == "deviation" for each in of_terms):
        raise JaxblockError(
            "⟦negative=True⟧ frees the variances of the random terms, and a correlation has no meaning beside a "
            "negative variance. Make the effects uncorrelated, as in (x || group), or leave out ⟦negative=True⟧."
        )
    if multistart and not (covariance.components_only or len(covariance.long_range_starts)):
        raise JaxblockError("Several starts are made only for plain variance components. Try others with ⟦start=⟧.")
    # Named solvers work on the variances themselves, as their papers do.
    free_scale = covariance.components_only and bool(covariance.terms) and model.held is None
    return Options(
        solver=chosen,
        restricted=method == "reml",
        negative=bool(negative),
        multistart=bool(multistart),
        started=start is not None,
        components_only=covariance.components_only,
        profiled=free_scale and chosen.is_automatic and model.plan.can_profile(model),
        curved=not chosen.is_automatic or _needs_curvature(covariance),
        quadrature=int(quadrature),
    )


def _check_generalised(solver: SolverChoice, negative: bool) -> None:
    if negative:
        raise JaxblockError("A generalised model has no residual to offset a negative variance. Leave out ⟦negative=⟧.")
    if solver.name in ("lbfgs", "optax"):
        raise JaxblockError('The solvers of optax serve Gaussian models alone. Use ⟦solver="auto"⟧.')


def _needs_curvature(covariance: Covariance) -> bool:
    """Where the information on a parameter can vanish, only the curvature of V limits its step.

    That is so for the root of a covariance matrix at zero, for a correlation beside a nugget, and perhaps for a user's
    structure. Too long a step would pass the highest maximum.
    """
    return covariance.can_be_singular or bool(len(covariance.long_range_starts)) or not covariance.equivariant


def iteration_limit(solver: Any, max_iterations: int | None) -> int:
    if max_iterations is None:
        return USUAL_LIMIT if isinstance(solver, str) else 20_000
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 0:
        raise JaxblockError(f"max_iterations is {max_iterations!r}. Give a whole number from 0.")
    return int(max_iterations)


def start_values(model: MixedModel, start: Any, negative: bool) -> Array | None:
    """A user's start, from an array or by name. NaN stands for the default."""
    if start is None:
        return None
    parameters = model.covariance.parameters
    if isinstance(start, Mapping) or hasattr(start, "to_dict"):
        named = dict(start)
        if model.family is not None:
            named = {model.family.parameter_name(name): value for name, value in named.items()}
        for name in named:
            if name not in parameters:
                raise unknown_name("parameter to start from called", name, parameters)
        # A deviation is named after the variance that is its square.
        powers = {name: 0.5 if each.kind == "deviation" else 1 for name, each in parameters.items()}
        start = [named.get(name, np.nan) ** power for name, power in powers.items()]
    with jax.enable_x64(namespace(start) is np or jax.enable_x64.value):
        start = as_floats("start", start)
    if model.family is not None and start.shape == (len(parameters) + model.fixed.order.shape[-1],):
        start = start[: len(parameters)]  # from an earlier fit, whose fixed effects least squares finds again
    if start.shape != (len(parameters),):
        raise JaxblockError(f"start has shape {start.shape}. Give one value for each of: {listing(parameters, 20)}.")
    if isinstance(start, np.ndarray):
        for index, (name, each) in enumerate(parameters.items()):
            residual = model.covariance.is_error_variance[index]
            below = start[index] <= 0 if residual else start[index] < each.lower and not negative
            if below or start[index] > each.upper or np.isinf(start[index]):
                raise JaxblockError(f"{name} cannot start at {start[index]:g}. Give a value inside its range.")
    return start


def problem_for(
    model: MixedModel, system: Fittable, y: PerPlot, options: Options, start: Params | None
) -> tuple[Problem, Statistics]:
    """The problem, and the response as the system's density reads it. `start` is in the user's parameters."""
    response, variance = working_response(model, system, y)
    covariance = model.covariance
    xp = namespace(response)
    dtype = np.dtype(jnp.result_type(float))
    parameters = list(covariance.parameters.values())
    units = covariance.units(response.scale)
    working_variance = 1 if covariance.equivariant else variance

    is_variance = np.array([each.kind == "variance" for each in parameters])
    may_be_negative = covariance.of_terms & is_variance & options.negative
    lower: Array = np.where(may_be_negative, -np.inf, [each.lower for each in parameters]).astype(dtype)
    upper: Array = np.array([each.upper for each in parameters], dtype)
    has_floor, floor = system.density.error_floor(options.restricted)
    positive = covariance.is_error_variance & has_floor
    lower = xp.where(positive, floor * working_variance, lower).astype(dtype)
    fault = response.fault

    shares = equal_shares(model, system.least_squares.weights) * working_variance
    if not all(each.has_variance for each in covariance.residual.models):
        shares = shares * _relative_variances(model, system, y)
    powers = np.array([POWERS[each.kind] for each in parameters], dtype)
    start_units = shares if is_variance.all() else shares**powers
    first = np.array([each.start for each in parameters], dtype) * start_units
    lower, upper, first = started(model, lower, upper, first, start, units)
    if model.held is not None:
        known_error = ~(model.free & ~covariance.of_terms).any()
        fault = xp.where(known_error & (fault == Status.EXACT_FIT.value), 0, fault)
    others = covariance.long_range_starts
    if len(y) <= SMALL_FIELD:
        others = np.concatenate([others, covariance.alternating_starts])
    others = others[: None if start is None else 0].astype(dtype)
    is_scanned = covariance.components_only and len(covariance.terms) == 1
    eigenvalue = system.density.mean_eigenvalue() if is_scanned else None
    return Problem(response.scale, lower, upper, is_variance, positive, first, others, eigenvalue, fault), response.data


def started(
    model: MixedModel, lower: Params, upper: Params, first: Params, start: Params | None, units: Params
) -> tuple[Params, Params, Params]:
    """The bounds and the start, with what the user has given or holds."""
    xp = namespace(model, first, start)
    covariance = model.covariance
    dtype = lower.dtype
    if start is not None:
        given = xp.where(xp.isnan(start), covariance.converted(first, standardised=False), start / units)
        first = covariance.from_user(given)
    if model.held is not None:
        lower, upper = (xp.where(model.free, bound, model.held / units) for bound in (lower, upper))
    return lower, upper, xp.clip(first, lower, upper).astype(dtype)


def equal_shares(model: MixedModel, weights: PerPlot) -> Array:
    """For each parameter, the variance at which its term would explain an equal share of a unit variance."""
    xp = namespace(model, weights)
    one = np.ones((), weights.dtype)
    terms = model.covariance.terms
    mean_weight = one if model.weights is None else _mean(weights, weights > 0)
    sizes = [size * mean_weight for term in terms for size in _sizes(term, weights > 0)]
    sizes += [one] * len(model.covariance.residual.parameters)
    return 1 / (len(terms) + 1) / xp.stack([*sizes, one])[:-1].astype(weights.dtype)


def rows_of_parameters(terms: tuple[Term, ...]) -> list[PerPlot]:
    """For each parameter of the terms, flags of the rows that it bears on."""
    rows = []
    for term in terms:
        for column in (each.column_of(name) for each in term.structures for name in each.parameters):
            of_members = (
                (each.codes >= 0) & (column is None or each.values is None or each.values[:, column] != 0)
                for each in term.effect.memberships
            )
            rows.append(functools.reduce(operator.or_, of_members))
    return rows


def _relative_variances(model: MixedModel, system: Fittable, y: PerPlot) -> Array:
    """For each parameter, the residual mean square of the rows that it bears on, over that of all rows.

    Traits come in different units, so no one start would suit them all.
    """
    xp = namespace(system, y)
    present = system.least_squares.weights > 0
    squares = system.least_squares.residuals(xp.where(present, y, 0)) ** 2
    rows: list[Any] = rows_of_parameters(model.covariance.terms)
    for part in model.covariance.residual.models:
        own = []
        for factor, positions in zip(part.structure.factors, part.positions, strict=True):
            own += [
                True if (column := factor.column_of(name)) is None else positions == column
                for name in factor.parameters
            ]
        sections = max(len(part.section_names), 1)
        by_section = [each for each in own for _ in range(sections)]
        others = len(part.parameters) - len(by_section)  # they bear on all rows
        rows += by_section + [True] * others
    means = xp.stack([_mean(squares, present & each) for each in rows])
    return xp.where(means > 0, means / xp.where(means > 0, _mean(squares, present), 1), 1)


def _sizes(term: Term, present: Array) -> list[Array]:
    """The mean square of the column that each parameter of a term multiplies."""
    values = term.effect.values
    size: Scalar = np.ones((), np.float32)
    if term.kinship is not None:
        size = _mean(term.kinship.diagonal(), term.kinship.diagonal() > 0)
    columns = [each.column_of(name) for each in term.structures for name in each.parameters]
    if values is None:
        return [size] * len(columns)
    squares = _mean(values**2, present[:, None] & (values != 0))
    return [size * (squares.mean() if column is None else squares[column]) for column in columns]


def _mean(values: Array, used: Array) -> Array:
    xp = namespace(values, used)
    return xp.where(used.any(0), (values * used).sum(0) / xp.maximum(used.sum(0), 1), 1)
