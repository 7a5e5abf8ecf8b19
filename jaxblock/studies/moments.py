"""Counts, totals and sums of squares: by blocks of replicates on the device, then added in order on the host."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Array

Column = tuple[str, str, str]  # estimator, quantity, target


def block_moments(values: Array) -> Array:
    """(3, ...) from (replicates, ...). A value that is not finite is left out, and so lowers its own count."""
    used = jnp.isfinite(values)
    count = used.sum(0).astype(values.dtype)
    total = jnp.where(used, values, 0).sum(0)
    return jnp.stack([count, total, (jnp.where(used, values - total / jnp.maximum(count, 1), 0) ** 2).sum(0)])


def merged(before: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Moments (3, ...) with those of `blocks` (blocks, 3, ...) added by Chan's rule.

    `cumsum` adds strictly in order, so the rounding does not depend on how the blocks were grouped into chunks.
    """
    count, total, squares = np.concatenate([before[None], blocks]).swapaxes(0, 1)
    counts, totals = count.cumsum(0), total.cumsum(0)
    gaps = total[1:] / np.maximum(count[1:], 1) - totals[:-1] / np.maximum(counts[:-1], 1)
    squares[1:] += gaps**2 * counts[:-1] * count[1:] / np.maximum(counts[1:], 1)
    return np.stack([counts[-1], totals[-1], squares.cumsum(0)[-1]])


class Tally(NamedTuple):
    """What is known of one cell. It is replaced, never changed, so an interruption cannot leave it half updated."""

    done: int = 0  # the replicates numbered below this are in
    columns: tuple[Column, ...] = ()
    moments: np.ndarray = np.zeros((3, 0, 0))  # (3, columns, sets of effects)
    kept: tuple[np.ndarray, ...] = ()  # runs of replicates, each (replicates, estimators, sets of effects, fields)


def with_figures_of(tally: Tally, other: Tally) -> Tally:
    """The tally in the order of another of the same replicates, with the figures that only that one has."""
    columns = (*other.columns, *(column for column in tally.columns if column not in other.columns))
    sources = [tally if column in tally.columns else other for column in columns]
    moments = [each.moments[:, each.columns.index(column)] for each, column in zip(sources, columns, strict=True)]
    return tally._replace(columns=columns, moments=np.stack(moments, 1))
