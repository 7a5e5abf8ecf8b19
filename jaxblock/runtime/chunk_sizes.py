"""How many rows of a batch or a study are fitted at once, and what is done when a device runs out of memory."""

import math

import jax

from jaxblock.errors import TooLarge, warn
from jaxblock.runtime.placement import Placement

CACHE_ELEMENTS = 2**17  # a group of about this size stays in a processor's cache
MOST_ON_CPU, MOST_ON_GPU = 1024, 2**17  # rows in a group; more would gain nothing
MOST_ON_TPU = 2**10  # its compiler unrolls loops over the rows, and takes longer with each
# Two calls are in flight, each may need twice its plan, and half of the device is left to its user.
MEMORY_SHARE = 1 / 8


def cached_rows(elements: int) -> int:
    """For a CPU: the fits to map together, a power of two, if each holds this many array elements."""
    return min(MOST_ON_CPU, _power_of_two_below(max(CACHE_ELEMENTS // max(elements, 1), 1)))


def rows_in_memory(placement: Placement, bytes_per_row: float) -> int:
    return max(int(MEMORY_SHARE * placement.memory / bytes_per_row), 1)


def accelerator_rows(placement: Placement, in_memory: int, count: int, devices: int) -> int:
    """The fits that each device maps together: as many as its memory allows, in calls of nearly equal size."""
    most = min(in_memory, MOST_ON_TPU if placement.platform == "tpu" else MOST_ON_GPU)
    most -= most % _size_step(most)
    calls = math.ceil(count / (most * devices))
    rows = math.ceil(count / (calls * devices))
    return rows + -rows % _size_step(rows)


def _size_step(rows: int) -> int:
    """Sizes are 4, 5, 6 or 7 times a power of two. Few are then compiled, and padding adds at most a quarter."""
    return max(_power_of_two_below(rows) // 4, 1)


def _power_of_two_below(count: int) -> int:
    return 2 ** (count.bit_length() - 1)


def is_out_of_memory(error: jax.errors.JaxRuntimeError) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def halved(error: jax.errors.JaxRuntimeError, rows: int) -> int:
    """The size to go on with after this error, which is raised again unless a smaller one can mend it."""
    if not is_out_of_memory(error):
        raise error
    if rows == 1:
        raise TooLarge(
            'One fit needs more memory than the device has free. Free some, or pass ⟦device="cpu"⟧.'
        ) from error
    warn(f"The device ran out of memory for {rows:,} fits at once. The work goes on with {rows // 2:,}.")
    return rows // 2
