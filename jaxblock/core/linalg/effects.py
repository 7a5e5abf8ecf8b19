"""Design matrices kept as level codes, never as indicator columns."""

from collections.abc import Sequence
from dataclasses import field

import numpy as np

from jaxblock.core.linalg.arrays import STATIC, Array, by_row, namespace, pytree, segment_sum, summed, take
from jaxblock.errors import JaxblockError


@pytree
class Effect:
    """An n × (levels · width) matrix. Row i holds `values[i]`, or a 1, in the columns of level `codes[i]`."""

    codes: Array  # (n,); -1 for a row of zeros
    values: Array | None  # (n, width)
    levels: int = field(metadata=STATIC)
    also: Array | None = None  # (n, further levels): a row that belongs to several levels has its values in each
    also_values: Array | None = None  # (n, further levels, width), if it has other values there

    @property
    def memberships(self) -> list["Effect"]:
        """Matrices with one level in each row, whose sum this is."""
        if self.also is None:
            return [self]
        further = [self.values] * self.also.shape[1] if self.also_values is None else self.also_values.swapaxes(0, 1)
        pairs = zip((self.codes, *self.also.T), (self.values, *further), strict=True)
        return [Effect(codes, values, self.levels) for codes, values in pairs]

    @property
    def width(self) -> int:
        return 1 if self.values is None else self.values.shape[-1]

    @property
    def size(self) -> int:
        return self.levels * self.width

    def squared(self) -> "Effect":
        """With the square of each entry."""
        values, further = (None if each is None else each**2 for each in (self.values, self.also_values))
        return Effect(self.codes, values, self.levels, self.also, further)

    def times_product(self, of_levels: Array, of_columns: Array) -> Array:
        """Z (a ⊗ b), for a of shape (levels, ...) and b of shape (width,)."""
        return summed(
            take(of_levels, each.codes) * of_columns[0]
            if each.values is None
            else by_row(each.values @ of_columns, take(of_levels, each.codes))
            for each in self.memberships
        )

    def times(self, coefficients: Array) -> Array:
        """Z b, for b of shape (size, ...)."""
        if self.also is not None:
            return summed(each.times(coefficients) for each in self.memberships)
        if self.values is None:
            return take(coefficients, self.codes)
        if self.levels == 1:
            return by_row(self.codes == 0, self.values) @ coefficients
        picked = take(coefficients.reshape(self.levels, self.width, *coefficients.shape[1:]), self.codes)
        return namespace(self, picked).einsum("nd,nd...->n...", self.values, picked)

    def totals(self, rows: Array) -> Array:
        """Z'v, for v of shape (n, ...)."""
        if self.also is not None:
            return summed(each.totals(rows) for each in self.memberships)
        if self.values is None:
            return segment_sum(rows, self.codes, self.levels)
        if self.levels == 1:
            return by_row(self.codes == 0, self.values).T @ rows
        products = namespace(self, rows).einsum("nd,n...->nd...", self.values, rows)
        return segment_sum(products, self.codes, self.levels).reshape(self.size, *rows.shape[1:])

    def cross(self, other: "Effect", weights: Array) -> Array:
        """Z'W Z_other."""
        xp = namespace(self, other, weights)
        if self.also is not None or other.also is not None:
            return summed(left.cross(right, weights) for left in self.memberships for right in other.memberships)
        if other.levels == 1 and other.values is not None:
            return self.totals(by_row(weights * (other.codes == 0), other.values))
        if self.levels == 1 and self.values is not None:
            return other.cross(self, weights).T
        if self.size * other.size >= 2**31:  # cells are numbered in 32 bits
            raise JaxblockError(
                f"A table of {self.size:,} by {other.size:,} effects is too large to compute. Make a factor with many "
                "levels random, or analyse in two stages."
            )
        cells = xp.where((self.codes < 0) | (other.codes < 0), -1, self.codes * other.levels + other.codes)
        products = weights[:, None, None]
        if self.values is not None:
            products = products * self.values[:, :, None]
        if other.values is not None:
            products = products * other.values[:, None, :]
        table = segment_sum(products, cells, self.levels * other.levels)
        table = table.reshape(self.levels, other.levels, self.width, other.width)
        return table.transpose(0, 2, 1, 3).reshape(self.size, other.size)


def spans(effects: Sequence[Effect]) -> list[slice]:
    """Where each effect's columns lie when the effects stand side by side."""
    ends = np.cumsum([effect.size for effect in effects], dtype=int).tolist()
    return [slice(end - effect.size, end) for effect, end in zip(effects, ends, strict=True)]


def entries(effects: Sequence[Effect], rows: int) -> tuple[Array, Array]:
    """With the effects side by side: the columns (n, k) of each row's entries, or -1 for none; and the entries."""
    xp = namespace(effects)
    columns: list[Array] = [np.zeros((rows, 0), np.int32)]
    values: list[Array] = [np.zeros((rows, 0), xp.result_type(float))]
    for effect, span in zip(effects, spans(effects), strict=True):
        for member in effect.memberships:
            codes = member.codes[:, None]
            own = span.start + codes * effect.width + np.arange(effect.width, dtype=np.int32)
            columns.append(xp.where(codes >= 0, own, -1))
            values.append((codes >= 0) * (1.0 if member.values is None else member.values))
    return xp.concatenate(columns, 1), xp.concatenate(values, 1)


def times(effects: Sequence[Effect], coefficients: Array) -> Array:
    return summed(effect.times(coefficients[span]) for effect, span in zip(effects, spans(effects), strict=True))


def totals(effects: Sequence[Effect], rows: Array) -> Array:
    return namespace(effects, rows).concatenate([rows[:0], *(effect.totals(rows) for effect in effects)])


def cross(left: Sequence[Effect], right: Sequence[Effect], weights: Array) -> Array:
    xp = namespace(left, right, weights)
    if not left or not right:
        rows = sum(each.size for each in left)
        columns = sum(each.size for each in right)
        return xp.zeros((rows, columns), weights.dtype)
    blocks = ([a.cross(b, weights) for b in right] for a in left)  # a row at a time, to save memory
    return xp.concatenate([xp.concatenate(row, 1) for row in blocks])
