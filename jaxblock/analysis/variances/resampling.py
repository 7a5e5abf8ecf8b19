"""Refits of responses simulated from a fitted model."""

import numbers
from collections.abc import Sequence

import jax
import numpy as np

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.residuals.prediction import fitted_values
from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.core.likelihood.simulation import refuse_frequencies, require_in_range, samplers, simulated
from jaxblock.core.systems.choice import for_reuse
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model.design import Design

ELEMENTS_AT_ONCE = 2**23


def responses(analysis: Analysis, size: int, seed: int, first: int = 0) -> np.ndarray:
    """From the fitted model."""
    if not (isinstance(size, numbers.Integral) and size >= 0 and isinstance(seed, numbers.Integral)):
        raise JaxblockError(f"size is {size!r} and seed is {seed!r}. Give whole numbers, with a size from 0.")
    require_memory(32 * size * len(analysis.model.present), f"Drawing {size:,} responses", "Draw fewer at a time.")
    model = analysis.model
    with analysis.likelihood.placement.scope():
        key, chosen = jax.random.key(seed), samplers(model, "normal")
        if model.family is None:  # whose fixed effects are no parameters
            params, fixed = analysis.params, fitted_values(analysis, [])
            require_in_range(model, params)
        else:
            model, params, fixed = model.rebased(standardised=False), analysis.all_params, 0.0
        return np.asarray(simulated(key, model, params, size, chosen, np.uint32(first), 0.0), float) + fixed


def check_replicates(replicates: int, seed: int) -> None:
    if not (isinstance(replicates, numbers.Integral) and replicates > 0 and isinstance(seed, numbers.Integral)):
        raise JaxblockError(
            f"replicates is {replicates!r} and seed is {seed!r}. Give whole numbers, at least 1 replicate."
        )


def refits(
    truth: Analysis, analyses: Sequence[Analysis], replicates: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of `analyses`, its parameters and log-likelihood on the same responses; NaN where a fit failed."""
    check_replicates(replicates, seed)
    refuse_frequencies(truth.model)
    placement = truth.likelihood.placement
    designs = [Design._of(for_reuse(analysis.model.rebased(standardised=False)), None) for analysis in analyses]
    size = min(replicates, max(ELEMENTS_AT_ONCE // len(truth.model.present), 1))
    found: list[list[np.ndarray]] = [[] for _ in analyses]
    for first in range(0, replicates, size):
        drawn = responses(truth, size, seed, first)
        for analysis, design, parts in zip(analyses, designs, found, strict=True):
            options = analysis.likelihood.options
            batch, _ = run_parts(
                parts_of(design, drawn[: replicates - first]),
                method=analysis.method,
                negative=options.negative,
                multistart=options.multistart,
                quadrature=options.quadrature,
                precision=placement.dtype.name,
                device=placement.devices,
            )
            figures = np.column_stack([batch.params[:, : len(analysis.params)], batch.loglik])
            parts.append(np.where(batch.converged[:, None], figures, np.nan))
    return [(each[:, :-1], each[:, -1]) for each in map(np.concatenate, found)]
