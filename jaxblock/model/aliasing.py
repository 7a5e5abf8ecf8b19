"""The fixed effects as working columns of full rank, with aliased coefficients left out in R's order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxblock.core.linalg.arrays import positive_or_one
from jaxblock.core.linalg.effects import Effect, cross, spans
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.model import Fixed
from jaxblock.memory import require_memory
from jaxblock.model.formulas.coding import as_columns

ALIASED = 1e-10  # a covariate is aliased if earlier columns leave less than this share of its length


@dataclass(frozen=True, eq=False)
class Aliasing:
    fixed: Fixed
    null: np.ndarray  # (coefficients, aliased): X times this is zero
    log_jacobian: float  # log|X'X| of the user's columns, less that of the working ones


def resolve(effects: Sequence[Effect], present: np.ndarray) -> Aliasing:
    size = sum(effect.size for effect in effects)
    first = _working_columns(effects, np.ones(size, bool), present)
    if not first.null.shape[1]:
        return first
    lengths = np.concatenate([_lengths(effect) for effect in effects])
    null, kept = _reduce_from_the_end(first.null * lengths[:, None])
    second = _working_columns(effects, kept, present)
    return Aliasing(second.fixed, null / lengths[:, None], second.log_jacobian)


def _lengths(effect: Effect) -> np.ndarray:
    squares = effect.squared().totals(np.ones(len(effect.codes)))
    return np.sqrt(positive_or_one(squares))


def _reduce_from_the_end(null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis in which each vector ends at its own aliased column, and which columns stay."""
    null = null / np.abs(null).max(0)
    kept = np.ones(len(null), bool)
    open_vectors = np.ones(null.shape[1], bool)
    for row in np.flatnonzero(np.abs(null).max(1) > 1e-9)[::-1]:
        sizes = np.abs(null[row]) * open_vectors
        if sizes.max() > 1e-8:
            pivot = int(sizes.argmax())
            vector = null[:, pivot] / null[row, pivot]
            others = np.flatnonzero(null[row])
            null[:, others] -= np.outer(vector, null[row, others])
            null[:, pivot] = vector
            kept[row] = open_vectors[pivot] = False
    return np.where(np.abs(null) > 1e-11 * np.abs(null).max(0), null, 0), kept


def _working_columns(effects: Sequence[Effect], kept: np.ndarray, present: np.ndarray) -> Aliasing:
    parts = list(zip(effects, spans(effects), strict=True))
    factors, sources = [], []
    for effect, span in sorted((part for part in parts if part[0].values is None), key=lambda part: -part[0].size):
        recode = np.append(np.where(kept[span], np.cumsum(kept[span]) - 1, -1), -1).astype(np.int32)
        if kept[span].any():
            factors.append(Effect(recode[effect.codes], None, int(kept[span].sum())))
            sources += np.arange(span.start, span.stop)[kept[span]].tolist()
    if not factors:  # least squares absorbs a factor, so give it one that no plot has
        factors = [Effect(np.full(len(present), -1, np.int32), None, 1)]
        sources = [len(kept)]
    dense = [(effect, span) for effect, span in parts if effect.values is not None]
    width = sum(effect.size for effect, _ in dense)
    others = len(sources) - factors[0].size
    require_memory(
        32 * (len(present) * width + (others + width) * (len(sources) + width)),
        f"The fixed part, with {others:,} columns beside its largest factor and {width:,} of covariates,",
        "Make a factor with many levels random, or drop an interaction.",
    )
    least_squares = LeastSquares.build(factors, present.astype(float))
    aliased = np.flatnonzero(~least_squares.active[factors[0].size :]) + factors[0].size
    null = np.zeros((len(sources), 0))
    if len(aliased):
        null = np.eye(len(sources))[:, aliased] - least_squares.solve(
            cross(factors, factors, least_squares.weights)[:, aliased]
        )
    blocks = [as_columns(effect)[:, kept[span]] for effect, span in dense]
    columns = np.concatenate([np.zeros((len(present), 0)), *blocks], 1)
    sources += [column for _, span in dense for column in range(span.start, span.stop) if kept[column]]
    recoding, covariates, lengths = _orthonormalise(columns, least_squares)
    null = np.concatenate([np.pad(null, ((0, len(lengths)), (0, 0))), recoding[:, lengths == 0]], 1)
    order = np.full(len(kept) + 1, -1, np.int32)
    order[sources] = np.arange(len(sources))
    if len(lengths):
        factors.append(Effect(present.astype(np.int32) - 1, covariates, 1))
    null = np.concatenate([null, np.zeros((1, null.shape[1]))])[order[:-1]]
    log_det = 2 * float(np.log(lengths[lengths > 0]).sum())
    return Aliasing(Fixed(tuple(factors), recoding, order[:-1]), null, log_det)


def _orthonormalise(columns: np.ndarray, factors: LeastSquares) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gram-Schmidt after the factors, so that a covariate in millions or far from zero costs no precision.

    Returns each new column in terms of the old, the new columns, and the length of each before it was scaled.
    """
    count = columns.shape[1]
    if not count:
        return np.zeros((len(factors.pivots), 0)), columns, np.zeros(0)
    recoding = np.concatenate([-factors.coefficients(columns), np.eye(count)])
    basis = np.asfortranarray(factors.residuals(columns))
    lengths = np.zeros(count)
    for j in range(count):
        for _ in range(2):
            slopes = basis[:, j] @ basis[:, :j]
            basis[:, j] -= basis[:, :j] @ slopes
            recoding[:, j] -= recoding[:, :j] @ slopes
        length = np.linalg.norm(basis[:, j])
        if length > ALIASED * np.linalg.norm(columns[:, j]):
            lengths[j] = length
            basis[:, j] /= length
            recoding[:, j] /= length
        else:
            basis[:, j] = 0
    return recoding, np.ascontiguousarray(basis), lengths
