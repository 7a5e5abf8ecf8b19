"""The simplest `RequestSource`."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxblock.core.inference.tables import LinearFunctions, Requests


@dataclass(frozen=True)
class SameRequests:
    """For every row, whatever its plots. The caller judges a row whose fixed effects have lost rank."""

    requests: Requests

    def functions(self, rows: np.ndarray) -> LinearFunctions:
        return jax.tree.map(lambda each: np.broadcast_to(each, (len(rows), *each.shape)), self.requests.functions)

    def corrected(self, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return rows[:0]
