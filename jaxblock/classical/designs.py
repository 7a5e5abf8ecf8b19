"""A design and its response, for the methods that work in NumPy."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxblock.analysis.pure.arguments import as_response
from jaxblock.core.linalg.arrays import Array, is_traced, namespace
from jaxblock.core.moments.error_contrasts import require_components
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError
from jaxblock.model import planning
from jaxblock.model.design import Design, model_of


def on_host(design: Design, method: str) -> MixedModel:
    """One design in NumPy and float64, with its system."""
    model = model_of(design)
    require_components(model, method)
    if model.cache is not None and namespace(model) is np:
        return model
    if model.present.ndim != 1 or is_traced(model):
        raise JaxblockError(f"{method} needs one design whose arrays are known, not a batch or a traced one.")

    def widened(leaf: Array) -> np.ndarray:
        return np.asarray(leaf, float if leaf.dtype.kind == "f" else None)

    return planning.prepared(jax.tree.map(widened, replace(model, cache=None)), reused=False)


def host_response(design: Design, y: Any) -> np.ndarray:
    with jax.enable_x64():
        values = np.asarray(as_response(design, y))
    unusable = np.flatnonzero(~np.isfinite(values) & (np.asarray(model_of(design).row_weights) > 0))
    if len(unusable):
        raise JaxblockError(
            f"y is {values[unusable[0]]} at position {unusable[0]}, which the design uses. To leave out missing plots, "
            "name the response in the design's formula."
        )
    return values
