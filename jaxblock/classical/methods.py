"""Every estimator but the likelihood's, behind one name: `analyse` for `jb.fit`, and `estimate` for JAX.

The estimators are pure functions of `(model, system, y)`. Each returns untruncated variances in term order, with the
residual last, and NaN where it does not apply. They map over responses, and over designs that are reduced on the device
by `model.keeping(mask).system()`:

    yates.yates
    cunningham_henderson.cunningham_henderson    `negative=False` solves again with negative variances at zero
    shah.shah                                    `shah.shah_effects` gives the combined estimates of the fixed effects
    henderson.henderson1, henderson.henderson3, minque.minque

`variances(method, model, system, y, negative)` calls any of them by name and truncates. `check(method, model)` is the
refusal on the host.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxblock.classical import cunningham_henderson, henderson, minque, shah, yates
from jaxblock.classical.error_contrasts import require_free_components
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.likelihood.arguments import as_response
from jaxblock.linalg.arrays import Array, namespace, standard_numerics
from jaxblock.objectives.problem import iteration_limit
from jaxblock.results.analysis import Analysis
from jaxblock.results.likelihood import Likelihood
from jaxblock.systems.model import MixedModel
from jaxblock.systems.protocol import System


class _Method(NamedTuple):
    estimator: Callable[[MixedModel, System, Array], Array]
    check: Callable[[MixedModel], None]


METHODS = {
    "henderson1": _Method(henderson.henderson1, henderson.check_henderson1),
    "henderson3": _Method(henderson.henderson3, henderson.check_henderson3),
    "yates": _Method(yates.yates, yates.check_yates),
    "cunningham-henderson": _Method(
        cunningham_henderson.cunningham_henderson, cunningham_henderson.check_cunningham_henderson
    ),
    "minque": _Method(minque.minque, minque.check_minque),
    "shah": _Method(shah.shah, shah.check_shah),
}


def check(method: str, model: MixedModel) -> None:
    """Refuses what can be seen to be unsuitable. A design on the device shows only its structure."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("classical method", method, METHODS)
    if model.cache is not None and namespace(model) is np:
        METHODS[method].check(model)
    elif method in ("yates", "cunningham-henderson", "shah"):  # the others check the structure as they are traced
        require_free_components(model, method)


def variances(method: str, model: MixedModel, system: System, y: Array, negative: bool = False) -> Array:
    if method == "cunningham-henderson":
        return cunningham_henderson.cunningham_henderson(model, system, y, negative)
    return _truncated(METHODS[method].estimator(model, system, y), negative)


def _truncated(estimates: Array, negative: bool) -> Array:
    return estimates if negative else namespace(estimates).maximum(estimates, 0)


@functools.partial(jax.jit, static_argnums=(2, 3))
@standard_numerics
def _estimate(model: MixedModel, y: Array, method: str, negative: bool) -> Array:
    return variances(method, model, model.system(), y, negative)


def estimate(design: MixedModel, y: Array, method: str, negative: bool = False) -> jax.Array:
    """The variances by a classical method. Works under jit, vmap and grad.

    Parameters
    ----------
    design
        A `Design`.
    y
        A value for each row of the design's table.
    method
        "yates", "cunningham-henderson", "shah", "henderson1", "henderson3" or "minque".
    negative
        Keeps estimates below zero, which otherwise become zero.

    Returns
    -------
    jax.Array
        The variances in the order of `design.parameter_names`. They are NaN for a traced design that the method does
        not suit.

    Raises
    ------
    JaxblockError
        If the method is unknown, or does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> [round(float(each), 3) for each in jb.classical.estimate(design, trial["y"], "yates")]
    [2.867, 0.133]
    """
    y = as_response(design, y)
    check(method, design)
    return _estimate(design, y, method, bool(negative))


_solve_equations = jax.jit(standard_numerics(cunningham_henderson.solve_equations), static_argnums=3)


def _refuse_unused(method: str, likelihood: Likelihood) -> None:
    options = likelihood.options
    given = {
        "solver": not options.solver.is_automatic,
        "start": options.started and method != "minque",
        "max_iterations": likelihood.max_iterations != iteration_limit("auto", None),
    }
    for name, is_given in given.items():
        if is_given:
            raise JaxblockError(
                f'⟦{name}=⟧ steers the search for a maximum likelihood, and ⟦method="{method}"⟧ makes none. '
                'Leave it out, or use ⟦method="reml"⟧.'
            )


def analyse(method: str, likelihood: Likelihood) -> Analysis:
    """The GLS analysis at a method's estimates. For MINQUE, `start=` gives the prior values."""
    model, negative, steps = likelihood.model, likelihood.options.negative, 0
    _refuse_unused(method, likelihood)
    check(method, model)
    likelihood.refuse_exact_fit(int(likelihood.problem.fault))
    y = np.nan_to_num(likelihood.specification.y)
    with likelihood.placement.scope(), jax.default_matmul_precision("highest"):
        if method == "cunningham-henderson":
            found, steps = _solve_equations(model, model.system(), y, negative)
        elif likelihood.options.started:
            found = _truncated(
                minque.minque(model, model.system(), y, likelihood.problem.start * likelihood.units), negative
            )
        else:
            found = variances(method, model, model.system(), y, negative)
    params = np.asarray(found, float)
    if not (np.isfinite(params).all() and params[-1] > 0):
        outcome = "no positive residual variance" if np.isfinite(params).all() else "no solution"
        remedy = "Leave out ⟦negative=True⟧, or use" if negative else "Use"
        raise JaxblockError(f'The {method} equations have {outcome} for these data. {remedy} ⟦method="reml"⟧.')
    return Analysis.at(likelihood, method, params, iterations=int(steps))
