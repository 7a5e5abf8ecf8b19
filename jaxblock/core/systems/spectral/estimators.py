"""The covariance of GLS estimates in the spectral form.

A GLS estimate is the least-squares one, less its regression on the error contrasts.
"""

from typing import Annotated

from jaxblock.core.linalg.arrays import Array, Params, namespace, pad_to, pytree, summed
from jaxblock.core.systems.spectral.density import Canonical, Full
from jaxblock.runtime.effort import Cost
from jaxblock.runtime.sizes import rounded_size


@pytree
class ContrastEstimator:
    # Components of the covariance of the least-squares estimates: (parameters, m, m), or its diagonal (parameters, m).
    own: Array
    shared: Annotated[Array, "parameters, contrasts, m"]  # those of the contrasts' covariance with them
    blocks: Canonical | Full

    @property
    def cost(self) -> Cost:
        size = (self.own.size + self.shared.size) // len(self.own)
        return Cost(size, size)

    def values(self, params: Params) -> Params:
        return params

    def linearised(self, point: Params, params: Params) -> Params:
        return params

    def covariance(self, values: Params) -> Array:
        if self.own.ndim == 2:
            # Written as a sum, which fuses across the elements of a batch.
            shared = summed(value * component for value, component in zip(values, self.shared, strict=True))
            return values @ self.own - (shared * self.blocks.solve(values, shared)).sum(0)
        xp = namespace(self, values)
        shared = xp.tensordot(values, self.shared, 1)
        return xp.tensordot(values, self.own, 1) - shared.T @ self.blocks.solve(values, shared)

    def padded(self) -> "ContrastEstimator":
        parameters, contrasts, columns = self.shared.shape
        if max(contrasts, columns) <= 128:
            contrasts = columns = max(contrasts, columns)
        blocks, contrasts = self.blocks.for_contrasts(rounded_size(contrasts))
        columns = rounded_size(columns)
        own = pad_to(self.own, (parameters, *[columns] * (self.own.ndim - 1)))
        shared = pad_to(self.shared, (parameters, contrasts, columns))
        return ContrastEstimator(own, shared, blocks)
