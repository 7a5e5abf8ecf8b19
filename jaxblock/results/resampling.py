"""Refits of responses simulated from a fitted model."""

import numbers
from collections.abc import Sequence

import jax
import numpy as np

from jaxblock.batches.batch import parts_of, run_parts
from jaxblock.errors import JaxblockError
from jaxblock.likelihood.simulation import simulate
from jaxblock.memory import require_memory
from jaxblock.model.design import Design
from jaxblock.results.analysis import Analysis
from jaxblock.systems.choice import for_reuse

ELEMENTS_AT_ONCE = 2**23


def draws(analysis: Analysis, size: int, seed: int, first: int = 0) -> np.ndarray:
    """Responses with mean zero from the fitted covariance."""
    if not (isinstance(size, numbers.Integral) and size >= 0 and isinstance(seed, numbers.Integral)):
        raise JaxblockError(f"size is {size!r} and seed is {seed!r}. Give whole numbers, with a size from 0.")
    require_memory(32 * size * len(analysis.model.present), f"Drawing {size:,} responses", "Draw fewer at a time.")
    with analysis.setting.placement.scope():
        return np.asarray(simulate(jax.random.key(seed), analysis.model, analysis.params, size, first=first), float)


def refits(
    truth: Analysis, analyses: Sequence[Analysis], replicates: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of `analyses`, its parameters and log-likelihood on the same responses; NaN where a fit failed.

    The fixed effects are left at zero, since no estimate of a variance depends on them.
    """
    if not (isinstance(replicates, numbers.Integral) and replicates > 0 and isinstance(seed, numbers.Integral)):
        raise JaxblockError(
            f"replicates is {replicates!r} and seed is {seed!r}. Give whole numbers, at least 1 replicate."
        )
    placement = truth.setting.placement
    designs = [Design._of(for_reuse(analysis.model.rebased(standardised=False)), None) for analysis in analyses]
    size = min(replicates, max(ELEMENTS_AT_ONCE // len(truth.model.present), 1))
    found: list[list[np.ndarray]] = [[] for _ in analyses]
    for first in range(0, replicates, size):
        responses = draws(truth, size, seed, first)
        for analysis, design, parts in zip(analyses, designs, found, strict=True):
            options = analysis.setting.options
            batch, _ = run_parts(
                parts_of(design, responses[: replicates - first]),
                method=analysis.method,
                negative=options.negative,
                multistart=options.multistart,
                precision=placement.dtype.name,
                device=placement.devices,
            )
            parts.append(np.where(batch.converged[:, None], np.column_stack([batch.params, batch.loglik]), np.nan))
    return [(each[:, :-1], each[:, -1]) for each in map(np.concatenate, found)]
