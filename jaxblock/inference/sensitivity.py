"""All that the usual inference needs of a small model, from one trace of its likelihood.

The expected information and Kenward and Roger's adjustment are second derivatives of one factorisation: of its
log-determinant, and of the covariance Φ of the estimates.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.inference.small_sample import Uncertainty
from jaxblock.linalg.arrays import Array, Matrix, Params, PerPlot, Vector

MOST_ELEMENTS = 4e6  # pairs of parameters × the size of an evaluation


class Sensitivity(NamedTuple):
    shift: Vector  # from the least-squares estimates to the GLS ones
    projected: Vector  # Z'Py
    information: Matrix  # expected
    covariance: Matrix
    slopes: Annotated[Array, "parameters, columns, columns"]
    curvatures: Annotated[Array, "pairs of parameters, columns, columns"]

    def uncertainty(self, root: Matrix, adjust: bool) -> Uncertainty:
        """See `small_sample.uncertainty`."""
        weights = (root @ root.T * (2 - np.eye(len(root))))[np.triu_indices(len(root))]
        adjusted = self.covariance - adjust * np.tensordot(weights, self.curvatures, 1)
        return Uncertainty(self.covariance, adjusted, np.tensordot(root.T, self.slopes, 1))


def is_affordable(backend: Any, parameters: int) -> bool:
    size = backend.density.evaluation_size + len(backend.least_squares.pivots) ** 2
    return hasattr(backend, "at_values") and parameters * (parameters + 1) / 2 * size <= MOST_ELEMENTS


def sensitivity(equations: Any, params: Params, residuals: PerPlot) -> Sensitivity:
    """`residuals` are those of least squares."""

    def evaluate(point: Params) -> tuple[tuple[Array, Matrix], Any]:
        log_det, covariance, factor = equations.at_values(equations.linearised(params, point))
        return (log_det, covariance), factor

    def along(first: Vector, second: Vector) -> tuple[Any, Any, Any]:
        def slope(point: Params) -> tuple[Any, Any]:
            (_, covariance), change, factor = jax.jvp(evaluate, (point,), (first,), has_aux=True)
            return change, (covariance, factor)

        return jax.jvp(slope, (params,), (second,), has_aux=True)

    rows, columns = np.triu_indices(len(params))
    units = np.eye(len(params), dtype=params.dtype)
    (_, slopes), (hessian, curvatures), (covariance, factor) = jax.vmap(along, out_axes=(0, 0, None))(
        units[rows], units[columns]
    )
    pairs = np.zeros((len(params), len(params)), int)
    pairs[rows, columns] = pairs[columns, rows] = np.arange(len(rows))
    shift, projected = equations.effects_at(equations.values(params), factor, residuals)
    return Sensitivity(
        shift, projected, -jnp.asarray(hessian)[pairs] / 2, covariance, slopes[pairs.diagonal()], curvatures
    )
