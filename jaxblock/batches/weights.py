"""Weights that differ from row to row of a batch."""

from typing import Any

import numpy as np

from jaxblock.batches.batch import Part, parts_of
from jaxblock.batches.responses import HostResponses
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError, listing, marked
from jaxblock.model.design import model_of


def weighted_parts(designs: Any, Y: Any, weights: Any) -> list[Part]:
    """Those of `parts_of`, with each row's weights. A plot of weight zero is missing."""
    parts = parts_of(designs, Y)
    if hasattr(Y, "iloc") and hasattr(weights, "iloc") and Y.ndim == weights.ndim == 2:
        weights = _with_labels_of(Y, weights)
    try:
        of_weights = parts_of(designs, weights)
    except JaxblockError as error:
        raise JaxblockError(f"⟦weights=⟧ is read as Y is, and must have its shape. {marked(error)}") from None
    weighted: list[Part] = []
    for (design, responses), (_, given) in zip(parts, of_weights, strict=True):
        if given.shape != responses.shape:
            raise JaxblockError(
                f"⟦weights=⟧ has shape {given.shape}, and Y has {responses.shape}. Give one for each value."
            )
        model, values, own = model_of(design), np.asarray(responses.values), np.asarray(given.values, float)
        is_used = model.present & ~np.isnan(values) & (own != 0)
        _check(model, own, is_used, first_row=len(weighted))
        weighted.append((design, HostResponses(np.where(is_used, values, np.nan), np.where(is_used, own, 1))))
    return weighted


def _with_labels_of(Y: Any, weights: Any) -> Any:
    """Along each axis on which both frames have labels of their own."""
    for axis, (wanted, own) in enumerate(zip(Y.axes, weights.axes, strict=True)):
        are_numbered = any(np.array_equal(each, np.arange(len(each))) for each in (wanted, own))
        if own.equals(wanted) or are_numbered:
            continue
        if not own.is_unique or (own.get_indexer(wanted) < 0).any():
            lacking = listing(wanted.difference(own, sort=False)) or "one of a label that it repeats"
            raise JaxblockError(f"⟦weights=⟧ lacks {lacking}, which Y has. Give both the same labels.")
        weights = weights.reindex(wanted, axis=axis)
    return weights


def _check(model: MixedModel, weights: np.ndarray, is_used: np.ndarray, first_row: int) -> None:
    are_trials = model.family is not None and model.family.has_trials
    is_valid = np.isfinite(weights) & (weights > 0) & ((weights == np.round(weights)) | (not are_trials))
    for row, column in np.argwhere(is_used & ~is_valid)[:1]:
        needed = "a whole number of trials" if are_trials else "a finite, positive number"
        found = f"weights[{first_row + row}, {column}] is {weights[row, column]:g}"
        raise JaxblockError(f"{found}. Give {needed}, or 0 to leave the plot out.")
