"""`estimate`: the variances by a classical method, as a pure function."""

import functools

import jax

from jaxblock.analysis.pure.arguments import as_response
from jaxblock.core.linalg.arrays import Array
from jaxblock.core.moments.methods import check, variances
from jaxblock.core.systems.model import MixedModel
from jaxblock.model.design import Design, model_of
from jaxblock.runtime.numerics import standard_numerics


@functools.partial(jax.jit, static_argnums=(2, 3))
@standard_numerics
def _estimate(model: MixedModel, y: Array, method: str, negative: bool) -> Array:
    return variances(method, model, model.system(), y, negative)


def estimate(design: Design, y: Array, method: str, negative: bool = False) -> jax.Array:
    """The variances by a classical method. Works under jit, vmap and grad.

    Parameters
    ----------
    design
        A `Design`.
    y
        A value for each row of the design's table.
    method
        "yates", "cunningham-henderson", "shah", "henderson1", "henderson3" or "minque".
    negative
        Keeps estimates below zero, which otherwise become zero.

    Returns
    -------
    jax.Array
        The variances in the order of `design.parameter_names`. They are NaN for a traced design that the method does
        not suit.

    Raises
    ------
    JaxblockError
        If the method is unknown, or does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> design = jb.Design.from_formula("~ gen + (1 | block)", trial)
    >>> [round(float(each), 3) for each in jb.classical.estimate(design, trial["y"], "yates")]
    [2.867, 0.133]
    """
    y = as_response(design, y)
    check(method, model_of(design))
    return _estimate(model_of(design), y, method, bool(negative))
