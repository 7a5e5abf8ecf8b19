"""`simulate`: responses drawn from a design."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.analysis.pure.arguments import parameters_of
from jaxblock.argument_types import ByName
from jaxblock.core.likelihood.arguments import as_floats
from jaxblock.core.likelihood.simulation import Distributions, refuse_frequencies, require_in_range, samplers, simulated
from jaxblock.core.linalg.arrays import Array
from jaxblock.errors import JaxblockError
from jaxblock.model.design import Design, in_row_order, model_of
from jaxblock.runtime.numerics import standard_numerics


@standard_numerics
def simulate(
    key: Array,
    design: Design,
    params: ByName,
    size: int | None = None,
    *,
    mean: Array | float = 0.0,
    distribution: Distributions = "normal",
    first: Array | int = 0,
) -> jax.Array:
    """Draws responses from a model. Rows that the design leaves out are NaN.

    Parameters
    ----------
    key
        A JAX random key.
    design
        One design; or a batch, for one response each.
    params
        In the order of `design.parameter_names`, or by name.
    size
        How many responses. By default one, with no leading axis.
    mean
        The expectation of each row. For a generalised design it is added to the linear predictor, and the fixed
        effects are the last of `params`.
    distribution
        "normal", "t(5)", "laplace", "gamma(2)", "exponential", "lognormal(0.5)", a function of (key, shape) with mean 0
        and variance 1, or a dict of these by term and "residual".
    first
        Replicate i depends only on `key` and `first + i`, so a long run can be drawn in pieces.

    Returns
    -------
    jax.Array
        An array of shape (size, n), or (n,).

    Raises
    ------
    JaxblockError
        If a parameter is missing or out of range, or the distribution is unknown.

    Examples
    --------
    >>> import jax
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> jb.simulate(jax.random.key(0), design, {"block": 1, "residual": 0.5}, size=100).shape
    (100, 9)
    """
    model = model_of(design)
    if isinstance(key, numbers.Number):
        raise JaxblockError(f"simulate needs a JAX key, not a number. Pass jax.random.key({key}).")
    batch = model.present.shape[:-1]
    if not (size is None or (isinstance(size, numbers.Integral) and size >= 0 and batch in ((), (size,)))):
        raise JaxblockError(f"size is {size!r}. Give a whole number from 0, or for a batch of designs leave it out.")
    if np.shape(mean)[-1:] not in ((), (1,), model.present.shape[-1:]):
        raise JaxblockError(f"mean has shape {np.shape(mean)}. Give a number, or one for each row of the design.")
    values = parameters_of(design, params)
    require_in_range(model, values)
    count = batch[0] if batch else 1 if size is None else int(size)
    refuse_frequencies(model)
    chosen = samplers(model, distribution)
    first = jnp.asarray(first, jnp.uint32)
    mean = as_floats("mean", in_row_order(design, mean))
    if model.family is None:  # any shape of mean broadcasts against the draws
        drawn = simulated(key, model, values, count, chosen, first, 0.0)
        return (drawn if batch or size is not None else drawn[0]) + mean
    drawn = simulated(key, model, values, count, chosen, first, mean)
    return drawn if batch or size is not None else drawn[0]
