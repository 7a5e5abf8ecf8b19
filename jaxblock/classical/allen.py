"""Allen's transformation, after which any least-squares program gives the combined analysis."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.argument_types import ByName
from jaxblock.core.linalg.arrays import Array, by_row, namespace
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError
from jaxblock.tables.frames import as_codes, combine


def whiten(
    y: ArrayLike, x: ArrayLike, block: ArrayLike, variances: ByName, *, replicate: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Allen's Z and W: `y` and `x` times Σ^(−1/2), block by block, for blocks of any sizes.

    Least squares of Z on W, with no added intercept, gives the GLS estimates, and (W'W)⁻¹ is their covariance. The root
    is the symmetric one, so every row stays in its place. A row with a missing value is left out of its block, and is
    NaN in the results. pandas objects keep their labels. Works under jit, vmap and grad.

    Parameters
    ----------
    y
        The response (n,).
    x
        The design matrix (n, p) of the fixed effects, with its column of ones if it has an intercept.
    block
        Each plot's block: any labels, or in a JAX array integer codes from 0 to n − 1.
    variances
        Of blocks and of the residual, in that order, such as `fit.variances`.
    replicate
        Each plot's replicate, where block labels begin again in each.

    Returns
    -------
    tuple
        Z and W, in the shapes of `y` and `x`.

    Raises
    ------
    JaxblockError
        If the lengths disagree, or the variances give no positive definite covariance.

    Examples
    --------
    >>> import numpy as np
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> z, w = jb.classical.whiten(trial["y"], np.ones((9, 1)), trial["block"], [1.0, 0.5])
    >>> w.shape
    (9, 1)
    """
    indexes = [each.index for each in (y, x, block, replicate) if isinstance(each, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise JaxblockError("y, x and the labels have different indexes. Take them from one data frame.")
    response, matrix, pair = _numbers("y", y), _numbers("x", x), _numbers("variances", variances)
    if response.ndim != 1 or matrix.ndim != 2 or len(matrix) != len(response):
        raise JaxblockError(f"y has shape {response.shape} and x {matrix.shape}. They must be (n,) and (n, p).")
    if pair.shape != (2,):
        raise JaxblockError(f"variances has shape {pair.shape}. Give two: that of blocks, then the residual.")
    blocks = _blocks(block, replicate, len(response))
    xp = namespace(response, matrix, pair, block)
    values = xp.column_stack([response, matrix])
    present = (blocks.codes >= 0) & ~xp.isnan(values).any(1)
    values = xp.where(present[:, None], values, 0)
    counts = blocks.times(blocks.totals(present.astype(values.dtype)))
    stratum = pair[1] + counts * pair[0]  # the eigenvalue of A that belongs to the block's mean
    if xp is np and not (np.isfinite(pair).all() and pair[1] > 0 and (stratum > 0).all()):
        raise JaxblockError(
            f"The variances {pair.tolist()} give no positive definite covariance. The residual must be positive, and "
            "so must the residual plus the largest block size times the block variance."
        )
    shares = (1 - xp.sqrt(pair[1] / stratum)) / xp.maximum(counts, 1)
    whitened = (values - by_row(shares, blocks.times(blocks.totals(values)))) / xp.sqrt(pair[1])
    whitened = xp.where(present[:, None], whitened, xp.nan)
    z, w = whitened[:, 0], whitened[:, 1:]
    return (
        pd.Series(z, y.index, name=y.name) if xp is np and isinstance(y, pd.Series) else z,
        pd.DataFrame(w, x.index, x.columns) if xp is np and isinstance(x, pd.DataFrame) else w,
    )


def _numbers(name: str, values: Any) -> Array:
    if namespace(values) is not np:
        return jax.numpy.asarray(values, float)
    try:
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        array = values.to_numpy(float, na_value=np.nan) if labelled else np.asarray(values, float)
    except (TypeError, ValueError):
        raise JaxblockError(
            f"{name} must hold numbers. Code a factor as columns, as pandas.get_dummies does."
        ) from None
    if np.isinf(array).any():
        raise JaxblockError(f"{name} holds an infinity. Correct it, or make a measurement NaN to leave its plot out.")
    return array


def _blocks(block: Any, replicate: Any, count: int) -> Effect:
    labels = [each for each in (replicate, block) if each is not None]
    if block is None or any(np.shape(each) != (count,) for each in labels):
        raise JaxblockError(
            f"block and replicate must have a label for each of the {count} plots, not a column's name."
        )
    if not any(isinstance(each, jax.core.Tracer) for each in labels):
        labels = [each if isinstance(each, pd.Series) else np.asarray(each, object) for each in labels]
        series = [pd.Series(each) for each in labels]
        codes, cells = combine([as_codes(each)[0] for each in series])
        return Effect(codes, None, len(cells))
    if replicate is not None or block.dtype.kind not in "iu":
        raise JaxblockError("Traced blocks must be integer codes that differ between replicates, without ⟦replicate=⟧.")
    return Effect(jax.numpy.where(block < count, block, -1), None, count)
