"""The analysis at the estimates of a method of moments."""

from dataclasses import replace

import jax
import numpy as np

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.core.moments import cunningham_henderson, minque
from jaxblock.core.moments.methods import check, truncated, variances
from jaxblock.core.solvers.objectives.problem import iteration_limit
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError
from jaxblock.runtime.numerics import standard_numerics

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
    likelihood.refuse_fault(int(likelihood.problem.fault))
    y = np.nan_to_num(likelihood.specification.y)
    with likelihood.placement.scope(), jax.default_matmul_precision("highest"):
        if method == "cunningham-henderson":
            found, steps = _solve_equations(model, model.system(), y, negative)
        elif likelihood.options.started:
            found = truncated(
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


def for_moments(model: MixedModel, method: str) -> MixedModel:
    """The classical methods need each term's matrix, and one level for each plot."""
    if model.family is not None:
        raise JaxblockError(f'The method {method!r} equates sums of squares, which needs a Gaussian model. Use "ml".')
    if any(effect.also is not None for effect in model.covariance.effects):
        raise JaxblockError(
            f'The method {method!r} has no place for overlay() or correlated terms. Use ⟦method="reml"⟧.'
        )
    return replace(model, covariance=model.covariance.with_dense_kinships())
