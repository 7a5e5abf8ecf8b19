"""Any covariance among the effects of several random terms, such as direct and maternal ones."""

from collections.abc import Iterator

import numpy as np

from jaxblock.core.covariance.structure import Reported
from jaxblock.core.covariance.unstructured import Unstructured
from jaxblock.core.linalg.arrays import Vector, pytree


@pytree
class Joint(Unstructured):
    """Its labels are the names that the variances would have in terms of their own, and they keep those."""

    def name(self, owner: str, parameter: str) -> str:
        return parameter if parameter in self.labels else super().name(owner, parameter)

    def report(self, owner: str, values: Vector) -> Iterator[Reported]:
        pairs = zip(*np.tril_indices(len(self.labels), -1), strict=True)
        names = [*self.labels, *(f"cor({self.labels[column]},{self.labels[row]})" for row, column in pairs)]
        return (each._replace(name=name) for name, each in zip(names, super().report(owner, values), strict=True))
