"""A batch of small matrices on a TPU, by elementwise arithmetic.

A TPU's matrix unit takes one matrix at a time, in tiles of 8 by 128. A small matrix fills little of a tile, and the
compiler spends seconds on each product, factorisation or lookup. Elementwise arithmetic is free to put the batch on the
last axis, where it fills the tiles. So those operations are replaced in the traced program, and no system knows of it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

LARGEST = 96  # the order of a small matrix
LEAST_BATCH = 32
MOST_LEVELS = 1024  # of a table that is searched, and not indexed


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of trees of arrays, to be called in a compiled program."""

    def replaced(*arguments: Any) -> Any:
        program, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(results), jaxpr_as_fun(_within(program))(*jax.tree.leaves(arguments))
        )

    return replaced


def _within(value: Any) -> Any:
    """A program with its operations replaced; or a parameter of an operation, which may hold programs."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_replaced(each) for each in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_within(value.jaxpr), value.consts)
    if isinstance(value, tuple) and any(isinstance(each, ClosedJaxpr) for each in value):
        parts = [_within(each) for each in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return value


def _replaced(equation: Any) -> Any:
    name = equation.primitive.name
    operands = [each.aval for each in equation.invars]
    suits, replacement = _RULES.get(name, (None, None))
    if suits is None or replacement is None or not suits(*operands, **equation.params):
        return equation.replace(params={key: _within(each) for key, each in equation.params.items()})
    rule = jax.jit(functools.partial(replacement, **equation.params))
    (call,) = jax.make_jaxpr(rule)(*(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _are_small(*matrices: Any, **_: Any) -> bool:
    return math.prod(matrices[0].shape[:-2]) >= LEAST_BATCH and max(matrices[-1].shape[-2:]) <= LARGEST


def _is_small_product(left: Any, right: Any, dimension_numbers: Any, **_: Any) -> bool:
    (summed, _), (batch, _) = dimension_numbers
    count, inner = (math.prod(left.shape[axis] for axis in axes) for axes in (batch, summed))
    return count >= LEAST_BATCH and 0 < left.size * right.size <= LARGEST**3 * count**2 * inner


def _product(left: jax.Array, right: jax.Array, dimension_numbers: Any, **_: Any) -> jax.Array:
    def arranged(array: jax.Array, summed: tuple[int, ...], batch: tuple[int, ...]) -> jax.Array:
        return array.transpose(*batch, *(axis for axis in range(array.ndim) if axis not in (*batch, *summed)), *summed)

    summed, batch = dimension_numbers
    left, right = arranged(left, summed[0], batch[0]), arranged(right, summed[1], batch[1])
    leading, trailing = len(batch[0]), len(summed[0])
    of_left, of_right = left.ndim - leading - trailing, right.ndim - leading - trailing
    left = jnp.expand_dims(left, range(leading + of_left, leading + of_left + of_right))
    right = jnp.expand_dims(right, range(leading, leading + of_left))
    return (left * right).sum(range(-trailing, 0))


def _cholesky(matrices: jax.Array) -> jax.Array:
    """Column by column. A pivot that is not positive gives NaN."""
    index = jnp.arange(matrices.shape[-1])

    def eliminate(k: jax.Array, matrix: jax.Array) -> jax.Array:
        column = jnp.where(index >= k, matrix[..., k] / jnp.sqrt(matrix[..., k, k])[..., None], 0)
        rest = matrix - column[..., :, None] * jnp.where(index > k, column, 0)[..., None, :]
        return jnp.where(index == k, column[..., None], rest)

    return lax.fori_loop(0, len(index), eliminate, matrices)


def _triangular_solve(
    triangle: jax.Array,
    right: jax.Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> jax.Array:
    """By substitution. X A = B is solved as A'X' = B'."""
    if transpose_a == left_side:
        triangle, lower = triangle.mT, not lower
    index = jnp.arange(triangle.shape[-1])

    def substitute(step: jax.Array, solution: jax.Array) -> jax.Array:
        k = step if lower else len(index) - 1 - step
        row = solution[..., k, :] / (1 if unit_diagonal else triangle[..., k, k][..., None])
        column = jnp.where(index > k if lower else index < k, triangle[..., k], 0)
        return jnp.where((index == k)[:, None], row[..., None, :], solution - column[..., None] * row[..., None, :])

    solution = lax.fori_loop(0, len(index), substitute, right if left_side else right.mT)
    return solution if left_side else solution.mT


