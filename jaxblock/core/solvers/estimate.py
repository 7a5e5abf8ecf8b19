"""The estimate of the covariance parameters, however it was found."""

from typing import NamedTuple

import numpy as np

from jaxblock.core.linalg.arrays import Flag, Params, Scalar, Vector, namespace
from jaxblock.core.systems.model import MixedModel
from jaxblock.status import Status


class Estimate(NamedTuple):
    """In the units of the response, and in the basis of the model that was searched. NaN if there is no fit."""

    params: Params
    loglik: Scalar
    status: Scalar
    iterations: Scalar
    at_bound: Params  # flags of the free parameters that ended at a bound
    singular: Params  # flags of those that a singular covariance matrix leaves without effect
    barrier: Scalar  # its last weight, if the maximum is on the edge of the positive definite covariances
    cut_short: Flag  # some run met the limit on iterations
    coefficients: Vector | None = None  # of a generalised model, for its working columns
    lead: float | None = None  # in log-likelihood, over the next maximum that the starts of one fit reached


def given_estimate(model: MixedModel, params: Params, lower: Params | float = 0.0) -> Estimate:
    """For parameters that were found in another way. It has no likelihood yet."""
    xp = namespace(params)
    at_bound = model.free & (params == lower)
    zero = xp.zeros((), params.dtype)
    status = xp.where(at_bound.any(), Status.BOUNDARY.value, Status.CONVERGED.value)
    return Estimate(params, zero * np.nan, status, xp.zeros((), np.int32), at_bound, at_bound & False, zero, zero > 0)
