"""What the quick forms for one row of a batch share. They give variances alone, and only for a regular row."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Flag, Params, PerPlot, Scalar, Vector, pytree
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.protocol import Factor, Response, Statistics, Values
from jaxblock.status import Status


class RowDensity:
    """A restricted `Density` of variance components. It holds its response, since one elimination gives both parts."""

    linear = linear_in_values = True

    def values(self, params: Params) -> Params:
        return params

    def is_positive_definite(self, params: Params, restricted: bool) -> bool:
        return True

    def linearised(self, point: Params, params: Params) -> Params:
        return params

    def expand_quadratic(
        self, values_at: Callable[[Vector], Values], point: Vector, factor: Factor, data: Statistics
    ) -> None:
        return None

    def error_floor(self, restricted: bool) -> tuple[Flag, float]:
        return np.True_, float(np.finfo(jnp.result_type(float)).eps) ** 1.9


@pytree
class RowSystem:
    """As much of a `System` as a solver needs. A row that is not regular is NOT_FINITE, and is fitted another way."""

    least_squares: LeastSquares
    density: Any
    scale: Scalar
    regular: Scalar

    def response(self, y: PerPlot) -> Response:
        return Response((), self.scale, jnp.where(self.regular, 0, Status.NOT_FINITE.value).astype(jnp.int32))
