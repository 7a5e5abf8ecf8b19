"""Block Gaussian elimination on a fixed pattern, in JAX.

Each loop is a `scan` over a `Schedule`, so the program does not grow with the pattern. Reverse autodiff of the
log-determinant runs the elimination backwards, which is Takahashi's recursion for the inverse on the factor's pattern.
"""

from typing import Annotated, NamedTuple

import jax.numpy as jnp

from jaxblock.core.linalg.arrays import Array, Matrix, Scalar, summed
from jaxblock.core.linalg.inverses import log_det_and_solve
from jaxblock.core.linalg.loops import scan
from jaxblock.core.linalg.sparse_pattern import Schedule

Blocks = Annotated[Array, "cells, width, width"]
ByNode = Annotated[Array, "nodes + 1, width"]


class SparseFactor(NamedTuple):
    inverses: Blocks  # of the pivots
    lower: Annotated[Array, "steps, entries, width, width"]  # each entry, over its pivot
    upper: Annotated[Array, "steps, entries, width, width"]


def gathered(table: Array, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds")


def added(table: Array, index: Array, values: Array) -> Array:
    return jnp.asarray(table).at[index].add(values, mode="promise_in_bounds")


def block_product(left: Array, right: Array) -> Array:
    """Written as a sum, which fuses: a batch of tiny matrix products is slow."""
    if left.shape[-1] > 6:
        return left @ right
    return summed(left[..., :, k, None] * right[..., k, None, :] for k in range(left.shape[-1]))


def _inverted(blocks: Blocks) -> tuple[Array, Blocks]:
    identity = jnp.broadcast_to(jnp.eye(blocks.shape[-1], dtype=blocks.dtype), blocks.shape)
    return log_det_and_solve(blocks, identity)[:2]


def eliminate(schedule: Schedule, blocks: Blocks) -> tuple[Blocks, Blocks, Matrix]:
    """The pivots; the entries below and above them; and the Schur complement in the dense nodes."""
    width, dense = blocks.shape[-1], schedule.dense

    def step(blocks: Blocks, tiles: tuple[Array, ...]) -> tuple[Blocks, None]:
        pivots, rows, columns = (gathered(blocks, each) for each in tiles[:3])
        multipliers = block_product(rows, -_inverted(pivots)[1][:, None])
        return added(blocks, tiles[3], block_product(multipliers[:, :, None], columns[:, None])), None

    blocks = jnp.asarray(blocks).at[schedule.pivots].set(jnp.eye(width, dtype=blocks.dtype))
    tiles = (schedule.tile_pivots, schedule.tile_rows, schedule.tile_columns, schedule.tile_targets)
    blocks = scan(step, blocks, tiles)[0]
    pivots, entries, rest, _ = jnp.split(blocks, [schedule.pivots + 1, len(blocks) - 1 - dense**2, len(blocks) - 1])
    return (
        pivots,
        entries,
        rest.reshape(dense, dense, width, width).swapaxes(1, 2).reshape(dense * width, dense * width),
    )


def factor_of(schedule: Schedule, pivots: Blocks, entries: Blocks) -> tuple[Scalar, SparseFactor]:
    """The log-determinant of the pivots, and what a solution needs."""
    log_dets, inverses = _inverted(pivots)
    own = gathered(inverses, schedule.entry_pivots)
    lower, upper = entries.reshape(2, *own.shape)
    return log_dets.sum(), SparseFactor(inverses, block_product(lower, own), block_product(own, upper))


def _substituted(right: ByNode, multipliers: Array, sources: Array, targets: Array, reverse: bool) -> ByNode:
    def step(right: ByNode, entries: tuple[Array, Array, Array]) -> tuple[ByNode, None]:
        multipliers, sources, targets = entries
        return added(right, targets, -block_product(multipliers, gathered(right, sources)[..., None])[..., 0]), None

    return scan(step, right, (multipliers, sources, targets), reverse=reverse)[0]


def forward(schedule: Schedule, factor: SparseFactor, right: ByNode) -> tuple[ByNode, ByNode]:
    """What `backward` needs of the sparse nodes, and the right-hand side of the dense ones."""
    right = _substituted(right, factor.lower, schedule.entry_pivots, schedule.entry_rows, reverse=False)
    sparse, dense = jnp.split(right[:-1], [schedule.pivots])
    return block_product(factor.inverses[:-1], sparse[..., None])[..., 0], dense


def backward(schedule: Schedule, factor: SparseFactor, sparse: ByNode, dense: ByNode) -> ByNode:
    """The whole solution, given that of the dense nodes."""
    known = jnp.pad(jnp.concatenate([sparse, dense]), ((0, 1), (0, 0)))
    return _substituted(known, factor.upper, schedule.entry_rows, schedule.entry_pivots, reverse=True)