class _Lookup(NamedTuple):
    """Entries that are picked by their codes along one axis of a table. Each list names an array's axes."""

    table: list[int]
    codes: list[int]
    picked: list[int]
    axis: int

    @classmethod
    def of(cls, table: Any, codes: Any, numbers: Any) -> "_Lookup":
        """A gather and a scatter list their axes in the same order."""
        windows, collapsed, (axis,), of_table, of_codes = tuple(numbers)
        paired = dict(zip(of_codes, of_table, strict=True))
        in_codes = [paired.get(each, table.ndim + each) for each in range(codes.ndim - 1)]
        # The axis that is searched may stay, with a length of one.
        whole = (-1 if each == axis else each for each in range(table.ndim) if each not in (*collapsed, *of_table))
        rest = iter(in_codes)
        axes = range(len(windows) + len(in_codes))
        picked = [next(whole if each in windows else rest) for each in axes]
        return cls(list(range(table.ndim)), in_codes, picked, axis)

    def summed(self, values: jax.Array, own: list[int], codes: jax.Array, levels: int, kept: list[int]) -> jax.Array:
        """The values where the code is the level's own, summed over all axes but those that are `kept`."""
        order = list(dict.fromkeys([*kept, *self.table, *self.picked]))

        def spread(array: jax.Array, axes: list[int]) -> jax.Array:
            places = [order.index(axis) for axis in axes]
            array = array.transpose(sorted(range(len(axes)), key=places.__getitem__))
            return jnp.expand_dims(array, [place for place, each in enumerate(order) if each not in axes])

        matches = spread(codes == jnp.arange(levels, dtype=codes.dtype), [*self.codes, self.axis])
        return jnp.where(matches, spread(values, own), 0).sum(range(len(kept), len(order)), values.dtype)


def _is_small_lookup(table: Any, codes: Any, picked_shape: tuple[int, ...], numbers: Any) -> bool:
    if codes.shape[-1] != 1 or table.dtype == bool or not table.size:
        return False
    lookup = _Lookup.of(table, codes, numbers)
    lengths = zip(lookup.picked, picked_shape, strict=True)
    of_table = dict(enumerate(table.shape))
    takes_whole = all(length == of_table.get(axis, length) for axis, length in lengths)
    has_one_level = -1 not in lookup.picked or picked_shape[lookup.picked.index(-1)] == 1
    others = set(lookup.table) - {lookup.axis} <= set(lookup.picked)
    return takes_whole and has_one_level and others and table.shape[lookup.axis] <= MOST_LEVELS


def _is_small_gather(table: Any, codes: Any, **options: Any) -> bool:
    shape = jax.eval_shape(functools.partial(lax.gather_p.bind, **options), table, codes).shape
    return _is_small_lookup(table, codes, shape, options["dimension_numbers"])


def _gather(table: jax.Array, codes: jax.Array, dimension_numbers: Any, **options: Any) -> jax.Array:
    lookup = _Lookup.of(table, codes, dimension_numbers)
    levels = table.shape[lookup.axis]
    found = lookup.summed(table, lookup.table, jnp.clip(codes, 0, levels - 1), levels, lookup.picked)
    if options["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return found
    is_inside = lookup.summed(jnp.ones_like(table, jnp.int32), lookup.table, codes, levels, lookup.picked) > 0
    return jnp.where(is_inside, found, options["fill_value"])


def _is_small_scatter(table: Any, codes: Any, updates: Any, dimension_numbers: Any, mode: Any, **_: Any) -> bool:
    return mode != lax.GatherScatterMode.CLIP and _is_small_lookup(table, codes, updates.shape, dimension_numbers)


def _scatter_add(table: jax.Array, codes: jax.Array, updates: jax.Array, dimension_numbers: Any, **_: Any) -> jax.Array:
    lookup = _Lookup.of(table, codes, dimension_numbers)
    return table + lookup.summed(updates, lookup.picked, codes, table.shape[lookup.axis], lookup.table)


# For each operation: whether it is to be replaced, and by what.
_RULES: dict[str, tuple[Callable[..., bool], Callable[..., jax.Array]]] = {
    "dot_general": (_is_small_product, _product),
    "cholesky": (_are_small, _cholesky),
    "triangular_solve": (_are_small, _triangular_solve),
    "gather": (_is_small_gather, _gather),
    "scatter-add": (_is_small_scatter, _scatter_add),
}
