"""Checking the design, the response and the parameters that users give to the pure functions."""

from numpy.typing import ArrayLike

from jaxblock.argument_types import ByName
from jaxblock.core.likelihood.arguments import as_floats, as_parameters
from jaxblock.core.linalg.arrays import Params, PerPlot
from jaxblock.errors import JaxblockError
from jaxblock.model.design import Design, in_row_order, model_of


def as_observed(design: Design, y: ArrayLike) -> PerPlot:
    """A Gaussian response is less its offset."""
    model = model_of(design)
    model.require_single()
    values = as_floats("y", in_row_order(design, y))
    if values.shape != model.present.shape:
        raise JaxblockError(
            f"y has shape {values.shape}, but the design was made from {len(model.present)} rows. Give one value for "
            "each row, dropped rows included. For many responses use jax.vmap or fit_batch."
        )
    return model.less_offset(values)


def as_response(design: Design, y: ArrayLike) -> PerPlot:
    """For a function of Gaussian models."""
    values = as_observed(design, y)
    if (family := model_of(design).family) is not None:
        raise JaxblockError(
            f"This is defined for Gaussian models, and the design is {family.name}. Use jb.loglik with jax.grad "
            "or jax.hessian; jb.solve gives the fixed effects too."
        )
    return values


def parameters_of(design: Design, params: ByName) -> Params:
    return as_parameters(model_of(design), params, design.parameter_names)
