"""The few array operations that let the same code run in NumPy, once per design, or in JAX, once per fit."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Annotated, Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

# An annotation gives an array's shape as the names of its axes.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Annotated[Array, ""]
Vector: TypeAlias = Annotated[Array, "length"]
Matrix: TypeAlias = Annotated[Array, "rows, columns"]
Params: TypeAlias = Annotated[Array, "parameters"]
PerPlot: TypeAlias = Annotated[Array, "plots"]
Flag: TypeAlias = Scalar | np.bool_ | bool
Tree: TypeAlias = Any  # of arrays, as `jax.tree` takes them
SparseMatrix: TypeAlias = Any  # of SciPy, which has no types
T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass whose fields are pytree leaves, but for those declared with `metadata=STATIC`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


STATIC = {"static": True}


def namespace(*trees: Tree) -> ModuleType:
    """`jax.numpy` if there is a JAX array among the leaves, else `numpy`."""
    has_jax_array = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return jnp if has_jax_array else np


def summed(arrays: Iterable[Array]) -> Array:
    """`sum`, whose result a type checker knows to be an array."""
    return cast(Array, sum(arrays))


def magnitudes(array: Array) -> Array:
    """`abs`, likewise."""
    return namespace(array).abs(array)


def positive_or_one(values: Array) -> Array:
    """To divide by, or to take the root or logarithm of, where only the positive values matter.

    Selecting afterwards would be too late: the NaN of 0/0 would still reach a derivative.
    """
    return namespace(values).where(values > 0, values, 1)


def segment_sum(values: Array, codes: Array, size: int) -> Array:
    """Totals of the rows of `values` by code. Rows with code -1 are left out."""
    if namespace(values, codes) is jnp:
        if size == 1:  # as for an intercept. A plain sum compiles five times as quickly as a scatter
            return jnp.where(_as_column(codes == 0, values.ndim), values, 0).sum(0, values.dtype, keepdims=True)
        return jax.ops.segment_sum(values, codes, size)
    width = int(np.prod(values.shape[1:]))
    cells = (codes.astype(np.int64)[:, None] + 1) * width + np.arange(width)
    totals = np.bincount(cells.ravel(), values.ravel(), (size + 1) * width)
    return totals.reshape(size + 1, *values.shape[1:])[1:]


def take(table: Array, codes: Array) -> Array:
    """Rows of `table` by code, and zero for code -1."""
    xp = namespace(table, codes)
    if xp is jnp and len(table) == 1 and codes.ndim == 1:  # so that its derivative is a plain sum too
        return jnp.where(_as_column(codes == 0, table.ndim), table, jnp.zeros((), table.dtype))
    return xp.concatenate([table, xp.zeros((1, *table.shape[1:]), table.dtype)])[codes]


def by_row(factors: Array, values: Array) -> Array:
    """`values` with each row multiplied by its factor."""
    return _as_column(factors, values.ndim) * values


def _as_column(vector: Vector, axes: int) -> Array:
    return vector.reshape(-1, *[1] * (axes - 1))


def pick(vector: Vector, index: Array) -> Array:
    """Entries of a vector, and zero for an index one past its end."""
    return jnp.append(vector, jnp.zeros((), vector.dtype))[index]


def pieces(vector: Vector, lengths: Sequence[int]) -> list[Vector]:
    """Consecutive pieces of these lengths."""
    ends = itertools.accumulate(lengths)
    return [vector[end - length : end] for length, end in zip(lengths, ends, strict=True)]


def pad_to(array: Array, shape: tuple[int, ...], fill: Any = 0) -> np.ndarray:
    padded = np.full(shape, fill, np.asarray(array).dtype)
    padded[tuple(slice(length) for length in np.shape(array))] = array
    return padded


def divided_up(counts: np.ndarray, size: int) -> np.ndarray:
    """The ceiling of each count over `size`, as an integer."""
    return (counts + size - 1) // size


def rank_tolerance(array: Array) -> float:
    """Below this share of its scale, a pivot or an eigenvalue of a cross-product matrix is zero."""
    return float(np.finfo(array.dtype).eps) ** 0.65


def map_in_batches(function: Callable[[Array], T], rows: Array, elements: int) -> T:
    """`vmap` where the rows fit in memory together, given the array `elements` that one needs; else a loop of them."""
    batch = max(1, 4_000_000 // max(elements, 1))
    if batch >= len(rows):
        return jax.vmap(function)(rows)
    if batch < 4:
        return jax.lax.map(function, rows)
    # Equal batches, since a remainder would be compiled separately.
    padded = jnp.concatenate([rows, rows[: -len(rows) % batch]])
    return jax.tree.map(lambda leaf: leaf[: len(rows)], jax.lax.map(function, padded, batch_size=batch))


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
