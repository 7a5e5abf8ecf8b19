"""Shortcuts that many responses repay: common canonical blocks, equal eigenvalues, and one matrix of contrasts."""

from dataclasses import replace

import numpy as np

from jaxblock.core.linalg.arrays import by_row, positive_or_one
from jaxblock.core.systems.spectral.decomposition import ContrastMatrix, Spectral
from jaxblock.core.systems.spectral.density import Canonical, Full

LARGEST_BLOCK = 3
MOST_PLOTS = 400  # beyond this, totals by level are cheaper than a full matrix of contrasts
EQUAL = 1e-11  # relative to the largest eigenvalue


def compressed(reduced: Spectral, split: bool) -> Spectral:
    density = reduced.density
    blocks, rotation = _simplified(density.restricted.blocks, split)
    whole = density.whole and replace(density.whole, blocks=_simplified(density.whole.blocks, split)[0])
    density = replace(density, restricted=replace(density.restricted, blocks=blocks), whole=whole)
    reduced = replace(reduced, density=density, related=None)
    if rotation is not None:
        reduced = replace(reduced, loadings=rotation @ reduced.loadings, to_contrasts=rotation @ reduced.to_contrasts)
    if len(reduced.least_squares.weights) > MOST_PLOTS:
        return reduced
    return replace(reduced, contrast_matrix=contrast_matrix_of(reduced))


def _simplified(blocks: Canonical | Full, split: bool) -> tuple[Canonical | Full, np.ndarray | None]:
    if isinstance(blocks, Canonical):
        return _merged(blocks), None
    found = _common_blocks(np.asarray(blocks.components)) if split and not blocks.padding.any() else None
    return (blocks, None) if found is None else (_merged(found[0]), found[1])


def _merged(blocks: Canonical) -> Canonical:
    """Equal blocks as one class, whose sums of squares and products are pooled."""
    sizes = np.abs(blocks.components).max((1, 2, 3), keepdims=True)
    scaled = (blocks.components / positive_or_one(sizes)).swapaxes(0, 1).reshape(len(blocks.counts), -1)
    order = np.argsort(scaled @ np.random.default_rng(0).uniform(1, 2, scaled.shape[1]))
    # Compared relative to each block, so that distinct small eigenvalues of a kinship stay distinct.
    gaps = np.abs(np.diff(scaled[order], axis=0)) > EQUAL * np.abs(scaled[order][1:]) + 1e-14
    starts = np.append(True, gaps.any(1))
    members = np.empty(len(order), np.int32)
    members[order] = np.cumsum(starts) - 1
    firsts = order[starts]
    return Canonical(blocks.components[:, firsts], blocks.padding[firsts], np.bincount(members, blocks.counts), members)


def _common_blocks(components: np.ndarray) -> tuple[Canonical, np.ndarray] | None:
    """Small subspaces that every component maps into itself, and the rotation to them, if they fill the whole space.

    Each is grown from an eigenvector of a generic combination. Subspaces grown from one repeated eigenvalue get
    the same matrices, since the same steps lead to each basis.
    """
    sizes = np.abs(components).max((1, 2), keepdims=True)
    scaled = components[:-1] / positive_or_one(sizes[:-1])
    size = components.shape[-1]
    first, second = np.tensordot(np.random.default_rng(0).uniform(0.2, 2, (2, len(scaled))), scaled, 1)
    eigenvalues, vectors = np.linalg.eigh(first + first @ second + second @ first)
    found = np.zeros((0, size))
    bases = []
    gaps = np.diff(eigenvalues) > 1e-9 * np.abs(eigenvalues).max()
    for space in np.split(vectors.T, np.flatnonzero(gaps) + 1):
        while True:
            space = space - space @ found.T @ found
            lengths = np.linalg.norm(space, axis=1)
            if lengths.max() < 1e-4:
                break
            basis = _closure(space[lengths.argmax()] / lengths.max(), scaled)
            if basis is None:
                return None
            found = np.concatenate([found, basis])
            bases.append(basis)
    order = max(len(basis) for basis in bases)
    padded = np.stack([np.pad(basis, ((0, order - len(basis)), (0, 0))) for basis in bases])
    small = padded @ components[:, None] @ padded.mT
    rotation = padded.reshape(-1, size)
    rebuilt = rotation.T @ (small @ padded).reshape(len(components), -1, size)
    if len(found) != size or (np.abs(rebuilt - components) > EQUAL * sizes).any():
        return None
    small = np.where(np.abs(small) > EQUAL * sizes[..., None], small, 0)
    padding = np.eye(order) * (np.abs(padded).sum(-1, keepdims=True) == 0)
    return Canonical(small, padding, np.ones(len(bases)), None), rotation


def _closure(vector: np.ndarray, components: np.ndarray) -> np.ndarray | None:
    basis = [vector]
    for known in basis:
        for image in components @ known:
            for _ in range(2):
                image = image - (np.array(basis) @ image) @ np.array(basis)
            if np.linalg.norm(image) > 1e-7:
                basis.append(image / np.linalg.norm(image))
            if len(basis) > LARGEST_BLOCK:
                return None
    return np.array(basis)


def contrast_matrix_of(reduced: Spectral) -> ContrastMatrix:
    least_squares, blocks = reduced.least_squares, reduced.blocks
    identity = np.eye(len(least_squares.weights))
    roots = np.sqrt(least_squares.weights)
    contrasts = reduced.contrasts(identity)
    # Projections in the metric of the weights, where they are symmetric.
    whitened = contrasts / positive_or_one(roots)
    residuals = by_row(roots, least_squares.residuals(identity)) / positive_or_one(roots)
    lengths, vectors = np.linalg.eigh(residuals - whitened.T @ whitened)
    errors = vectors[:, lengths > 0.5].T * roots @ least_squares.residuals(identity)
    tally = np.zeros((len(contrasts) + len(errors), 2))
    tally[len(contrasts) :, 0] = tally[:, 1] = 1
    if isinstance(blocks, Canonical) and blocks.padding.shape[-1] == 1:
        classes = np.eye(len(blocks.counts))[blocks.members]
        tally = np.concatenate([np.pad(classes, ((0, len(errors)), (0, 0))), tally], 1)
    return ContrastMatrix(np.concatenate([contrasts, errors]).T, tally)
