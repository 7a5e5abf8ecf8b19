"""Standard sizes. Arrays are padded to them, so that many trials share a few compiled programs."""

import math

WORTH_A_PROGRAM = 3e7  # array elements, whose arithmetic takes about as long as compiling a batch's program


def next_multiple(count: int, step: int) -> int:
    """The least multiple of `step` that is at least `count`."""
    return step * math.ceil(count / step)


def next_power(count: int, base: int) -> int:
    """The least power of `base` that is at least `count`."""
    power = 1
    while power < count:
        power *= base
    return power


def rounded_size(size: int) -> int:
    """The size to pad to, so that trials of different sizes share a few compiled programs."""
    return 64 if size <= 64 else 128 if size <= 128 else next_multiple(size, 32)


def standard_plots(count: int) -> int:
    """The same for the plots of many fits."""
    return 16 if count <= 16 else rounded_size(count)


def standard_levels(count: int) -> int:
    """The same for the levels of a factor in many fits, where padding costs more: multiples of 8, and later of 16."""
    return next_multiple(count, 8 if count <= 32 else 16)


def standard_count(count: int) -> int:
    """The same for levels and groups, with finer steps: 8, 16, 32, and then multiples of 32."""
    return 8 if count <= 8 else 16 if count <= 16 else next_multiple(count, 32)
