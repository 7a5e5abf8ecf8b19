"""Refits of responses simulated from a fitted model."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.residuals.prediction import fitted_values
from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.batches.draws import draws
from jaxblock.core.likelihood.simulation import refuse_frequencies, require_in_range
from jaxblock.core.systems.choice import for_reuse
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.design import Design, model_of

ELEMENTS_AT_ONCE = 2**23
TIE = 1e-7  # statistics that differ by less are equal: many are exactly zero but for rounding


def responses(analysis: Analysis, size: int, seed: int, first: int = 0) -> np.ndarray:
    """From the fitted model."""
    if not (isinstance(size, numbers.Integral) and size >= 0 and isinstance(seed, numbers.Integral)):
        raise JaxblockError(f"size is {size!r} and seed is {seed!r}. Give whole numbers, with a size from 0.")
    require_memory(32 * size * len(analysis.model.present), f"Drawing {size:,} responses", "Draw fewer at a time.")
    model, placement = analysis.model, analysis.likelihood.placement
    zeros = np.zeros(len(model.present))
    if model.family is None:  # whose fixed effects are no parameters
        params, fixed = analysis.params, fitted_values(analysis, [])
        require_in_range(model, params)
    else:
        model, params, fixed = model.rebased(standardised=False), analysis.all_params, zeros
    return draws(model, params, zeros, seed, range(first, first + size), placement) + fixed


def check_replicates(replicates: int, seed: int) -> None:
    if not (isinstance(replicates, numbers.Integral) and replicates > 0 and isinstance(seed, numbers.Integral)):
        raise JaxblockError(
            f"replicates is {replicates!r} and seed is {seed!r}. Give whole numbers, at least 1 replicate."
        )


def design_of(analysis: Analysis) -> Design:
    specification = analysis.specification
    model = for_reuse(analysis.model.rebased(standardised=False))
    return Design._of(model, specification.coding.column_names(), [specification])


def batch_options(analysis: Analysis) -> dict[str, Any]:
    """Those of `run_parts` that fit as this analysis was fitted."""
    options, placement = analysis.likelihood.options, analysis.likelihood.placement
    return {
        "method": analysis.method,
        "negative": options.negative,
        "multistart": options.multistart,
        "quadrature": options.quadrature,
        "precision": placement.dtype.name,
        "device": placement.devices,
    }


def refitted(design: Design, Y: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """For each response, the covariance parameters and then the log-likelihood; NaN where the fit failed."""
    batch, _ = run_parts(parts_of(design, Y), **options)
    figures = np.column_stack([batch.params[:, : len(model_of(design).covariance.parameters)], batch.loglik])
    return np.where(batch.converged[:, None], figures, np.nan)


def of_draws(truth: Analysis, replicates: int, seed: int, figures_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The figures of each simulated response. The responses are never all in memory together."""
    check_replicates(replicates, seed)
    refuse_frequencies(truth.model)
    size = max(ELEMENTS_AT_ONCE // len(truth.model.present), 1)
    firsts = range(0, replicates, size)
    return np.concatenate([figures_of(responses(truth, min(size, replicates - each), seed, each)) for each in firsts])


def likelihood_ratios(designs: Sequence[Design], Y: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """Twice the logarithm of that of the first design to the second, for each response."""
    larger, smaller = (refitted(design, Y, _suiting(design, options))[:, -1] for design in designs)
    return np.maximum(2 * (larger - smaller), 0)


def _suiting(design: Design, options: dict[str, Any]) -> dict[str, Any]:
    """The smaller of two models may have nothing to integrate over, and no use for several starts."""
    covariance = model_of(design).covariance
    return options if covariance.terms else options | {"quadrature": 1, "multistart": False}


def simulated_p_value(statistic: float, simulated: np.ndarray) -> tuple[float, float, int]:
    """With its Monte Carlo error, and the number of fits that failed. The trial itself counts as one draw."""
    fitted = simulated[~np.isnan(simulated)]
    as_extreme = (fitted >= statistic - TIE * max(statistic, 1)).sum()
    p_value = (1 + as_extreme) / (1 + len(fitted)) if len(fitted) else np.nan
    return p_value, np.sqrt(p_value * (1 - p_value) / max(len(fitted), 1)), len(simulated) - len(fitted)
